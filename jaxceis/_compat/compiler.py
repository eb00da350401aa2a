"""Options that make XLA's compiler for CPUs quicker and safer."""

import functools
from typing import Any

import jax


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """For a CPU, if this XLA has them. None of them slows a kernel."""
    wanted = {
        "xla_cpu_use_fusion_emitters": False,  # this and the next compile sooner
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_multi_thread_eigen": False,  # threaded FFTs can deadlock in some releases of XLA
    }
    while wanted and platform == "cpu":
        try:
            jax.jit(lambda x: x, compiler_options=wanted).lower(0).compile()
            return wanted
        except jax.errors.JaxRuntimeError:
            del wanted[next(iter(wanted))]
    return {}

"""Run an estimate as a batch job: jaxceis --help."""

import argparse
import ast
import contextlib
import enum
import json
import math
import os
import runpy
import sys
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import jax

import jaxceis as jc
from jaxceis import examples
from jaxceis._compile.programs import is_compiling
from jaxceis._io.checkpoint import ended_by_sigterm
from jaxceis._methods.base import Method
from jaxceis._problems.base import Problem

_METHODS: dict[str, Callable[[], Method]] = {
    "auto": jc.Auto,
    "cross-entropy": jc.CrossEntropy,
    "monte-carlo": jc.MonteCarlo,
    "quantile": jc.QuantileCrossEntropy,
    "quantile-variance": lambda: jc.QuantileCrossEntropy(objective="variance"),
    "sequential": jc.SequentialImportanceSampling,
    "subset": jc.SubsetSimulation,
    "surrogate": jc.Surrogate,
    "form": jc.FORM,
    "sorm": jc.SORM,
    "sorm-hohenbichler": lambda: jc.SORM("hohenbichler"),
    "sorm-tvedt": lambda: jc.SORM("tvedt"),
    "line-sampling": jc.LineSampling,
}
_OPTIONS = ("target_cov", "samples", "max_evaluations", "max_seconds", "checkpoint", "batch_size")
_JSON_FIELDS = (
    *("probability", "cov", "beta", "evaluations", "samples", "failures", "converged"),
    *("message", "warnings", "method", "evidence", "log_evidence"),
)


class Exit(enum.IntEnum):
    CONVERGED = 0
    NOT_CONVERGED = 1
    ERROR = 2
    INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxceis",
        description="Estimate a failure probability.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input or any other error.",
    )
    add = parser.add_argument
    add(
        "problem",
        help=f"FILE.py[:NAME, by default 'problem'], or one of {', '.join(examples.__all__)}",
    )
    add("arguments", nargs="*", help="Python literals, passed on if the problem is a function")
    add("--version", action="version", version=jc.__version__)
    add("--method", choices=_METHODS, default="auto")
    add("--seed", type=int, default=0)
    add("--target-cov", type=float, help="stop at this c.o.v. (default 0.05)")
    add("--samples", type=float, help="fix the size of the final stage, such as 1e9")
    add("--max-evaluations", type=float, help="the budget")
    add("--max-seconds", type=float, help="stop about then, with the result so far")
    add("--checkpoint", help="save to this file, and resume from it")
    add("--batch-size", type=int, help="samples at a time on each device")
    add("--save", metavar="FILE", help="store the whole result, for jaxceis.load")
    add("--json", action="store_true", help="print JSON in place of text")
    add("--float64", action="store_true", help="compute in double precision")
    add("--distributed", action="store_true", help="join a cluster by jax.distributed.initialize()")
    return parser


def _problem(name: str, arguments: list[str]) -> Problem:
    found = getattr(examples, name) if name in examples.__all__ else _from_file(name)
    try:
        values = [ast.literal_eval(text) for text in arguments]
    except (SyntaxError, ValueError):
        raise ValueError(
            f"Arguments must be Python literals, such as 0.9 or '(1, 2)'; got {arguments}."
        ) from None
    if values and not callable(found):
        raise ValueError(f"{name} is not a function, so it takes no arguments.")
    return found(*values) if callable(found) else found


def _from_file(name: str) -> Problem | Callable[..., Problem]:
    path, _, variable = name.rpartition(":") if ".py:" in name else (name, "", "problem")
    if not Path(path).is_file():
        raise ValueError(f"{path!r} is neither a file nor one of the examples {examples.__all__}.")
    sys.path.insert(0, str(Path(path).absolute().parent))
    found = runpy.run_path(path).get(variable)
    if found is None:
        raise ValueError(f"{path} defines no {variable!r}. Name the problem as {path}:NAME.")
    return found


def _check_paths(save: str | None, checkpoint: str | None) -> None:
    if save and not Path(save).absolute().parent.is_dir():
        raise ValueError(f"--save {save} must name a file in a folder that exists.")
    if save and checkpoint and Path(save).resolve() == Path(checkpoint).resolve():
        raise ValueError("--save would overwrite the checkpoint. Give them different files.")


def _as_json(result: jc.Result) -> str:
    def finite(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    fields = {name: finite(getattr(result, name)) for name in _JSON_FIELDS}
    return json.dumps(fields | {"interval": result.interval(), "status": result.status.name})


def _run(given: argparse.Namespace) -> Exit:
    if given.float64:
        jax.config.update("jax_enable_x64", True)
    if given.distributed:
        jax.distributed.initialize()
    _check_paths(given.save, given.checkpoint)
    options = {name: getattr(given, name) for name in _OPTIONS if getattr(given, name) is not None}
    # The model's own prints must not spoil the JSON.
    with ended_by_sigterm(lambda: None), contextlib.redirect_stdout(sys.stderr):
        problem = _problem(given.problem, given.arguments)
        result = jc.estimate(problem, _METHODS[given.method](), key=given.seed, **options)
    if jax.process_index() == 0:
        print(_as_json(result) if given.json else result, flush=True)
        if given.save:
            jc.save(given.save, result)
    return Exit.CONVERGED if result.converged else Exit.NOT_CONVERGED


def main(argv: list[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    given = _parser().parse_args(argv)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        return _run(given)
    except (ValueError, jc.ModelError) as error:
        print(f"error: {error}", file=sys.stderr)
        return Exit.ERROR
    except Exception:  # Python's own status, 1, would say "not converged"
        traceback.print_exc()
        return Exit.ERROR
    except KeyboardInterrupt:
        return Exit.INTERRUPTED


def command() -> NoReturn:
    """`main` as a process, which does not wait for a compiler whose run has been stopped."""
    try:
        status = main()
    except SystemExit as stop:
        if not is_compiling() or not isinstance(stop.code, int):
            raise
        status = stop.code
    if is_compiling():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


if __name__ == "__main__":
    command()

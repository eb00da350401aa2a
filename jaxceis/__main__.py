"""Run an estimate as a batch job: python -m jaxceis --help."""

import argparse
import ast
import contextlib
import json
import math
import runpy
import sys
import warnings
from pathlib import Path
from typing import Any

import jax

import jaxceis as jc
from jaxceis import examples

_METHODS: dict[str, Any] = {
    "auto": jc.Auto,
    "cross-entropy": jc.CrossEntropy,
    "monte-carlo": jc.MonteCarlo,
    "quantile": jc.QuantileCrossEntropy,
    "sequential": jc.SequentialImportanceSampling,
    "subset": jc.SubsetSimulation,
    "form": jc.FORM,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxceis",
        description="Estimate a failure probability.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input or a broken model.",
    )
    add = parser.add_argument
    add(
        "problem",
        help=f"FILE.py[:NAME, by default 'problem'], or one of {', '.join(examples.__all__)}",
    )
    add("arguments", nargs="*", help="Python literals, passed on if the problem is a function")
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


def _problem(name: str, arguments: list[str]) -> Any:
    path, _, variable = name.rpartition(":") if ".py:" in name else (name, "", "problem")
    if name in examples.__all__:
        found = getattr(examples, name)
    elif not Path(path).is_file():
        raise ValueError(f"{path!r} is neither a file nor one of the examples {examples.__all__}.")
    else:
        sys.path.insert(0, str(Path(path).absolute().parent))
        if (found := runpy.run_path(path).get(variable)) is None:
            raise ValueError(f"{path} defines no {variable!r}. Name the problem as {path}:NAME.")
    try:
        values = [ast.literal_eval(text) for text in arguments]
    except (SyntaxError, ValueError):
        raise ValueError(
            f"Arguments must be Python literals, such as 0.9 or '(1, 2)'; got {arguments}."
        ) from None
    if values and not callable(found):
        raise ValueError(f"{name} is not a function, so it takes no arguments.")
    return found(*values) if callable(found) else found


def _summary(result: jc.Result) -> dict[str, Any]:
    names = "probability cov beta evaluations samples failures converged message warnings method"
    fields = {name: getattr(result, name) for name in [*names.split(), "evidence", "log_evidence"]}
    finite = {
        n: None if isinstance(v, float) and not math.isfinite(v) else v for n, v in fields.items()
    }
    return finite | {"interval": result.interval(), "status": result.status.name}


def main(argv: list[str] | None = None) -> int:
    given = _parser().parse_args(argv)
    if given.float64:
        jax.config.update("jax_enable_x64", True)
    if given.distributed:
        jax.distributed.initialize()
    names = ("target_cov", "samples", "max_evaluations", "max_seconds", "checkpoint", "batch_size")
    options = {name: getattr(given, name) for name in names if getattr(given, name) is not None}
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        if given.save and not Path(given.save).absolute().parent.is_dir():
            raise ValueError(f"--save {given.save} must name a file in a folder that exists.")
        if (
            given.save
            and given.checkpoint
            and Path(given.save).resolve() == Path(given.checkpoint).resolve()
        ):
            raise ValueError("--save would overwrite the checkpoint. Give them different files.")
        with contextlib.redirect_stdout(sys.stderr):  # the model's own prints must not spoil JSON
            problem = _problem(given.problem, given.arguments)
            result = jc.estimate(problem, _METHODS[given.method](), key=given.seed, **options)
    except (ValueError, jc.ModelError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    if jax.process_index() == 0:
        print(json.dumps(_summary(result)) if given.json else result, flush=True)
        if given.save:
            jc.save(given.save, result)
    return 0 if result.converged else 1


if __name__ == "__main__":
    sys.exit(main())

"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them."""

import reprlib
from typing import Any

import numpy as np
from jaxtyping import Float

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "jaxceis.plot needs matplotlib. Install jaxceis with its extra [plot]."
    ) from error

from ._gradients.sensitivity import Sensitivities
from ._inputs.inputs import Values, label
from ._io.result import Curve, Result
from ._numerics.random import as_key
from ._problems.base import Problem
from ._problems.first_passage import FirstPassage
from ._problems.updated import Updated
from ._proposals.base import Proposal
from ._responses import failing_history
from ._run import kernels
from ._run.batches import Batched

__all__ = [
    "convergence",
    "failing_response",
    "fragility",
    "levels",
    "over_time",
    "posterior",
    "sensitivities",
]

Column = Float[np.ndarray, " n"]

#: The vertical axes of `failing_response`, in peaks: the load gets the lowest quarter.
_RESPONSE_RANGE = np.array([-1.87, 1.1])
_LOAD_RANGE = np.array([-1.05, 7.35])
_LOAD_TICKS = np.array([-0.84, 0, 0.84])


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 3.8), layout="constrained")[1] if ax is None else ax


def _needed(value: Any, what: str) -> Any:
    if value is None:
        raise ValueError(f"This result has no {what}. Estimate a problem that has one with Auto.")
    return value


def _band(ax: Axes, x: Any, p: Any, cov: Any, **style: Any) -> Axes:
    """A line on a logarithmic scale, within its 95% interval."""
    shown = (p > 0) & np.isfinite(cov)
    x, p, spread = x[shown], p[shown], np.exp(1.96 * cov[shown])
    (line,) = ax.semilogy(x, p, **style)
    ax.fill_between(
        x, p / spread, np.minimum(p * spread, 1), color=line.get_color(), alpha=0.2, lw=0
    )
    ax.set_ylabel("failure probability")
    ax.grid(True, alpha=0.3)
    return ax


def _curve(ax: Axes | None, curve: Curve, **style: Any) -> Axes:
    with np.errstate(divide="ignore", invalid="ignore"):
        cov = curve.standard_error / curve.probability
    return _band(_axes(ax), curve.points, curve.probability, cov, **style)


def convergence(result: Result, ax: Axes | None = None, **style: Any) -> Axes:
    """The estimate and its 95% interval at each check of the final stage."""
    spent, log_p, cov = _needed(result.history, "history").T
    ax = _band(_axes(ax), spent, np.exp(np.minimum(log_p, 0)), cov, **{"marker": "o"} | style)
    low, high = ax.get_ylim()
    ax.set(xlabel="evaluations", yscale="log" if high > 5 * low else "linear")
    return ax


def over_time(result: Result, ax: Axes | None = None, **style: Any) -> Axes:
    """The probability of having failed by each time, with its 95% band."""
    ax = _curve(ax, _needed(result.over_time, "curve over time"), **style)
    ax.set_xlabel("time")
    return ax


def fragility(curve: Curve, ax: Axes | None = None, **style: Any) -> Axes:
    """A curve from `jaxceis.fragility`, with its 95% band."""
    ax = _curve(ax, curve, **{"marker": "o"} | style)
    ax.set_xlabel("threshold or intensity")
    return ax


def _index(problem: Problem, name: str) -> int:
    if name not in (labels := problem.inputs.labels):
        raise ValueError(f"{name!r} is not one of the random variables {labels}.")
    return labels.index(name)


def _flat(values: dict[str, np.ndarray], problem: Problem) -> np.ndarray:
    return np.column_stack(
        [values[n].reshape(len(values[n]), -1) for n in problem.inputs.random_names]
    )


def _drawn(problem: Problem, u: np.ndarray) -> np.ndarray:
    return _flat(Batched(kernels.values, problem.inputs, 512, local=True)(u), problem)


def levels(
    problem: Problem, result: Result, names: tuple[str, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draws from the prior and from each level's proposal, in two variables such as "k[0]"."""
    labels, generator = problem.inputs.labels, np.random.default_rng(0)
    if len(shown := names or labels[:2]) != 2:
        raise ValueError(f"levels needs two random variables; got {shown}.")
    across, up = (_index(problem, name) for name in shown)
    fitted: list[Proposal] = [
        level.proposal for level in result.levels if level.proposal is not None
    ]
    picks = np.unique(
        np.linspace(0, len(_needed(fitted or None, "levels")) - 1, 5).round().astype(int)
    )
    ax = _axes(ax)
    prior = _drawn(problem, generator.standard_normal((400, len(labels))))
    ax.scatter(prior[:, across], prior[:, up], s=6, color="0.7", label="prior")
    for pick, colour in zip(picks, plt.get_cmap("viridis")(np.linspace(0.85, 0, len(picks)))):
        points = _drawn(problem, fitted[pick].draw(generator, 300)[0])
        ax.scatter(points[:, across], points[:, up], s=6, color=colour, label=f"level {pick + 1}")
    ax.set(xlabel=shown[0], ylabel=shown[1])
    ax.legend(markerscale=2)
    return ax


def failing_response(
    problem: FirstPassage | Updated,
    result: Result,
    ax: Axes | None = None,
    *,
    key: Any = 0,
    response: str | int | None = None,
) -> Axes:
    """A typical failing history of a typical failing structure, over its limit, with its load.

    It shows the response that goes furthest past its limit. `response` picks another by name or
    by index, in the same history, where that one need not fail.
    """
    inner = problem.unconditioned
    if not isinstance(inner, FirstPassage):
        raise ValueError(f"failing_response needs a FirstPassage; got a {type(inner).__name__}.")
    samples = _needed(result.failure_samples, "failure samples")
    typical = np.searchsorted(np.cumsum(samples.weights), 0.5)
    x = inner.inputs.from_normal(samples.u[typical])
    histories, loads = map(np.asarray, failing_history(inner, x, key=as_key(key)))
    limits = _limits(inner, x)
    names = inner.response_names or _numbered(len(histories))
    if response is None:
        shown = int((histories / limits[:, :, None]).max(axis=(0, 2)).argmax())
    else:
        shown = _response_index(response, names)
    ax = _axes(ax)
    _draw_load(ax.twinx(), inner.grid.times, loads[0])
    ax.plot(inner.grid.times, histories[shown], lw=1)
    for limit in limits[:, shown]:
        ax.axhline(limit, color="C3", ls="--", lw=1)
    size = max(np.abs(histories[shown]).max(), np.abs(limits[:, shown]).max())
    ax.set(xlabel="time", ylabel=names[shown], ylim=size * _RESPONSE_RANGE)
    return ax


def _limits(problem: FirstPassage, x: Values) -> Float[np.ndarray, "sides responses"]:
    _, _, upper, lower = problem.parts(x)
    if problem.barrier != "double":
        return np.array([upper])
    return np.array([upper, -upper if lower is None else lower])


def _numbered(count: int) -> tuple[str, ...]:
    if count == 1:
        return ("response",)
    return tuple(label("response", (index,)) for index in range(count))


def _response_index(response: str | int, names: tuple[str, ...]) -> int:
    if isinstance(response, str) and response in names:
        return names.index(response)
    if isinstance(response, int | np.integer) and -len(names) <= response < len(names):
        return int(response)
    raise ValueError(
        f"response must be an index from 0 to {len(names) - 1}, or one of the names "
        f"{reprlib.repr(list(names))}; got {response!r}."
    )


def _draw_load(ax: Axes, times: Column, load: Column) -> None:
    """In a strip along the bottom, under the response."""
    peak = np.abs(load).max()
    ax.plot(times, load, color="0.6", lw=0.4)
    ax.set(ylim=peak * _LOAD_RANGE, yticks=peak * _LOAD_TICKS)
    ax.yaxis.set_major_formatter("{x:.2g}")
    ax.set_ylabel("load", color="0.4", y=-_LOAD_RANGE[0] / np.ptp(_LOAD_RANGE))


def sensitivities(table: Sensitivities, ax: Axes | None = None, *, most: int = 12) -> Axes:
    """The largest elasticities, with 95% error bars."""
    ax, names = _axes(ax), list(table)[:most][::-1]
    sizes = np.array([table[name].elasticity for name in names])
    errors = [1.96 * table[name].elasticity_error for name in names]
    ax.barh(names, sizes, xerr=errors, color=np.where(sizes > 0, "C3", "C0"))
    ax.axvline(0, color="k", lw=0.8)
    ax.set_xlabel("elasticity, d ln P / d ln p")
    return ax


def posterior(problem: Updated, result: Result, name: str, ax: Axes | None = None) -> Axes:
    """One variable's density before the data, given them, and given them and failure."""
    column, ax = _index(problem, name), _axes(ax)
    u = np.random.default_rng(0).standard_normal((20_000, problem.inputs.dimension))
    clouds: list[Any] = [("prior", "0.6", _drawn(problem, u)[:, column], np.ones(len(u)))]
    for title, colour, samples in (
        ("posterior", "C0", _needed(result.posterior_samples, "posterior")),
        ("posterior, given failure", "C3", result.failure_samples),
    ):
        if samples is not None:
            clouds.append(
                (title, colour, _flat(samples.values, problem)[:, column], samples.weights)
            )
    for title, colour, values, weights in clouds:
        span = np.quantile(values, [0.001, 0.999], weights=weights, method="inverted_cdf")
        bins = int(np.clip(2.5 * (weights.sum() ** 2 / (weights @ weights)) ** (1 / 3), 8, 40))
        ax.hist(
            values,
            bins,
            range=tuple(span),
            density=True,
            weights=weights,
            histtype="stepfilled",
            color=colour,
            alpha=0.5,
            label=title,
        )
    ax.set(xlabel=name, ylabel="density")
    ax.legend()
    return ax

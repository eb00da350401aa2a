"""Auto beside OpenTURNS' cross-entropy and subset methods, on the 16 public limit states.

The cost is the mean number of evaluations, scaled to a real (root mean square) error of 5% by the
square of the error found. OpenTURNS gets several sample sizes, and is credited with its best.
It runs in a separate process under a time limit, since it can stall.
"""

import multiprocessing
import time

import numpy as np
from references import BENCHMARKS, STATIC
from tables import header, row, verdict

import jaxceis as jc

SEEDS, SECONDS = 20, 6.0
SIZES = {"cross entropy": (500, 2000, 8000), "subset": (2000, 10_000)}


def _run(name, method, size, seed):
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    laws = {
        "Normal": ot.Normal,
        "LogNormal": lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution(),
        "Uniform": ot.Uniform,
        "Exponential": lambda mean, _: ot.Exponential(1 / mean),
    }
    marginals, g, *_ = BENCHMARKS[name]
    columns = [laws[kind](a, b) for kind, a, b, count in marginals for _ in range(count)]
    model = ot.PythonFunction(
        len(columns), 1, func_sample=lambda x: g(np.asarray(x).T, np)[:, None]
    )
    vector = ot.CompositeRandomVector(model, ot.RandomVector(ot.JointDistribution(columns)))
    event = ot.ThresholdEvent(vector, ot.LessOrEqual(), 0.0)
    algorithm = (
        ot.SubsetSampling if method == "subset" else ot.StandardSpaceCrossEntropyImportanceSampling
    )(event)
    algorithm.setMaximumOuterSampling(size // 100)
    algorithm.setBlockSize(100)
    start = time.perf_counter()
    try:
        algorithm.run()
    except (RuntimeError, TypeError, ValueError):
        return None
    result = algorithm.getResult()
    p, half = result.getProbabilityEstimate(), 1.96 * result.getStandardDeviation()
    return p, p - half, p + half, model.getEvaluationCallsNumber(), time.perf_counter() - start


class Worker:
    """A process that is replaced when a run stalls."""

    def __init__(self):
        self.pool = None

    def __call__(self, *arguments):
        if self.pool is None:
            self.pool = multiprocessing.get_context("spawn").Pool(1)
            self.pool.apply(_run, ("R-S", "subset", 1000, 0))  # so that no import is timed
        try:
            return self.pool.apply_async(_run, arguments).get(SECONDS)
        except multiprocessing.TimeoutError:
            self.close()
            return None

    def close(self):
        if self.pool is not None:
            self.pool.terminate()
        self.pool = None


def score(runs, truth):
    """Evaluations to 5%, coverage, and seconds a run. A method that is far off has no such cost."""
    p, low, high, spent, seconds = np.array(runs).T
    error = np.sqrt(np.mean((p / truth - 1) ** 2))
    cost = spent.mean() * max(error / 0.05, 1) ** 2 if error < 0.5 else np.inf
    return cost, np.mean((low <= truth) & (truth <= high)), np.median(seconds)


def theirs(worker, name, method):
    scores = []
    for size in SIZES[method]:
        runs, start = [], time.perf_counter()
        while len(runs) < SEEDS and (len(runs) < 5 or time.perf_counter() - start < SECONDS):
            if (run := worker(name, method, size, len(runs))) is None:
                break
            runs.append(run)
        if len(runs) >= 5:
            scores.append(score(runs, STATIC[name].probability))
            if scores[-1][0] <= np.mean([run[3] for run in runs]):  # at 5% already
                break
    return min(scores, default=(np.inf, np.nan, np.nan))


def ours(name):
    problem, runs = STATIC[name].build(), []
    for seed in range(SEEDS):
        start = time.perf_counter()
        result = jc.estimate(problem, key=seed)
        runs.append(
            (
                result.probability,
                *result.interval(),
                result.evaluations,
                time.perf_counter() - start,
            )
        )
    return score(runs, STATIC[name].probability), runs[0][-1]


def _cell(cost, coverage, seconds):
    return (
        f"{cost:,.0f}, {coverage:.0%}, {seconds:.2f} s"
        if np.isfinite(cost)
        else "stalls or is far off"
    )


def main():
    header(
        "Evaluations to a real 5%, coverage, time a run", "Problem", "Auto", "Auto, cold", *SIZES
    )
    worker, wins = Worker(), 0
    for name in STATIC:
        (own, cold), others = ours(name), [theirs(worker, name, method) for method in SIZES]
        row(name, _cell(*own), f"{cold:.1f} s", *(_cell(*other) for other in others))
        wins += own[0] < min(other[0] for other in others)
    worker.close()
    verdict(f"Auto needs the fewest evaluations on {wins} of 16. At least 12", wins >= 12)

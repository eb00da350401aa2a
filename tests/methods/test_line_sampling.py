import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_within, normals, yielding_shaft
from scipy import stats

import jaxceis as jc
from jaxceis._numerics.lines import failing_stretches

tail = stats.norm.sf


def shape(x):
    """Failure beyond 3 in u[0], but for a gap; beyond `other` in u[1]; and behind, past `back`."""
    u = x["u"]
    in_gap = jnp.minimum(u[0] - x["gap"][0], x["gap"][1] - u[0])
    front = jnp.maximum(3 - u[0] + x["curvature"] * u[1] ** 2 / 2, in_gap)
    return jnp.minimum(front, jnp.minimum(x["other"] - u[1], x["back"] + u[0]))


def shaped(gap=(-60.0, -50.0), other=50.0, back=50.0, curvature=0.0):
    inputs = normals(2, gap=np.array(gap), other=other, back=back, curvature=curvature)
    return jc.LimitState(inputs, shape)


CASES = {
    "three design points": (
        {"other": 3.2, "back": 3.4},
        1 - (1 - tail(3) - tail(3.4)) * (1 - tail(3.2)),
    ),
    "a slab thinner than the scan": ({"gap": (3.15, 50.0)}, tail(3) - tail(3.15)),
    "three roots between two nodes": ({"gap": (3.1, 3.2)}, tail(3) - tail(3.1) + tail(3.2)),
    "a bend toward the origin": (
        {"curvature": -0.3},
        stats.norm.expect(lambda y: tail(3 - 0.15 * y**2)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_it_is_unbiased_where_one_direction_and_one_root_are_not(case):
    options, exact = CASES[case]
    result = jc.estimate(shaped(**options), jc.LineSampling(), key=0, samples=20_000)
    assert result.cov < 0.025
    assert_within(result, exact)


def test_its_error_bar_is_the_scatter_of_its_runs():
    options, exact = CASES["a bend toward the origin"]
    results = [jc.estimate(shaped(**options), jc.LineSampling(), key=key) for key in range(25)]
    errors = np.array([np.log(result.probability / exact) / result.cov for result in results])
    assert 0.5 < np.sqrt(np.mean(errors**2)) < 1.4


def test_a_plane_is_exact():
    result = jc.estimate(shaped(), jc.LineSampling(), key=0)
    assert result.probability == pytest.approx(tail(3), 1e-3)
    assert result.message == jc.Status.CONVERGED.message


def test_it_says_when_there_are_several_directions_or_roots():
    assert "2 directions" in jc.estimate(shaped(other=3.2), jc.LineSampling(), key=0).message
    assert "several times" in jc.estimate(shaped(gap=(3.5, 50.0)), jc.LineSampling(), key=0).message


def test_it_finds_the_value_that_sorm_misses():
    assert_within(
        jc.estimate(yielding_shaft(), jc.LineSampling(), key=0, target_cov=0.01), 6.91774e-4
    )


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    def run(**options):
        problem = shaped(other=3.2, curvature=0.2)
        return jc.estimate(problem, jc.LineSampling(), key=0, target_cov=0.01, **options)

    whole = run()
    with pytest.warns(jc.ReliabilityWarning, match="max_evaluations"):
        part = run(checkpoint=tmp_path / "run.npz", max_evaluations=whole.evaluations // 2)
    resumed = run(checkpoint=tmp_path / "run.npz")
    assert 0 < part.samples < whole.samples
    assert (resumed.probability, resumed.evaluations) == (whole.probability, whole.evaluations)


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.expm1(20 * (1.2345 - t)),
        lambda t: np.where(t < 1.2345, 1e6, -1e-6),
        lambda t: np.where(t < 1.2345, np.inf, 0.0),
        lambda t: (1.2345 - t) ** 3,
    ],
)
def test_a_root_is_found_however_steep_flat_or_broken_the_function(function):
    found = failing_stretches(lambda _, t: function(t), np.array([[-6.0, -6.0, 0.0, 6.0]]), 1e-4)
    assert found.roots.tolist() == [1]
    assert (found.upper - found.lower).sum() == pytest.approx(6 - 1.2345, abs=2e-4)

"""What every marginal must do, whatever its parameters and units. All in float32."""

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import jaxceis as jc

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
U = np.linspace(-7, 7, 29)


def powers_of_ten(least, greatest):
    return st.floats(least, greatest).map(lambda power: 10.0**power)


#: Each from a size, which sets its units, and a relative spread.
CONTINUOUS = {
    "normal": lambda size, cov: jc.Normal(size, cov * size),
    "lognormal": lambda size, cov: jc.LogNormal(size, cov * size),
    "gumbel": lambda size, cov: jc.Gumbel(size, cov * size),
    "weibull": lambda size, cov: jc.Weibull(size, cov * size),
    "gamma": lambda size, cov: jc.Gamma(size, cov * size),
    "exponential": lambda size, cov: jc.Exponential(size),
    "uniform": lambda size, cov: jc.Uniform(-cov * size, 0.0),
    "beta": lambda size, cov: jc.Beta(size, cov * size, 0.0, 20 * size),
    "truncated": lambda size, cov: jc.TruncatedNormal(size, cov * size, lower=0.0),
}


@eqx.filter_jit
def there_and_back(law):
    x = law.from_normal(U)
    return x, law.log_survival(x), law.from_normal(np.nan)


@eqx.filter_jit
def outcomes_and_tails(law):
    x = law.from_normal(U)
    return x, law.log_survival(x), law.log_survival(x - 0.5)


@pytest.mark.parametrize("name", CONTINUOUS)
@SEEDED
@given(size=powers_of_ten(-12, 12), cov=powers_of_ten(-1.3, 0))
def test_a_quantile_rises_scales_with_its_units_and_inverts_the_survival(name, size, cov):
    x, log_survival, of_nan = map(np.asarray, there_and_back(CONTINUOUS[name](size, cov)))
    assert np.isfinite(x).all() and np.isnan(of_nan)
    assert np.all(np.diff(x) >= -1e-6 * size)
    in_units = np.asarray(there_and_back(CONTINUOUS[name](1.0, cov))[0])
    np.testing.assert_allclose(x / size, in_units, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(log_survival, special.log_ndtr(-U), rtol=2e-3, atol=1e-3)


def assert_is_quantile(law):
    """Each outcome x has P(X > x) <= Phi(-u) <= P(X >= x)."""
    x, log_above, log_from = map(np.asarray, outcomes_and_tails(law))
    assert np.all(np.diff(x) >= 0) and np.all(x == np.round(x))
    assert np.all(log_above <= special.log_ndtr(-U) + 1e-4)
    assert np.all(log_from >= special.log_ndtr(-U) - 1e-4)


@SEEDED
@given(mean=powers_of_ten(-12, 6))
def test_a_poisson_count_is_the_quantile(mean):
    assert_is_quantile(jc.Poisson(mean))


@SEEDED
@given(
    values=st.permutations(range(5)),
    weights=st.lists(st.integers(0, 1000), min_size=5, max_size=5).filter(any),
)
def test_a_listed_outcome_is_the_quantile_and_is_possible(values, weights):
    law = jc.Discrete(values, np.divide(weights, sum(weights)))
    assert_is_quantile(law)
    possible = {value for value, weight in zip(values, weights) if weight}
    assert set(outcomes_and_tails(law)[0].tolist()) <= possible

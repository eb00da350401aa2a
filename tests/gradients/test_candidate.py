import jax.numpy as jnp
import pytest
from helpers import assert_within
from scipy import stats

import jaxceis as jc
from jaxceis._gradients.candidate import Candidate, CandidateProblem


def as_candidate(make, value):
    first = make(value)
    return CandidateProblem(Candidate(make, jnp.asarray(value)), first.inputs, first.traits)


def test_a_lifetime_that_closes_over_its_design_value():
    def make(size):
        inputs = jc.Inputs({"r": jc.Normal(0.0, 1.0)})
        load = jc.Normal(0.0, 1.0)
        return jc.Lifetime(inputs, lambda x, t: size + x["r"], load, rate=1e-3, duration=1.0)

    result = jc.estimate(as_candidate(make, 4.0), key=0)
    assert_within(result, 1e-3 * stats.norm.sf(4 / 2**0.5))


@pytest.mark.quick
def test_the_search_sees_a_candidates_switches():
    def make(size):
        inputs = jc.Inputs({"e": jc.Uniform(0, 1), "load": jc.Normal(0, 1)})
        return jc.LimitState(inputs, lambda x: size * (abs(x["e"] - 0.3) > 1e-5) - x["load"])

    assert_within(jc.estimate(as_candidate(make, 5.0), key=0), 1e-5 + stats.norm.sf(5))

"""Fits to arbitrary weighted points. One shape serves throughout, so each family compiles once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import special

import jaxceis as jc
from jaxceis._proposals.families import on_host

FAMILIES = [jc.ShiftedNormal(), jc.Gaussian(), jc.GaussianMixture(9), jc.VonMisesFisherNakagami(9)]
COUNT = 7

clouds = arrays(float, (COUNT, 3), elements=st.floats(-8, 8))
log_weights = arrays(float, COUNT, elements=st.floats(-200, 0) | st.just(-np.inf)).filter(
    lambda logs: np.isfinite(logs).any()
)
each_family = pytest.mark.parametrize("family", FAMILIES, ids=str)


def fitted(family, u, logs):
    return on_host(jc.fit(family, u, logs, key=0))


@each_family
@given(clouds, log_weights)
def test_any_fit_is_a_density_that_covers_its_draws_and_its_points(family, u, logs):
    proposal = fitted(family, u, logs)
    draws = proposal.draw(np.random.default_rng(0), 20)[0]
    assert proposal.weights.sum() == pytest.approx(1)
    assert np.isfinite(proposal.log_prob(np.vstack([draws, u]))).all()


@each_family
@given(clouds, log_weights, st.integers(-(10**8), 10**8))
def test_a_constant_in_the_log_weights_changes_nothing(family, u, logs, constant):
    logs = logs.round()
    np.testing.assert_array_equal(
        fitted(family, u, logs + constant).log_prob(u), fitted(family, u, logs).log_prob(u)
    )


@pytest.mark.parametrize("family", FAMILIES[:2], ids=str)
@given(clouds, log_weights)
def test_one_gaussian_has_the_weighted_mean(family, u, logs):
    mean = fitted(family, u, logs).centres[0]
    np.testing.assert_allclose(mean, special.softmax(logs) @ u, atol=1e-5)


@each_family
@given(clouds, log_weights)
def test_padding_and_storing_keep_the_density(family, tmp_path_factory, u, logs):
    proposal = fitted(family, u, logs)
    path = tmp_path_factory.getbasetemp() / "proposal.npz"
    jc.save(path, proposal)
    np.testing.assert_array_equal(jc.load(path).log_prob(u), proposal.log_prob(u))
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(proposal.padded()[0].log_prob(u), proposal.log_prob(u))

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxceis as jc

FAMILIES = [
    jc.ShiftedNormal(),
    jc.Gaussian(),
    jc.GaussianMixture(2),
    jc.VonMisesFisherNakagami(),
    jc.VonMisesFisherNakagami(2),
]
COUNT = 4000
AXES = np.eye(3)


@functools.cache
def fit_each(family):
    return jax.jit(jax.vmap(lambda u, logs, key: jc.fit(family, u, logs, key=key)))


def fit_two(family, sample, log_density):
    """Fits to a law and to its mirror image, from points with uneven weights that add up to it."""
    rng = np.random.default_rng(0)
    u = sample(rng)
    logs = log_density(u) - 1000
    fits = fit_each(family)(np.stack([u, -u]), np.stack([logs, logs]), jnp.arange(2))
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), fits), special.softmax(logs)


def covariances(fits):
    return fits.axes * fits.scales[..., None, :] ** 2 @ fits.axes.mT


@pytest.mark.parametrize("family", FAMILIES[:2], ids=str)
def test_importance_weights_lead_from_one_gaussian_to_another(family):
    source = stats.multivariate_normal([1, -1, 0], 1.5)
    target = stats.multivariate_normal([1.5, -1, 0.5], [[1, 0.3, 0], [0.3, 0.5, 0], [0, 0, 0.8]])
    fits, weights = fit_two(
        family, lambda rng: source.rvs(COUNT, rng), lambda u: target.logpdf(u) - source.logpdf(u)
    )
    error = np.linalg.norm(weights)
    np.testing.assert_allclose(fits.means[:, 0], [target.mean, -target.mean], atol=4 * error)
    if isinstance(family, jc.Gaussian):
        np.testing.assert_allclose(covariances(fits)[:, 0], [target.cov] * 2, atol=4 * error)


def test_a_mixture_separates_overlapping_gaussians():
    def sample(rng):
        z = rng.standard_normal((2, COUNT // 2, 3))
        return np.concatenate([z[0] - 2 * AXES[0], 0.5 * z[1] + 2 * AXES[0]])

    fits, _ = fit_two(FAMILIES[2], sample, lambda u: np.log([3, 1]).repeat(COUNT // 2))
    error = np.sqrt(2 / COUNT)
    for row, sign in enumerate([1, -1]):
        order = np.argsort(-fits.weights[row])
        np.testing.assert_allclose(fits.weights[row, order], [0.75, 0.25], atol=error)
        means = sign * np.outer([-2, 2], AXES[0])
        np.testing.assert_allclose(fits.means[row, order], means, atol=4 * error)
        shapes = covariances(fits)[row, order]
        np.testing.assert_allclose(shapes, [AXES, AXES / 4], atol=4 * np.sqrt(2) * error)


@pytest.mark.parametrize("family", FAMILIES[3:], ids=str)
def test_polar_fits_recover_the_laws_of_scipy(family):
    directions = np.eye(20)[: family.components]
    concentration, shape, spread = 60, 8, 30

    def sample(rng):
        each = COUNT // len(directions)
        laws = [stats.vonmises_fisher(direction, concentration) for direction in directions]
        radii = stats.nakagami(shape, scale=spread**0.5).rvs((COUNT, 1), rng)
        return radii * np.concatenate([law.rvs(each, rng) for law in laws])

    fits, _ = fit_two(family, sample, lambda u: np.zeros(COUNT))
    error = np.sqrt(len(directions) / COUNT)
    np.testing.assert_allclose(fits.directions[0].sum(0), directions.sum(0), atol=error)
    np.testing.assert_allclose(fits.directions[1].sum(0), -directions.sum(0), atol=error)
    np.testing.assert_allclose(fits.concentrations, concentration, rtol=2 * error)
    np.testing.assert_allclose(fits.shapes, shape, rtol=4 * np.sqrt(2) * error)
    np.testing.assert_allclose(fits.spreads, spread, rtol=4 * error / np.sqrt(shape))


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_fits_lower_for_cuda_with_no_callback_and_few_loops(family):
    traced = fit_each(family).trace(np.ones((2, COUNT, 3)), np.ones((2, COUNT)), jnp.arange(2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text
    is_mixture = getattr(family, "components", 1) > 1
    assert text.count("stablehlo.while") == (3 if is_mixture else 0)


def test_the_polar_sampler_lowers_for_cuda_with_no_loop():
    proposal = jc.VonMisesFisherNakagami().fit(AXES, np.ones(3), np.random.default_rng(0))
    traced = jax.jit(lambda key: proposal.log_prob(proposal.sample(key, 8))).trace(0)
    assert "stablehlo.while" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_narrow_cloud_far_from_zero_keeps_its_shape_in_float32():
    rng = np.random.default_rng(0)
    scales = np.array([1e-4, 1e-2, 1])
    u = 4 + scales * rng.standard_normal((COUNT, 3)) @ stats.ortho_group.rvs(3, random_state=rng)
    logs = 0.1 * rng.standard_normal(COUNT)
    proposal = jc.fit(jc.Gaussian(), u, logs - 1e9, key=0)
    weights = special.softmax(logs)
    assert proposal.means.dtype == np.float32
    np.testing.assert_allclose(proposal.means[0], weights @ u, atol=1e-6)
    exact = np.sqrt(np.linalg.eigvalsh(np.cov(u.T, aweights=weights)))
    np.testing.assert_allclose(proposal.scales[0, 1:], exact[1:], rtol=1e-3)
    assert exact[0] <= proposal.scales[0, 0] < 1.1 * exact[0]  # an error in an axis only widens


def test_under_jit_weights_that_mean_nothing_give_nan():
    logs = np.zeros((2, COUNT))
    logs[0] = -np.inf
    logs[1, 0] = np.nan
    u = np.random.default_rng(0).standard_normal((2, COUNT, 3))
    for family in FAMILIES[:3]:
        assert np.isnan(fit_each(family)(u, logs, jnp.arange(2)).means).all()


@pytest.mark.parametrize(
    ("family", "u", "logs", "message"),
    [
        (jc.Gaussian, AXES, np.zeros(3), "family must be"),
        (jc.Gaussian(), np.zeros(3), np.zeros(3), "shape"),
        (jc.Gaussian(), AXES, np.zeros(2), "shape"),
        (jc.Gaussian(), AXES[:0], [], "at least one"),
        (jc.Gaussian(), "points", np.zeros(3), "array of numbers"),
        (jc.Gaussian(), np.nan * AXES, np.zeros(3), "finite"),
        (jc.Gaussian(), AXES, [0, np.nan, 0], "NaN"),
        (jc.Gaussian(), AXES, [-np.inf] * 3, "Every weight is zero"),
    ],
)
def test_bad_input_is_named(family, u, logs, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(family, u, logs, key=0)

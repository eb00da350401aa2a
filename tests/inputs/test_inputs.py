import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxceis as jc

LAWS = {
    "normal": (lambda: jc.Normal(3.0, 2.0), stats.norm(3, 2)),
    "lognormal": (lambda: jc.LogNormal.from_log(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    "gumbel": (lambda: jc.Gumbel.from_loc_scale(5.0, 2.0), stats.gumbel_r(5, 2)),
    "weibull": (lambda: jc.Weibull.from_shape_scale(2.5, 3.0), stats.weibull_min(2.5, scale=3)),
    "narrow weibull": (
        lambda: jc.Weibull.from_shape_scale(300.0, 3.0),
        stats.weibull_min(300, scale=3),
    ),
    "exponential": (lambda: jc.Exponential.from_rate(0.5), stats.expon(scale=2)),
    "uniform": (lambda: jc.Uniform(0.0, 4.0), stats.uniform(0, 4)),
    "gamma": (lambda: jc.Gamma.from_shape_scale(25.0, 2.0), stats.gamma(25, scale=2)),
    "skewed gamma": (lambda: jc.Gamma.from_shape_scale(0.6, 2.0), stats.gamma(0.6, scale=2)),
    "beta": (lambda: jc.Beta.from_shapes(2.0, 9.0, 0.0, 3.0), stats.beta(2, 9, 0, 3)),
    "truncated": (
        lambda: jc.TruncatedNormal(1.0, 2.0, 0.5, np.inf),
        stats.truncnorm(-0.25, np.inf, 1, 2),
    ),
}


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_survival_match_scipy_in_both_tails(name, double):
    build, law = LAWS[name]
    u = np.array([-8.5, -5, -1, 0, 0.3, 2, 5, 8.5])
    expected = np.where(u < 0, law.ppf(special.ndtr(u)), law.isf(special.ndtr(-u)))
    if name == "truncated":  # SciPy's own loses this upper tail
        expected = 1 - 2 * special.ndtri(special.ndtr(-u) * special.ndtr(0.25))
    with jax.enable_x64(double):
        x, log_survival = jax.jit(lambda m: (m.from_normal(u), m.log_survival(expected[2:7])))(
            build()
        )
    np.testing.assert_allclose(x, expected, rtol=1e-8 if double else 2e-4)
    np.testing.assert_allclose(
        log_survival, special.log_ndtr(-u[2:7]), rtol=1e-7 if double else 5e-3
    )


@pytest.mark.parametrize(
    "law",
    [
        jc.Normal,
        jc.LogNormal,
        jc.Gumbel,
        jc.Weibull,
        jc.Gamma,
        lambda m, s: jc.Beta(m, s, 1.0, 9.0),
    ],
)
def test_moments_and_their_gradients_are_those_of_the_variable(law, float64):
    nodes, weights = special.roots_hermitenorm(48)

    def moments(given):
        x = law(*given).from_normal(nodes)
        mean = weights @ x / weights.sum()
        return jnp.stack([mean, jnp.sqrt(weights @ (x - mean) ** 2 / weights.sum())])

    given = jnp.array([4.0, 1.0])
    values, jacobian = jax.jit(lambda g: (moments(g), jax.jacrev(moments)(g)))(given)
    np.testing.assert_allclose(values, given, rtol=1e-7)
    np.testing.assert_allclose(jacobian, np.eye(2), atol=1e-6)


def test_inputs_that_other_tools_got_wrong(float64):
    assert jc.Gumbel.from_loc_scale(0.0, 1.0).from_normal(8.5) == pytest.approx(39.197396, abs=1e-6)
    assert jc.TruncatedNormal(50.0, 1.0, 3.0, 4.0).from_normal(0.0) == pytest.approx(
        3.984941, abs=1e-6
    )
    assert np.exp(jc.Normal(6.3e-19, 2.1e-19).log_survival(4.2e-19)) == pytest.approx(
        0.841345, abs=1e-6
    )
    law = jc.LogNormal(300.0, 30.0)
    assert (law.log_mean, law.log_std) == pytest.approx((5.698807, 0.0997513), abs=1e-6)


@pytest.mark.parametrize("double", [True, False])
def test_an_impossible_correlation_is_refused_with_the_possible_range(double):
    with jax.enable_x64(double), pytest.raises(ValueError, match=r"a and b.*-2\.8e-06 to 0\.00042"):
        laws = {"a": jc.LogNormal.from_log(0.0, 1.0), "b": jc.LogNormal.from_log(0.0, 5.0)}
        jc.Inputs(laws, [[1, 0.5], [0.5, 1]])


def test_correlation_is_pearson_and_follows_the_declared_order():
    wanted = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    laws = {"z": jc.LogNormal(1.0, 0.6), "fixed": 2.0, "a": jc.Gumbel([5.0, 9.0], 1.0)}
    inputs = jax.tree.map(lambda leaf: leaf, jc.Inputs(laws, wanted))
    assert inputs.labels == ["z", "a[0]", "a[1]"]
    x = jax.jit(jax.vmap(inputs.from_normal))(
        np.random.default_rng(0).standard_normal((400_000, 3))
    )
    found = np.corrcoef(np.column_stack([x["z"], x["a"]]).T)
    np.testing.assert_allclose(found, wanted, atol=4 * 1.2 / np.sqrt(400_000))


def test_a_censored_normal_is_clipped():
    law = jc.CensoredNormal(0.0, 1.0, -1.0, 2.0)
    np.testing.assert_allclose(law.from_normal([-3, 0.5, 3]), [-1, 0.5, 2])
    np.testing.assert_allclose(np.exp(law.log_survival([-2, 0, 2])), [1, 0.5, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Normal(0.0, -1.0), "std must be positive; got std=-1"),
        (lambda: jc.Normal(np.nan, 1.0), "mean must be finite"),
        (lambda: jc.Normal("1", 1.0), "mean must be a real number"),
        (lambda: jc.Normal([1, 2], [1, 2, 3]), "do not broadcast"),
        (lambda: jc.Normal(1e-60, 1.0), "range of float32"),
        (lambda: jc.Uniform(2.0, 1.0), "lower must be below upper"),
        (lambda: jc.Beta(0.5, 0.6), "lower the std"),
        (lambda: jc.Inputs({"a": object()}), "not a jaxceis marginal"),
        (lambda: jc.Inputs({"a": [jc.Normal(0, 1)]}), "list of marginals"),
        (lambda: jc.Inputs({"a": jc.Normal(0, 1)}, np.eye(2)), "must be 1 x 1"),
        (lambda: jc.Inputs({"a": jc.Normal([0, 0], 1)}, [[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: jc.Inputs({"a": jc.Normal([0, 0], 1)}, [[1, 2], [2, 1]]), "positive definite"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()

"""The gamma and beta laws, whose quantiles are found by inverting the nearer tail."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

from .._checks import as_array, positive, require
from .._numerics import tails
from .._numerics.arrays import Numbers
from .._numerics.roots import increasing_root
from .marginals import Marginal, broadcast, interval, real, safe_log, within_reach

#: By bits of precision, the least logarithm of a quantile: its exponential must not underflow.
_LEAST_LOG = {32: -85.0, 64: -700.0}
#: The greatest: no gamma quantile is near exp(40), and a beta one rounds to its bound before that.
_GREATEST_LOG = 40.0
#: By bits of precision, the relative step of a central difference: about the cube root of rounding.
_DIFFERENCE_STEP = {32: 1e-2, 64: 1e-5}


def _log_bracket(u: Array) -> tuple[float, float]:
    return _LEAST_LOG[jnp.finfo(u.dtype).bits], _GREATEST_LOG


class Gamma(Marginal):
    """The gamma law, by its mean and standard deviation."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]

    def __init__(self, mean: Numbers, std: Numbers):
        self.mean = positive("mean", mean)
        self.std = positive("std", std)

    @classmethod
    def from_shape_scale(cls, shape: Numbers, scale: Numbers) -> "Gamma":
        """From the density proportional to x^(shape - 1) exp(-x / scale)."""
        shape = positive("shape", shape)
        scale = positive("scale", scale)
        return cls(shape * scale, jnp.sqrt(shape) * scale)

    def from_normal(self, u: Numbers) -> Float[Array, "..."]:
        def residual(t: Array, parameters: tuple[Array, Array]) -> Array:
            shape, u = parameters
            x = jnp.exp(t)
            tail = jnp.where(u < 0, special.gammainc(shape, x), special.gammaincc(shape, x))
            gap = safe_log(tail) - tails.log_cdf(jnp.where(u < 0, u, -u))
            return jnp.where(u < 0, gap, -gap)

        # Solve for the logarithm of the quantile at unit scale, in the nearer tail.
        shape, u = jnp.broadcast_arrays((self.mean / self.std) ** 2, within_reach(real(u)))
        cube_root = 1 - 1 / (9 * shape) + u / (3 * jnp.sqrt(shape))  # Wilson and Hilferty
        guess = jnp.maximum(
            jnp.log(shape) + 3 * safe_log(cube_root),
            (tails.log_cdf(u) + special.gammaln(shape + 1)) / shape,
        )
        t = increasing_root(residual, (shape, u), guess, *_log_bracket(u))
        return self.mean / shape * jnp.exp(t) + 0 * u  # a NaN in u stays one

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        x = real(x)
        shape = (self.mean / self.std) ** 2
        tail = special.gammaincc(shape, jnp.where(x <= 0, 1, x / self.mean) * shape)
        return jnp.where(x <= 0, 0, safe_log(tail))


@jax.custom_jvp
def _log_betainc(a: Array, b: Array, x: Array) -> Array:
    return safe_log(special.betainc(a, b, x))


def _shape_slope(a: Array, b: Array, x: Array, along_a: float) -> Array:
    """JAX has no derivative of betainc in its shapes: take a central difference."""
    h = _DIFFERENCE_STEP[jnp.finfo(x.dtype).bits]
    da = h * a * along_a
    db = h * b * (1 - along_a)
    slope = (_log_betainc(a + da, b + db, x) - _log_betainc(a - da, b - db, x)) / (2 * (da + db))
    return jnp.where(jnp.isfinite(slope), slope, 0)


def _argument_slope(a: Array, b: Array, x: Array, value: Array) -> Array:
    log_density = (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - special.betaln(a, b)
    slope = jnp.exp(log_density - value)
    return jnp.where(jnp.isfinite(slope), slope, 0)


_log_betainc.defjvps(
    lambda da, _, a, b, x: da * _shape_slope(a, b, x, 1.0),
    lambda db, _, a, b, x: db * _shape_slope(a, b, x, 0.0),
    lambda dx, value, a, b, x: dx * _argument_slope(a, b, x, value),
)


class Beta(Marginal):
    """The beta law between two bounds, by its mean and standard deviation."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    def __init__(self, mean: Numbers, std: Numbers, lower: Numbers = 0.0, upper: Numbers = 1.0):
        self.mean = as_array("mean", mean)
        self.std = positive("std", std)
        self.lower, self.upper = interval(lower, upper)
        given = {"mean": self.mean, "std": self.std, "lower": self.lower, "upper": self.upper}
        broadcast("Beta", {name: value.shape for name, value in given.items()})
        require(
            lambda mean, std, lower, upper: std**2 < (mean - lower) * (upper - mean),
            "Beta needs its mean between the bounds and std^2 < (mean - lower) (upper - mean): "
            "lower the std or widen the bounds",
            **given,
        )

    @classmethod
    def from_shapes(
        cls, a: Numbers, b: Numbers, lower: Numbers = 0.0, upper: Numbers = 1.0
    ) -> "Beta":
        """From the density proportional to (x - lower)^(a - 1) (upper - x)^(b - 1)."""
        a = positive("a", a)
        b = positive("b", b)
        lower, upper = interval(lower, upper)
        unit = (upper - lower) / (a + b)
        return cls(lower + unit * a, unit * jnp.sqrt(a * b / (a + b + 1)), lower, upper)

    def _shapes(self) -> tuple[Array, Array]:
        left = (self.mean - self.lower) / self.std
        right = (self.upper - self.mean) / self.std
        total = (left * right - 1) / (left + right)
        return left * total, right * total

    def from_normal(self, u: Numbers) -> Float[Array, "..."]:
        def residual(t: Array, parameters: tuple[Array, Array, Array]) -> Array:
            a, b, log_p = parameters
            return _log_betainc(a, b, jax.nn.sigmoid(t)) - log_p

        first, second, u = jnp.broadcast_arrays(*self._shapes(), within_reach(real(u)))
        # The upper tail is the lower one of the mirrored law, whose shapes are swapped.
        a = jnp.where(u < 0, first, second)
        b = jnp.where(u < 0, second, first)
        low = jnp.where(u < 0, u, -u)
        guess = jnp.log(a / b) + low * jnp.sqrt(1 / a + 1 / b)
        t = increasing_root(residual, (a, b, tails.log_cdf(low)), guess, *_log_bracket(u))
        inset = (self.upper - self.lower) * jax.nn.sigmoid(t)
        return jnp.where(u < 0, self.lower + inset, self.upper - inset) + 0 * u  # keeps a NaN

    def log_survival(self, x: Numbers) -> Float[Array, "..."]:
        share = jnp.clip((self.upper - real(x)) / (self.upper - self.lower), 0, 1)
        a, b, share = jnp.broadcast_arrays(*self._shapes(), share)
        return _log_betainc(b, a, share)

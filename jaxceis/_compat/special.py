"""A logarithm of the normal distribution function that is accurate in both tails.

That of JAX 0.10 loses the small complement at large positive x. This can go once the oldest
supported JAX keeps the relative accuracy of `jax.scipy.special.log_ndtr(5.0)` in float32.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

#: erfc underflows just beyond these, and the asymptotic series takes over.
_FAR_TAIL_FLOAT32 = -12.0
_FAR_TAIL_FLOAT64 = -36.0


def log_ndtr(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Phi(x), with a finite derivative everywhere."""
    far = _FAR_TAIL_FLOAT32 if x.dtype == jnp.float32 else _FAR_TAIL_FLOAT64
    below = jnp.where(x < 0, x, -x)  # unlike -abs(x), this has a slope at 0
    tail = 0.5 * jax.lax.erfc(-jnp.maximum(below, far) * math.sqrt(0.5))
    lower = jnp.where(x < far, _asymptotic(jnp.minimum(x, far)), jnp.log(tail))
    upper = jnp.where(x > -far, 0.0, jnp.log1p(-tail))
    return jnp.where(x < 0, lower, upper)


def _asymptotic(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of phi(x) / -x (1 - r + 3 r^2 - 15 r^3 + 105 r^4), with r = 1 / x^2."""
    r = 1 / (x * x)
    log_density = -0.5 * x * x - 0.5 * math.log(2 * math.pi)
    return log_density - jnp.log(-x) + jnp.log1p(r * (r * (3 + r * (105 * r - 15)) - 1))

import jax.numpy as jnp
import jaxtyping
import pytest

from jaxceis._numerics.quadrature import log_cumulative_sum


def test_shapes_are_checked_under_test():
    with pytest.raises(jaxtyping.TypeCheckError):
        log_cumulative_sum(jnp.ones((1, 2)))

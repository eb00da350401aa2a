import jax.numpy as jnp
import numpy as np
import pytest

import jaxceis as jc

INPUTS = jc.Inputs({"R": jc.Normal(5.0, 1.0), "S": jc.Bernoulli(0.1)})
AS_INDEX = r"jnp.asarray\(table\)\[x\['k'\].astype\(int\)\]"


@pytest.mark.parametrize(
    ("g", "mend"),
    [
        (lambda R, S: R - S, r"lambda x: x\['R'\] - x\['S'\]"),
        (jc.series(lambda x: x["R"], lambda *, R, S: R - S), "one dict x"),
        (lambda x: x["R"] - jnp.array([1.0, 2.0])[x["S"]], AS_INDEX),
        (lambda x: x["R"] - jnp.take(jnp.array([1.0, 2.0]), x["S"]), AS_INDEX),
        (lambda x: x["R"] - np.array([1.0, 2.0])[x["S"].astype(int)], AS_INDEX),
        (lambda x: x["R"] - [1.0, 2.0][x["S"]], AS_INDEX),
        (lambda x: x["R"] - [1.0, 2.0][int(x["S"])], AS_INDEX),
    ],
)
def test_a_common_slip_is_shown_its_mend(g, mend):
    with pytest.raises(ValueError, match=mend):
        jc.LimitState(INPUTS, g)


def test_a_wrong_call_within_the_model_is_left_as_it_is():
    def margin(strength, load):
        return strength - load

    with pytest.raises(TypeError, match="missing 1 required"):
        jc.LimitState(INPUTS, lambda x: margin(x["R"]))

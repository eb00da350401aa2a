import numpy as np

import jaxceis as jc


def assert_within(result, probability, cov=0.0, errors=3.0):
    assert result.converged, result
    assert abs(np.log(result.probability / probability)) < errors * np.hypot(result.cov, cov), (
        result
    )


def normals(dimension, **fixed):
    return jc.Inputs({"u": jc.Normal(np.zeros(dimension), 1.0), **fixed})


def spring(x):
    return jc.Structure(1.0, 2 * x["zeta"] * x["omega"], x["omega"] ** 2, 1.0, displacement=1.0)


def short(threshold=0.6, omega=6.3, zeta=0.05, zeta_std=0.005, intensity=1.0, barrier="double"):
    """A small first-passage problem. Tests share it, and so its compiled kernels."""
    inputs = jc.Inputs(
        {"omega": jc.LogNormal(omega, 0.1 * omega), "zeta": jc.Normal(zeta, zeta_std)}
    )
    load = jc.WhiteNoise(intensity)
    return jc.FirstPassage(inputs, spring, load, threshold, duration=5.0, dt=0.02, barrier=barrier)


def _shaft_margin(x):
    return x["x1"] - (x["x2"] ** 2 + 3 * x["x3"] ** 2) ** 0.5 / x["x4"]


def yielding_shaft(black_box=False):
    """Four laws, and a surface that bends both ways. Its probability is 6.91774e-4."""
    variables = {
        "x1": jc.LogNormal(300.0, 30.0),
        "x2": jc.Gumbel(700.0, 140.0),
        "x3": jc.Weibull.from_shape_scale(4.0, 350.0),
        "x4": jc.Uniform(5.0, 7.0),
    }
    g = jc.BlackBox(_shaft_margin) if black_box else _shaft_margin
    return jc.LimitState(jc.Inputs(variables), g)

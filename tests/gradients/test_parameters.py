import numpy as np
from scipy import stats

import jaxceis as jc


def test_a_singular_correlation_is_no_parameter():
    inputs = jc.Inputs({"u": jc.Normal(np.zeros(2), 1.0)}, correlation=np.ones((2, 2)))
    problem = jc.LimitState(inputs, lambda x: 6 - x["u"].sum())
    table = jc.sensitivity(problem, key=0, samples=4096)
    assert not any(name.startswith("correlation") for name in table)
    row = table["u.mean[0]"]
    assert abs(row.derivative - stats.norm.pdf(3) / 2) < 3 * row.derivative_error

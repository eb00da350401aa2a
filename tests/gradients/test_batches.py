import jax
import numpy as np
from helpers import normals

import jaxceis as jc
from jaxceis._gradients import log_probability as module


def test_log_probability_does_not_depend_on_the_batch_size(monkeypatch):
    rng = np.random.default_rng(0)
    proposal = jc.Gaussian().fit(rng.normal(1.5, 1.0, (200, 3)), np.ones(200), rng)

    def log_p(limit):
        problem = jc.LimitState(normals(3), lambda x: limit - x["u"].sum())
        return jc.log_probability(problem, proposal, key=0, samples=500)

    found = []
    for size in (64, 512):
        monkeypatch.setattr(module, "batch_size", lambda *_, size=size: size)
        found.append(jax.jit(jax.value_and_grad(log_p))(4.0))
    np.testing.assert_allclose(found[0], found[1], rtol=1e-4)

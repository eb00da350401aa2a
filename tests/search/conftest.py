import numpy as np
import pytest
from helpers import normals

import jaxceis as jc
from jaxceis._numerics.random import Streams
from jaxceis._problems.realisation import Guide
from jaxceis._run.goal import Goal
from jaxceis._run.session import Session


class FormulaSession(Session):
    """A session whose guide is a NumPy formula of rows of u, so that nothing is compiled."""

    def __init__(self, dimension, margin=None, log_factor=None, key=0):
        problem = jc.LimitState(normals(dimension), jc.BlackBox(len))
        super().__init__(problem, Streams(key), Goal(0.05, None, 10**7))
        self.margin = margin or (lambda u: -np.ones(len(u)))
        self.log_factor = log_factor or (lambda u: np.zeros(len(u)))
        self.traits = self.traits._replace(
            has_margin=margin is not None, has_factor=log_factor is not None, bounded=not log_factor
        )

    def guide(self, u, log_ratio=None, parts=None):
        self.spend(len(u))
        return Guide(self.margin(u).astype(float), self.log_factor(u))


@pytest.fixture
def session_of():
    return FormulaSession

import os

import jax
import pytest
import shapes

# The suite's time is nearly all compiling, and it times nothing.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)


def pytest_configure(config):
    shapes.install()
    # In pyproject.toml, this filter would import jaxceis before the shapes can be checked.
    config.addinivalue_line("filterwarnings", "error::jaxceis.ReliabilityWarning")


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield

"""Benchmark problems, written with the public API alone so that they read as recipes."""

from .deterioration import deteriorating_component, deteriorating_parallel, deteriorating_series
from .dynamics import oscillator, ten_drifts, ten_storey, two_storey
from .nonlinear import bouc_wen, duffing, five_storey
from .static import exponential_sum, hyperplane, noisy_limit_state
from .updating import chloride_ingress, monitored_oscillator, parabola, truss

__all__ = [
    "bouc_wen",
    "chloride_ingress",
    "deteriorating_component",
    "deteriorating_parallel",
    "deteriorating_series",
    "duffing",
    "exponential_sum",
    "five_storey",
    "hyperplane",
    "monitored_oscillator",
    "noisy_limit_state",
    "oscillator",
    "parabola",
    "ten_drifts",
    "ten_storey",
    "truss",
    "two_storey",
]

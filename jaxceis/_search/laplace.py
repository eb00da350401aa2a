"""The Gaussian that stands for the failure region about one design point."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._proposals.gaussian import Component
from .._run.session import Session
from . import settings
from .descent import Probe, Summit, Walk

# Bounds within which the moments of a cut-off normal can be computed.
_EDGES = (-8, 1e3)
_LEAST_VARIANCE = 1e-6
_LEAST_STIFFNESS = 1e-9
_NUDGE = 1e-6  # gives a direction to a design point at the origin


class DesignPoint(NamedTuple):
    """A most probable failing point, and its region."""

    probe: Probe
    part: int
    component: Component
    log_mass: float
    uncut: Component  #: Laplace's Gaussian, before a margin or a step reshapes it


class _Region(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    log_mass: float


def design_point(session: Session, end: Summit, part: int, probes: int) -> Walk[DesignPoint]:
    """Laplace's Gaussian at the end of a descent, cut off by the margin if that is near."""
    here = end.probe
    hessian = np.eye(session.dimension)
    if session.traits.has_factor:
        hessian += yield from _factor_curvature(session, end, probes)
    curvatures, axes = np.linalg.eigh(hessian)
    curvatures = np.maximum(curvatures, settings.LEAST_CURVATURE)
    log_mass = -here.cost - 0.5 * np.log(curvatures).sum()
    region = _Region(here.u, axes / curvatures @ axes.T, log_mass)
    uncut = Component.of(here.u, region.covariance, settings.AXIS_TOLERANCE)
    if here.d_margin @ (region.covariance @ here.d_margin) > 0:
        region = _cut_by_margin(region, here)
    elif session.traits.bounded and np.linalg.norm(here.u) > 1:
        region = yield from _with_tail_behind_step(region, here)
    component = Component.of(region.mean, region.covariance, settings.AXIS_TOLERANCE)
    return DesignPoint(here, part, component, region.log_mass, uncut)


def _cut_by_margin(region: _Region, here: Probe) -> _Region:
    """The free Gaussian would be centred `pull` deviations outside; keep its failing tail."""
    pushed = region.covariance @ here.d_margin
    spread = np.sqrt(here.d_margin @ pushed)
    inside = max(-here.margin / spread, 0.0)
    pull = max(-here.gradient @ pushed / spread, 0.0) if inside < 1 else 0.0
    edge = np.clip(pull - inside, *_EDGES)
    pull = min(pull, _EDGES[1])
    hazard = np.sqrt(2 / np.pi) / special.erfcx(edge / np.sqrt(2))
    variance = settings.TAIL_WIDENING * (1 - hazard * (hazard - edge))
    variance = np.clip(variance, _LEAST_VARIANCE, 1)
    return _Region(
        region.mean - pushed / spread * (hazard - pull),
        region.covariance - (1 - variance) * np.outer(pushed, pushed) / spread**2,
        region.log_mass + (pull**2 / 2 + special.log_ndtr(-edge)),
    )


def _with_tail_behind_step(region: _Region, here: Probe) -> Walk[_Region]:
    """A probability that rises like a step has a sharp mode, and behind it the prior's tail."""
    radius = float(np.linalg.norm(here.u))
    outward = here.u / radius
    tail = min(settings.STEP_TAIL / radius, settings.WIDEST_STEP_TAIL)
    width = np.sqrt(outward @ region.covariance @ outward)
    if width >= tail:
        return region
    [behind] = yield (here.u + 2 * tail * outward)[None]
    if not behind.log_factor > here.log_factor - settings.STEP_FLATNESS:
        return region
    return _Region(
        region.mean + settings.STEP_SHIFT * (tail - width) * outward,
        region.covariance + (tail**2 - width**2) * np.outer(outward, outward),
        region.log_mass + np.log(tail / width),
    )


def new_directions(basis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Orthonormal rows that extend those of `basis` to span `wanted` too."""
    rows = np.vstack([basis, wanted])[: basis.shape[1]]
    return np.linalg.qr(rows.T)[0].T[len(basis) :]


def _factor_curvature(session: Session, end: Summit, probes: int) -> Walk[np.ndarray]:
    """Minus the Hessian of the log-factor, from gradients along a block Krylov basis.

    That basis finds the strongest curvatures first. Directions outside it keep the prior's.
    """
    here = end.probe
    d = session.dimension
    basis = np.empty((0, d))
    products = np.empty((0, d))
    wanted = session.generator.standard_normal((d if probes >= d else settings.PROBE_BLOCK, d))
    wanted[0] = here.u + _NUDGE * wanted[0]
    while len(basis) < min(probes, d):
        jitter = settings.PROBE_JITTER * session.generator.standard_normal(wanted.shape)
        fresh = new_directions(basis, wanted + jitter)
        stiffness = (fresh * np.linalg.solve(end.inverse_hessian, fresh.T).T).sum(1)
        widths = np.maximum(stiffness, _LEAST_STIFFNESS) ** -0.5
        steps = np.minimum(settings.PROBE_STEP, widths)[:, None]
        near = yield here.u + steps * fresh
        changes = np.array([here.d_log_factor - there.d_log_factor for there in near])
        changes[[not np.isfinite(there.log_factor) for there in near]] = 0
        wanted = changes / steps
        basis = np.vstack([basis, fresh])
        products = np.vstack([products, wanted])
    inner = products @ basis.T
    within = basis.T @ (inner + inner.T) @ basis / 2
    if np.abs(inner).max() >= 1:  # strong curvature that is only partly seen can turn indefinite
        return within
    across = basis.T @ (products - inner @ basis)
    return within + (across + across.T)

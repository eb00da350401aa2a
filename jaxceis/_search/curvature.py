"""Wide Gaussians about the design points at which the failure surface bends toward the origin.

Such a surface holds mass beside its design point and in front of its tangent plane, where the
point's own thin Gaussian never looks. In many dimensions a fit to samples cannot find that, but
gradients can.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from .._proposals.gaussian import Component, GaussianProposal
from .._proposals.low_rank import composed, unit
from .._run.session import Session
from . import settings
from .descent import Probe, Walk, walk_together
from .design_points import DesignPoint, by_mass
from .laplace import new_directions

_BELOW_POLE = 1 - 1e-9  # the saddlepoint equation has a pole at one over the largest curvature


class Bend(NamedTuple):
    component: Component
    gain: float  #: the mass beyond that of the tangent plane, as a multiple of it


def with_bends(
    session: Session, points: list[DesignPoint], mixture: GaussianProposal
) -> GaussianProposal:
    """The mixture, with defensive Gaussians whose shares are the mass that it may be missing."""
    if session.dimension <= settings.FULL_FIT_DIMENSIONS:
        return mixture
    heaviest = by_mass(points)[: settings.BENT_POINTS + session.traits.parts]
    masses = special.softmax([point.log_mass for point in heaviest])
    heaviest = heaviest[: int((masses > settings.BENT_POINT_SHARE).sum())]
    walks = [(point.cell.confine(bend_at(session, point)), point.part) for point in heaviest]
    bends = walk_together(session, walks)
    components = [
        point.cell.embed(bend.component) for point, bend in zip(heaviest, bends) if bend is not None
    ]
    if not components:
        return mixture
    missing = np.array([mass * bend.gain for bend, mass in zip(bends, masses) if bend is not None])
    most = settings.MOST_BEND_SHARE / (1 + mixture.defensive)
    share = min(missing.sum() / (1 + missing.sum()), most)
    return GaussianProposal.of(
        mixture.components + components,
        np.append((1 - share) * mixture.weights, share * missing / missing.sum()),
        mixture.defensive + len(components),
    )


def bend_at(session: Session, point: DesignPoint) -> Walk[Bend | None]:
    """The saddlepoint Gaussian of the paraboloid at a design point, unless that is nearly flat.

    It works in coordinates in which the point's Gaussian, before any margin cuts it, is standard.
    """
    here = point.probe
    if session.traits.has_margin:
        frame = point.region.uncut
        pull = frame.stretch(here.gradient)
    else:  # a probability that rises like a step has a surface too
        frame = Component.round(here.u)
        pull = here.u
        thickness = np.linalg.norm(point.region.uncut.stretch(unit(pull)))
        if not session.traits.bounded or thickness > settings.SURFACE_THICKNESS:
            return None

    def normal(probe: Probe) -> np.ndarray:
        slope = -probe.d_margin if session.traits.has_margin else probe.d_log_factor
        return unit(frame.stretch(slope))

    outward = normal(here)
    beta = pull @ outward
    if beta < settings.LEAST_BENT_BETA:
        return None
    basis, turns = yield from _turns_of_normal(session.generator, frame, normal, outward, beta)
    inner = turns[1:] @ basis[1:].T
    curvatures, axes = np.linalg.eigh(inner + inner.T)
    # Directions outside the basis are taken to bend as the flattest within it.
    outside = np.full(session.dimension - len(basis), curvatures[np.abs(curvatures).argmin()])
    curvatures = np.append(curvatures, outside).clip(0) / 2
    if beta * curvatures.sum() < settings.LEAST_BEND:
        return None
    tilt = saddlepoint(beta, curvatures)
    variances = 1 / (1 - tilt * curvatures)
    widened = 1 + settings.BEND_WIDENING * (variances[: len(axes)] - 1)
    shape = Component(
        np.zeros(session.dimension),
        np.column_stack([outward, basis[1:].T @ axes]),
        np.sqrt(np.append(1.0, widened)),
        np.sqrt(variances[-1]),
    )
    mean = here.u + (tilt - beta) * frame.stretch(outward)
    log_gain = (tilt - beta) ** 2 / 2 + np.log(variances).sum() / 2
    gain = np.expm1(min(log_gain, settings.MOST_BEND_GAIN))
    return Bend(composed(mean, frame, shape, settings.AXIS_TOLERANCE), gain)


def _turns_of_normal(
    generator: np.random.Generator,
    frame: Component,
    normal: Callable[[Probe], np.ndarray],
    outward: np.ndarray,
    beta: float,
) -> Walk[tuple[np.ndarray, np.ndarray]]:
    """Orthonormal directions, `outward` first, and how the normal turns along each.

    Random blocks alternate with the directions in which they turned it, while any are new.
    """
    d = len(outward)
    block = settings.PROBE_BLOCK
    basis = outward[None]
    turns = np.zeros((1, d))
    faint, later_faint = settings.FAINT_TURNS
    while len(basis) < min(settings.MOST_BEND_PROBES, d):
        is_random = len(basis) % (2 * block) == 1
        wanted = generator.standard_normal((block, d)) if is_random else turns[-block:]
        fresh = new_directions(basis, wanted)
        probes = yield frame.mean + settings.BEND_STEP * frame.stretch(fresh)
        normals = np.array([normal(probe) for probe in probes])
        turned = (normals - np.outer(normals @ outward, outward)) / settings.BEND_STEP
        basis = np.vstack([basis, fresh])
        turns = np.vstack([turns, turned])
        unseen = np.linalg.norm(turned - turned @ basis.T @ basis)
        if is_random and unseen < faint / (beta * np.sqrt(d)):
            break
        faint = later_faint
    return basis, turns


def saddlepoint(beta: float, curvatures: np.ndarray) -> float:
    """The tilt t at which t + sum(k / (2 - 2 t k)) = beta, for curvatures k toward the origin."""
    return scipy.optimize.brentq(
        lambda tilt: tilt + (curvatures / (1 - tilt * curvatures)).sum() / 2 - beta,
        -curvatures.sum(),
        min(beta, _BELOW_POLE / curvatures.max()),
    )

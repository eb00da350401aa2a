"""Wide Gaussians about the peaks at which the failure surface bends toward the origin.

Such a surface holds mass beside its peak and in front of its tangent plane, where the peak's own
thin Gaussian never looks. In many dimensions a fit to samples cannot find that, but gradients can.
"""

import numpy as np
from scipy import optimize, special

from .._proposals.adaptation import FULL_FITS, unit
from .._proposals.gaussian import Component, GaussianProposal
from .._run.session import Session
from .descent import Probe, Walk, walk_together
from .design_points import Peak, Peaks

_STEP = 1.5  # long enough to feel a bend that is flat at the peak itself
_MOST_PROBES = 33
_MOST_SHARE = 0.6


def skirted(peaks: Peaks, mixture: GaussianProposal) -> GaussianProposal:
    """The mixture, with defensive skirts whose shares are the mass that it may be missing."""
    session = peaks.session
    if session.dimension <= FULL_FITS:
        return mixture
    heaviest = sorted(peaks.found, key=lambda peak: -peak.log_mass)[: 12 + session.traits.parts]
    masses = special.softmax([peak.log_mass for peak in heaviest])
    walks = [(_skirt(session, p), p.part) for p, mass in zip(heaviest, masses) if mass > 1e-3]
    found = [(s[0], m * s[1]) for s, m in zip(walk_together(session, walks), masses) if s]
    if not found:
        return mixture
    missing = np.array([mass for _, mass in found])
    share = min(missing.sum() / (1 + missing.sum()), _MOST_SHARE / (1 + mixture.defensive))
    return GaussianProposal.of(
        mixture.components + [component for component, _ in found],
        np.append((1 - share) * mixture.weights, share * missing / missing.sum()),
        mixture.defensive + len(found),
    )


def _skirt(session: Session, peak: Peak) -> Walk:
    """The saddlepoint Gaussian of the paraboloid at a peak, and its mass beyond the plane's.

    It works in coordinates in which the peak, before any margin cuts it, is a standard normal.
    """
    here, d = peak.probe, session.dimension
    if session.traits.has_margin:
        frame, pull = peak.uncut, peak.uncut.stretch(here.gradient)
    else:  # a probability that rises like a step has a surface too
        frame, pull = Component.round(here.u), here.u
        if not session.traits.bounded or np.linalg.norm(peak.uncut.stretch(unit(pull))) > 0.5:
            return None

    def normal(probe: Probe) -> np.ndarray:
        slope = -probe.d_margin if session.traits.has_margin else probe.d_log_factor
        return unit(frame.stretch(slope))

    out = normal(here)
    if (beta := pull @ out) < 1:
        return None
    basis, turns = out[None], np.zeros((1, d))
    while len(basis) < min(_MOST_PROBES, d):
        # Random directions, and then those in which they turned the normal, while any are new.
        if random := len(basis) % 8 == 1:
            wanted = session.generator.standard_normal((4, d))
        fresh = np.linalg.qr(np.vstack([basis, wanted])[:d].T)[0].T[len(basis) :]
        near = np.array([normal(p) for p in (yield here.u + _STEP * frame.stretch(fresh))])
        wanted = (near - np.outer(near @ out, out)) / _STEP
        basis, turns = np.vstack([basis, fresh]), np.vstack([turns, wanted])
        # A short step along a quartic bend hardly turns it, so the first faint sign is followed.
        faint = (0.002 if len(basis) == 5 else 0.2) / (beta * np.sqrt(d))
        if random and np.linalg.norm(wanted - wanted @ basis.T @ basis) < faint:
            break
    inner = turns[1:] @ basis[1:].T
    bends, axes = np.linalg.eigh(inner + inner.T)
    # Directions outside the basis are taken to bend as the flattest within it.
    bends = np.append(bends, np.full(d - len(basis), bends[np.abs(bends).argmin()])).clip(0) / 2
    if beta * bends.sum() < 0.2:
        return None
    tilt = optimize.brentq(
        lambda t: t + (bends / (1 - t * bends)).sum() / 2 - beta,
        -bends.sum(),
        min(beta, (1 - 1e-9) / bends.max()),
    )
    variances, axes = 1 / (1 - tilt * bends), basis[1:].T @ axes
    covariance = np.eye(d) + (variances[-1] - 1) * (np.eye(d) - basis.T @ basis)
    covariance += axes * 1.3 * (variances[: len(axes.T)] - 1) @ axes.T
    mean = here.u + (tilt - beta) * frame.stretch(out)
    gain = np.expm1(min((tilt - beta) ** 2 / 2 + np.log(variances).sum() / 2, 10))
    return Component.of(mean, frame.stretch(frame.stretch(covariance).T), 0.02), gain

"""Refitting a Gaussian mixture to few points in many dimensions, and defending it."""

import numpy as np

from .._numerics.tally import effective_size
from .families import Cloud, Weights, moments, responsibilities
from .gaussian import Component, GaussianProposal

FULL_FITS = 6  # dimensions in which a few hundred points support a whole covariance
_PULL = 4.0  # how many points the shape before the fit counts for


def _refitted(component: Component, u: Cloud, weights: Weights) -> Component:
    """The weighted fit, drawn toward `component` as far as the points leave it in doubt."""
    size, d = effective_size(weights), len(component.mean)
    shift, scatter = moments(component.stretch(u - component.mean, -1), weights)
    scatter *= size / (size - 1)
    if d <= FULL_FITS:
        pull = _PULL + 2 * d
        shift, shape = component.stretch(shift), (size * scatter + pull * np.eye(d)) / (size + pull)
    else:
        shift = _denoised_shift(component, shift, scatter, size)
        radial = component.stretch(component.mean + shift)
        shape = _denoised_shape(scatter, radial, size, weights.max() / weights.sum())
    covariance = component.stretch(component.stretch(shape).T)
    return Component.of(component.mean + shift, covariance, 0.05 * (d > FULL_FITS))


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(np.linalg.norm(vector), 1e-300)


def _denoised_shift(
    component: Component, white: np.ndarray, scatter: np.ndarray, size: float
) -> np.ndarray:
    """Noise in d means from n points multiplies the weights' variance by exp(d / n).

    So only the radial part of a shift and the coordinates that stand out are taken whole. The
    rest is shrunk as James and Stein do.
    """
    noise, radial = np.diag(scatter) / size, unit(component.stretch(component.mean))
    rest = white - radial * (radial @ white)
    rest = np.where(rest**2 > (2 * np.log(len(rest)) + 2) * noise, 0, rest)
    return component.stretch(white - rest * min(1.0, noise.sum() / max(rest @ rest, 1e-300)))


def _denoised_shape(
    scatter: np.ndarray, radial: np.ndarray, size: float, heaviest: float
) -> np.ndarray:
    """A radial variance, one for all other directions, and eigenvalues beyond sampling noise."""
    d, radial = len(scatter), unit(radial)
    along = radial @ scatter @ radial
    across = (size * (np.trace(scatter) - along) + _PULL) / (size * (d - 1) + _PULL)
    along = (size * along + _PULL) / (size + _PULL)
    simple = Component(0 * radial, radial[:, None], np.sqrt([along]), np.sqrt(across))
    values, axes = np.linalg.eigh(simple.stretch(simple.stretch(scatter, -1).T, -1))
    band = 1.2 * np.sqrt(d / size)  # Marchenko and Pastur's; one heavy point makes a spike too
    real = (values > (1 + band) ** 2 + heaviest * d) | ((values < (1 - band) ** 2) & (band < 0.8))
    values = np.where(values > 1, values - d / size, values / max(1 - d / size, 0.5))
    values = np.where(real, (size * values + _PULL) / (size + _PULL), 1)
    return simple.stretch(simple.stretch(axes * values @ axes.T).T)


def refit(
    mixture: GaussianProposal, anchors: list[Component], u: Cloud, weights: Weights
) -> GaussianProposal:
    """A few steps of weighted expectation-maximisation that lose no component.

    In many dimensions, each fit is measured from the component's anchor, its first shape, so
    that noise does not pile up from fit to fit.
    """
    keep = weights > 1e-5 * weights.max()
    u, weights, components = u[keep], weights[keep] / weights.sum(), mixture.components
    bases = anchors + components[len(anchors) :] if u.shape[1] > FULL_FITS else components
    for _ in range(1 if len(components) == 1 else 4 if u.shape[1] <= 30 else 2):
        members = responsibilities(mixture, u, weights)
        near = members > 1e-4 * members.max(0)
        fitted = [
            _refitted(base, u[n], w[n]) if effective_size(w[n]) >= 3 else component
            for base, component, w, n in zip(bases, components, members.T, near.T)
        ]
        mixture = GaussianProposal.of(fitted, members.sum(0) + 0.01 / len(components))
    return mixture


def with_component(mixture: GaussianProposal, u: np.ndarray) -> GaussianProposal:
    """One more component at u, shaped like the nearest."""
    component = mixture.components[int(mixture.log_components(u).argmax())]._replace(mean=u)
    weights = np.append(mixture.weights, 1 / (1 + len(mixture.weights)))
    return GaussianProposal.of([*mixture.components, component], weights)


def broadened(component: Component) -> Component:
    factor = 1 + min(0.6, 1.2 / np.sqrt(len(component.mean)))

    def widen(scale: np.ndarray | float) -> np.ndarray:
        return np.maximum(factor * scale, np.minimum(2.5 * scale, 1.0))

    return component._replace(scales=widen(component.scales), rest=float(widen(component.rest)))


def merged(mixture: GaussianProposal) -> GaussianProposal:
    """One Gaussian with the mixture's moments, which spans the bends of a curved ridge."""
    mean, between = moments(mixture.means, mixture.weights)
    shapes = [component.stretch(np.eye(len(mean)), 2) for component in mixture.components]
    return GaussianProposal.of(
        [Component.of(mean, between + np.tensordot(mixture.weights, shapes, 1))]
    )


def undefended(mixture: GaussianProposal) -> GaussianProposal:
    if not mixture.defensive:
        return mixture
    return GaussianProposal.of(
        mixture.components[: mixture.aimed], mixture.weights[: mixture.aimed]
    )


def with_guards(
    mixture: GaussianProposal, source: GaussianProposal, least: float = 0.0
) -> GaussianProposal:
    """The mixture, and those defensive components of `source` whose share is over `least`."""
    guards = source.aimed + np.flatnonzero(source.weights[source.aimed :] > least)
    if not len(guards):
        return mixture
    shares = source.weights[guards]
    return GaussianProposal.of(
        mixture.components + [source.components[k] for k in guards],
        np.append((1 - shares.sum()) * mixture.weights, shares),
        mixture.defensive + len(guards),
    )


def defended(
    mixture: GaussianProposal, peaks: GaussianProposal | None, share: float
) -> GaussianProposal:
    """The mixture, with `share` of the samples set aside for where it may be too thin.

    That goes to broader copies of it, to the peaks that the search found whatever the fit has
    made of them, and to one wide Gaussian at the origin, which bounds every weight. Defensive
    components of the peaks keep their own shares.
    """
    peaks, mixture = peaks or mixture, undefended(mixture)
    groups = [(0.5, mixture), (0.2, undefended(peaks))]
    if mixture.dimension <= 12:
        groups = [(0.3, mixture), (0.15, undefended(peaks)), (0.25, merged(mixture))]
    components, weights = mixture.components, [(1 - share) * mixture.weights]
    for part, group in groups:
        components += map(broadened, group.components)
        weights.append(share * part * np.sqrt(group.weights) / np.sqrt(group.weights).sum())
    reach = mixture.weights @ (mixture.means**2).sum(1)
    components.append(
        Component.round(0 * mixture.means[0], np.sqrt(1 + (2 + reach) / mixture.dimension))
    )
    weights.append([0.3 * share])
    guarded = GaussianProposal.of(
        components, np.concatenate(weights), len(components) - mixture.aimed
    )
    return with_guards(guarded, peaks)

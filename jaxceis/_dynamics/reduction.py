"""Small models of large finite-element structures."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Array, Float

from .._checks import as_array, whole_number
from .._inputs.inputs import Inputs, Values
from .._numerics.arrays import Numbers
from .matrices import modal_damping, rayleigh_damping
from .systems import MOST_DEGREES, Structure

_SQUARE = ("mass", "stiffness", "damping")


class _Parts:
    """A sparse matrix that is a sum of parts, each scaled by one entry of a variable."""

    def __init__(self, name: str, given: Any, inputs: Inputs):
        groups = given if isinstance(given, Mapping) else {None: given}
        self.variables, self.matrices = tuple(groups), []
        for variable, group in groups.items():
            if variable is not None and variable not in inputs.names:
                raise ValueError(
                    f"{name} has a part for {variable!r}, but the inputs are {list(inputs.names)}. "
                    "Use the key None for a part that nothing scales."
                )
            shape = () if variable is None else inputs[variable].shape
            if shape and (not isinstance(group, list | tuple) or len(group) != np.prod(shape)):
                raise ValueError(
                    f"{name}[{variable!r}] must be a list of {np.prod(shape)} matrices, one for "
                    "each entry of that variable."
                )
            self.matrices += [_sparse(name, part) for part in (group if shape else [group])]
        if len(shapes := {matrix.shape for matrix in self.matrices}) != 1:
            raise ValueError(f"The parts of {name} must have one shape; got {shapes}.")
        self.shape = self.matrices[0].shape

    def at(self, x: Values) -> Any:
        scales = np.asarray(_scales(self.variables, x), np.float64)
        return scipy.sparse.csc_array(sum(s * matrix for s, matrix in zip(scales, self.matrices)))


def _sparse(name: str, matrix: Any) -> Any:
    """A sparse matrix. A load is transposed, so that it has a row for each load like an output."""
    matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix, np.float64)
    if matrix.ndim not in (1, 2):
        raise ValueError(
            f"{name} must be a matrix, or a vector with an entry for each degree of freedom; got "
            f"shape {matrix.shape}. np.eye(1, n, i) picks out the i-th of n."
        )
    if matrix.ndim == 1:
        matrix = scipy.sparse.diags_array(matrix) if name in _SQUARE else matrix.reshape(1, -1)
    elif name == "load":
        matrix = matrix.T
    matrix = scipy.sparse.csr_array(matrix, dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinity. Check its assembly.")
    if name in _SQUARE and (
        matrix.shape[0] != matrix.shape[1]
        or abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max()
    ):
        raise ValueError(
            f"{name} must be square and symmetric; got shape {matrix.shape}. If the solver wrote "
            "one triangle, add its transpose and subtract the diagonal."
        )
    return matrix


def _scales(variables: tuple[str | None, ...], x: Values) -> Float[Array, " parts"]:
    return jnp.concatenate([jnp.ones(1) if v is None else jnp.ravel(x[v]) for v in variables])


class _Whole:
    """The unreduced model. It stays on the host, and is compared by identity."""

    def __init__(self, parts: dict[str, _Parts]):
        self.parts, self.size = parts, parts["stiffness"].shape[0]
        for name, part in parts.items():
            if part.shape[1] != self.size:
                raise ValueError(
                    f"{name} does not fit a stiffness of {self.size} degrees of freedom. A load "
                    "has a row, and an output a column, for each."
                )

    def basis(self, x: Values, size: int, spread: Mapping[str, Any] | None) -> np.ndarray:
        """Mass-normalised vectors: low modes, static shapes, and how the parameters move them.

        Without `spread`, all the room goes to modes: the best basis for this one x.
        """
        mass, stiffness = self.parts["mass"].at(x), self.parts["stiffness"].at(x)
        solve = _factorise(stiffness)
        loads = scipy.sparse.vstack(self.parts["load"].matrices).toarray().T
        statics = _principal(_normalised(solve(loads), stiffness), stiffness, max(size // 4, 1))
        room = size - statics.shape[1]
        count = max(room if spread is None else room // 3, 1)
        squares, modes = _modes(mass, stiffness, solve, min(count, self.size - 1))
        kept = _principal(np.hstack([_normalised(modes, stiffness), statics]), stiffness, size)
        if spread is not None:
            # Higher modes answer less to a load, so their changes count for less.
            shapes = _normalised(modes, stiffness) * (squares[0] / squares) ** 0.5
            shapes = np.hstack([shapes, statics])
            changes = [1e-3 * _normalised(solve(mass @ statics), stiffness)]
            for name, factor in (("stiffness", 1.0), ("mass", np.append(squares, 0 * statics[0]))):
                for width, matrix in zip(spread[name], self.parts[name].matrices):
                    changes += [solve(matrix @ shapes) * (width * factor)] if width else []
            extra = np.hstack(changes)
            for _ in range(2):
                extra = extra - kept @ (kept.T @ (stiffness @ extra))
            kept = np.hstack([kept, _principal(extra, stiffness, size - kept.shape[1])])
        flexibility, turn = scipy.linalg.eigh(kept.T @ (mass @ kept), kept.T @ (stiffness @ kept))
        massive = flexibility > 1e-12 * flexibility[-1]
        return (kept @ turn[:, massive] / np.sqrt(flexibility[massive]))[:, ::-1]

    def project(self, basis: np.ndarray) -> dict[str, Array]:
        def small(name: str, matrix: Any) -> np.ndarray:
            return basis.T @ (matrix @ basis) if name in _SQUARE else matrix @ basis

        return {
            name: as_array(name, np.array([small(name, matrix) for matrix in part.matrices]))
            for name, part in self.parts.items()
        }


def _factorise(stiffness: Any) -> Any:
    try:
        factors = scipy.sparse.linalg.splu(
            stiffness, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        pivots = factors.U.diagonal()[factors.perm_c] / stiffness.diagonal()
        if pivots.min() > 1e-12 and stiffness.diagonal().min() > 0:
            return factors.solve
    except RuntimeError:
        pass
    raise ValueError(
        "stiffness is singular or not positive definite. Remove the rows and columns of the "
        "supported degrees of freedom, so that no rigid motion is left."
    )


def _modes(mass: Any, stiffness: Any, solve: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    inverse = scipy.sparse.linalg.LinearOperator(stiffness.shape, solve, dtype=np.float64)
    start = np.random.default_rng(0).standard_normal(stiffness.shape[0])
    squares, modes = scipy.sparse.linalg.eigsh(
        stiffness, count, mass, sigma=0, OPinv=inverse, v0=start, tol=1e-9
    )
    return np.sort(squares), modes[:, np.argsort(squares)]


def _normalised(vectors: np.ndarray, stiffness: Any) -> np.ndarray:
    return vectors / np.sqrt(np.maximum((vectors * (stiffness @ vectors)).sum(0), 1e-300))


def _principal(vectors: np.ndarray, stiffness: Any, most: int) -> np.ndarray:
    """The leading directions of some vectors, orthonormal in strain energy."""
    energies, turn = np.linalg.eigh(vectors.T @ (stiffness @ vectors))
    keep = np.flatnonzero(energies > max(1e-12 * energies[-1], 1e-18))[::-1][:most]
    return vectors @ (turn[:, keep] / np.sqrt(energies[keep]))


class ReducedModel(eqx.Module):
    """A large sparse model, reduced once. Pass it to `FirstPassage` as the system.

    Each of `mass`, `stiffness`, `damping`, `load` and the outputs is a SciPy sparse or dense
    matrix, or a dict of parts: `{"E": [K1, K2], None: K0}` stands for
    x["E"][0] K1 + x["E"][1] K2 + K0. Supported degrees of freedom must have been removed.

    Give a `damping` matrix, or a `damping_ratio` (a number, or the name of an input). The ratio
    holds for every mode, or with `rayleigh=(w1, w2)` at those two frequencies in rad/s.
    `size` is the most vectors in the basis. `estimate` checks the reduction against the whole
    model where the structure fails, and reports `Result.reduction_error`. An `acceleration`
    output needs `ground` to be given; see `Structure`. Calling the model at a whole sample x
    gives a small `Structure`.
    """

    matrices: dict[str, Array]
    damping_ratio: Array | None
    ratio_name: str | None = eqx.field(static=True)
    rayleigh: Array | None
    ground: bool | None = eqx.field(static=True)
    whole: _Whole = eqx.field(static=True, repr=False)

    def __init__(
        self,
        inputs: Inputs,
        *,
        mass: Any,
        stiffness: Any,
        load: Any,
        displacement: Any = None,
        velocity: Any = None,
        acceleration: Any = None,
        damping: Any = None,
        damping_ratio: Numbers | str | None = None,
        rayleigh: Numbers | None = None,
        ground: bool | None = None,
        size: int = 24,
    ):
        if (damping is None) == (damping_ratio is None) or not (
            damping is None or rayleigh is None
        ):
            raise ValueError(
                "Give either a damping matrix, or damping_ratio (with rayleigh or not)."
            )
        if whole_number("size", size, 2) > MOST_DEGREES:
            raise ValueError(f"size must be at most {MOST_DEGREES}; got {size}.")
        if acceleration is not None and ground is None:
            raise ValueError(
                "With an acceleration output, say whether the load is a ground motion: "
                "pass ground=True or ground=False."
            )
        given = {"mass": mass, "stiffness": stiffness, "damping": damping, "load": load}
        given |= {"displacement": displacement, "velocity": velocity, "acceleration": acceleration}
        parts = {n: _Parts(n, value, inputs) for n, value in given.items() if value is not None}
        self.whole, self.ground = _Whole(parts), ground
        named = damping_ratio is None or isinstance(damping_ratio, str)
        self.ratio_name = damping_ratio if named else None
        self.damping_ratio = None if named else as_array("damping_ratio", damping_ratio)
        self.rayleigh = None if rayleigh is None else as_array("rayleigh", rayleigh)
        marginals = Inputs(inputs.variables)
        median, high = (marginals.from_normal(np.full(inputs.dimension, u)) for u in (0.0, 2.0))
        spread = {}
        for name in ("mass", "stiffness"):
            at = [np.asarray(_scales(parts[name].variables, x), float) for x in (median, high)]
            spread[name] = np.maximum(at[1] - at[0], 0.02 * np.abs(at[0]))
        self.matrices = self.whole.project(self.whole.basis(median, int(size), spread))

    @property
    def size(self) -> int:
        return self.matrices["stiffness"].shape[-1]

    def __call__(self, x: Values) -> "ReducedStructure":
        """The small structure at one sample."""
        needed = [self.ratio_name, *(v for p in self.whole.parts.values() for v in p.variables)]
        if missing := [name for name in needed if name is not None and name not in x]:
            raise ValueError(f"The model needs x[{missing[0]!r}]; got only {list(x)}.")
        m = {
            name: (_scales(self.whole.parts[name].variables, x)[:, None, None] * parts).sum(0)
            for name, parts in self.matrices.items()
        }
        ratio = self.damping_ratio if self.ratio_name is None else x[self.ratio_name]
        if self.rayleigh is not None:
            m["damping"] = rayleigh_damping(m["mass"], m["stiffness"], ratio, self.rayleigh)
        elif ratio is not None:
            m["damping"] = modal_damping(m["mass"], m["stiffness"], ratio)
        return ReducedStructure(self, x, **m | {"load": m["load"].T})


class ReducedStructure(Structure):
    """A `Structure` that remembers the model and the sample it came from."""

    model: ReducedModel
    sample: Values

    def __init__(self, model: ReducedModel, sample: Values, **matrices: Any):
        super().__init__(**matrices, ground=model.ground)
        self.model, self.sample = model, sample

    def reference(self) -> Structure:
        """The same sample on a larger basis of its own exact modes and static shapes."""
        whole = self.model.whole
        size = min(self.size + max(self.size // 2, 10), MOST_DEGREES)
        matrices = whole.project(whole.basis(self.sample, size, None))
        return eqx.tree_at(lambda model: model.matrices, self.model, matrices)(self.sample)

"""Matrices from the model in OpenSeesPy's domain."""

import re
from collections.abc import Iterator
from types import ModuleType

import numpy as np
from scipy.sparse import csr_array

from ._entries import symmetrised, unsymmetric_pair
from ._freedoms import STRIDE, Freedoms, label
from ._model import Model

#: Before this release a matrix comes out whole only as a dense list, at 50 bytes an entry.
_SPARSE_SINCE = (3, 8)
_MOST_DENSE_EQUATIONS = 6000  # about 2 GB
#: The tag of the load pattern and time series that probe constraints: unlikely to be taken.
_PROBE_TAG = 2_000_000_011
#: Far above any load already applied, which is subtracted; a power of two divides out exactly.
_PROBE_FORCE = 2.0**60
_WHY_ABSENT = (
    "Directions are numbered as in the OpenSees model: in a plane frame, 3 is the rotation."
)

#: For one displacement, the weight of each equation in it.
Row = dict[int, float]


def from_opensees(ops: ModuleType) -> Model:
    """The model now in the domain of `ops`, the module `openseespy.opensees`.

    The stiffness is the present tangent, so it includes P-Delta from loads already applied.
    Rigid diaphragms, rigid links and `equalDOF` are resolved, and `dof` works for their nodes too.
    Directions are OpenSees's own, so in a plane frame 3 is the rotation.

    The model and its displacements are left as they are, but the analysis is wiped: define it
    again before the next `analyze`. If the model has constraints, also open a new `pattern` before
    the next `load`. Before OpenSeesPy 3.8, the limit is 6,000 equations.
    """
    if not ops.getNodeTags():
        raise ValueError("The OpenSees domain has no nodes. Build the model first.")
    _require_simple_constraints(ops)
    try:
        freedoms = _freedoms(ops)
        size = len(freedoms.translations)
        mass = _matrix(ops, "mass", size)
        stiffness = _matrix(ops, "stiffness", size)
    finally:
        ops.wipeAnalysis()
    return Model(mass, stiffness, freedoms)


def _require_simple_constraints(ops: ModuleType) -> None:
    """OpenSees's transformation of constraints is silently wrong in these two cases."""
    constrained = set(ops.getConstrainedNodes())
    chained = constrained.intersection(ops.getRetainedNodes())
    if chained:
        raise ValueError(
            f"Node {min(chained)} is retained in one constraint and constrained in another, which "
            "OpenSees resolves wrongly. Tie each node directly to one that is not constrained."
        )
    for node in sorted(constrained):
        if len(ops.getRetainedNodes(node)) > 1:
            raise _constrained_twice(node)


def _constrained_twice(node: int) -> ValueError:
    return ValueError(
        f"Node {node} has two constraints, and OpenSees ignores the second. Merge them into one."
    )


def _start_analysis(ops: ModuleType) -> None:
    """Other handlers drop diaphragms, or put their penalty in the mass."""
    ops.wipeAnalysis()
    ops.constraints("Transformation")
    ops.numberer("Plain")
    ops.algorithm("Linear")


def _freedoms(ops: ModuleType) -> Freedoms:
    _start_analysis(ops)
    ops.system("UmfPack")
    ops.integrator("LoadControl", 0.0)
    ops.analysis("Static")
    ops.initialize()
    equations = {node: ops.nodeDOFs(node) for node in ops.getNodeTags()}
    size = 1 + max(max(numbers) for numbers in equations.values())
    if size == 0:
        raise ValueError("Every degree of freedom of the OpenSees model is fixed.")
    tied = {node: equations.pop(node) for node in set(ops.getConstrainedNodes())}
    rows: dict[int, Row] = {}
    owners = np.zeros(size, np.int64)  # the label of the displacement that each equation is
    for node, numbers in equations.items():
        for direction, number in enumerate(numbers, start=1):
            rows[int(label(node, direction))] = {number: 1.0} if number >= 0 else {}
            if number >= 0:
                owners[number] = label(node, direction)
    for which, row in _probe_constraints(ops, tied):
        rows[which] = row
        node, direction = divmod(which, STRIDE)
        own = [number for number in row if owners[number] == 0]
        if own and direction in ops.getConstrainedDOFs(node):
            raise _constrained_twice(node)
        owners[own] = which
    dimensions = np.array([len(ops.nodeCoord(int(node))) for node in owners // STRIDE])
    translations = np.where(owners % STRIDE <= dimensions, owners % STRIDE, 0)
    labels = sorted(rows)
    return Freedoms(
        np.array(labels), _stack([rows[which] for which in labels], size), translations, _WHY_ABSENT
    )


def _stack(rows: list[Row], size: int) -> csr_array:
    weights = [weight for row in rows for weight in row.values()]
    numbers = [number for row in rows for number in row]
    starts = np.cumsum([0, *map(len, rows)])
    return csr_array((weights, numbers, starts), shape=(len(rows), size))


def _probe_constraints(ops: ModuleType, tied: dict[int, list[int]]) -> Iterator[tuple[int, Row]]:
    """The rows of constrained nodes, which OpenSees does not report.

    By virtual work, a displacement's row is the load vector of a unit force there. Nodes with
    different retained nodes share no equation, so one probe serves one node of each.
    """
    if not tied:
        return
    families: dict[int, list[int]] = {}
    for node in sorted(tied):
        families.setdefault(ops.getRetainedNodes(node)[0], []).append(node)
    counts = {node: len(ops.nodeDisp(node)) for node in tied}
    unloaded = _load_vector(ops, {})
    for turn in range(max(map(len, families.values()))):
        nodes = [family[turn] for family in families.values() if turn < len(family)]
        for axis in range(max(counts[node] for node in nodes)):
            forces = {node: np.eye(counts[node])[axis] for node in nodes if axis < counts[node]}
            weights = (_load_vector(ops, forces) - unloaded) / _PROBE_FORCE
            for node in forces:
                row = {n: float(weights[n]) for n in tied[node] if n >= 0 and weights[n] != 0}
                yield int(label(node, axis + 1)), row


def _load_vector(ops: ModuleType, forces: dict[int, np.ndarray]) -> np.ndarray:
    ops.timeSeries("Constant", _PROBE_TAG)
    ops.pattern("Plain", _PROBE_TAG, _PROBE_TAG)
    try:
        for node, force in forces.items():
            ops.load(node, *(_PROBE_FORCE * force).tolist())
        ops.initialize()
        ops.reactions()
        return np.array(ops.printB("-ret"))
    finally:
        ops.remove("loadPattern", _PROBE_TAG)
        ops.remove("timeSeries", _PROBE_TAG)
        ops.initialize()


class _Capture:
    """A solver for OpenSees that keeps the matrix and moves nothing."""

    matrix: csr_array

    def solve(self, **system: memoryview) -> int:
        values = np.frombuffer(system["values"], np.float64)
        indices = np.frombuffer(system["indices"], np.int32)
        starts = np.frombuffer(system["index_ptr"], np.int32)
        size = len(starts) - 1
        self.matrix = csr_array((values, indices, starts), shape=(size, size), copy=True)
        np.frombuffer(system["x"], np.float64)[:] = 0.0
        return 0


def _matrix(ops: ModuleType, name: str, size: int) -> csr_array:
    release = tuple(int(number) for number in re.findall(r"\d+", ops.version()))
    sparse = release >= _SPARSE_SINCE
    if not sparse and size > _MOST_DENSE_EQUATIONS:
        raise ValueError(
            f"The model has {size:,} equations, and OpenSeesPy {ops.version()} gives only dense "
            f"matrices, so the limit is {_MOST_DENSE_EQUATIONS:,}. Install OpenSeesPy 3.8 or newer."
        )
    _start_analysis(ops)
    capture = _Capture()
    if sparse:
        ops.system("PythonSparse", {"solver": capture, "scheme": "CSR"})
    else:
        ops.system("FullGeneral")
    factors = {"mass": (1.0, 0.0, 0.0), "stiffness": (0.0, 0.0, 1.0)}[name]
    ops.integrator("GimmeMCK", *factors)
    ops.analysis("Transient")
    ops.initialize()
    if sparse:
        ops.analyze(1, 0.0)
        matrix = capture.matrix
    else:
        matrix = csr_array(np.reshape(ops.printA("-ret"), (size, size)))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"OpenSees's {name} holds NaN or infinity. Check its elements.")
    if unsymmetric_pair(matrix) is not None:
        raise ValueError(
            f"OpenSees's {name} is not symmetric. Export the model before it is loaded, or use "
            "elements with a symmetric tangent."
        )
    return symmetrised(matrix)

"""What a traced program costs and what it depends on, read without running it."""

import math

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

#: A `while` loop does not show how often it turns. An iteration to convergence takes about so many.
_ASSUMED_TURNS = 30
_FACTORISATIONS = ("cholesky", "lu", "eigh", "eig", "qr", "geqrf", "svd", "schur")
_MOVES = ("dynamic_update_slice", "scatter", "reshape", "squeeze")  # which touch little or nothing


def operations(program: Jaxpr) -> int:
    """Roughly the arithmetic operations of one call, inside nested calls and loops too."""
    return sum(map(_operations, program.eqns))


def _operations(equation: JaxprEqn) -> int:
    name = equation.primitive.name
    inner = [operations(program) for program in jaxprs_in_params(equation.params)]
    if inner:
        turns = _ASSUMED_TURNS if name == "while" else equation.params.get("length", 1)
        return turns * sum(inner)
    shapes: list[tuple[int, ...]] = [getattr(v.aval, "shape", ()) for v in equation.invars]
    written = sum(map(_size, equation.outvars))
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return written * math.prod(shapes[0][axis] for axis in contracted)
    if name in _FACTORISATIONS or name == "triangular_solve":
        return written * shapes[0][-1]
    if name.startswith(("reduce", "arg")):
        return math.prod(shapes[0])
    return 1 if name in _MOVES else written


def largest_array(program: Jaxpr) -> int:
    """The size of the largest array that it computes, inside nested calls and loops too."""
    sizes = [1]
    for equation in program.eqns:
        sizes += map(_size, equation.outvars)
        sizes += map(largest_array, jaxprs_in_params(equation.params))
    return max(sizes)


def _size(variable: Var) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def depends_on_arguments(program: Jaxpr) -> bool:
    """Whether any output can change with the program's arguments."""
    varying = set(program.invars)
    for equation in program.eqns:
        operands = [v for v in equation.invars if not isinstance(v, Literal) and v in varying]
        if any(map(_size, operands)):
            varying.update(equation.outvars)
    return any(not isinstance(v, Literal) and v in varying for v in program.outvars)

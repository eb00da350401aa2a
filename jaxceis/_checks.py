"""Turning what users pass into arrays, and refusing bad values before anything is compiled."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._errors import ReliabilityWarning
from ._numerics.arrays import Numbers, float_type, known


def as_array(name: str, value: Numbers, *, infinite: bool = False) -> Array:
    """A floating-point JAX array, so that the value is a differentiable leaf."""
    try:
        if value is None or isinstance(value, str) or _is_complex(value):
            raise TypeError
        host = known(value)
    except (TypeError, ValueError):
        mend = " To make it uncertain, declare it in Inputs and use it in a function of x."
        raise ValueError(
            f"{name} must be a real number or a rectangular array of them; got {value!r}."
            + mend * hasattr(value, "from_normal")
        ) from None
    if host is None:
        return jnp.asarray(value, dtype=float_type())
    if np.isnan(host).any() or not (infinite or np.isfinite(host).all()):
        raise ValueError(f"{name} must be finite; got {show(host)}. Replace the NaN or infinity.")
    size, limits = np.abs(host[np.isfinite(host)]), np.finfo(float_type())
    if size.size and (size.max() > limits.max or 0 < size.max() < limits.tiny):
        raise ValueError(
            f"{name} = {show(host)} is outside the range of {float_type()}. Change its units, or "
            "call jax.config.update('jax_enable_x64', True) first."
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(host.astype(float_type()))


def _is_complex(value: Numbers) -> bool:
    return any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value))


def require(holds: Callable[..., Any], rule: str, **values: Numbers) -> None:
    """Raise a ValueError unless `holds(*values)` everywhere. Traced values pass unchecked."""
    hosts = [known(value) for value in values.values()]
    if all(host is not None for host in hosts) and not np.all(holds(*hosts)):
        given = ", ".join(f"{name}={show(host)}" for name, host in zip(values, hosts))
        raise ValueError(f"{rule}; got {given}.")


def positive(name: str, value: Numbers, *, infinite: bool = False) -> Array:
    array = as_array(name, value, infinite=infinite)
    require(lambda v: v > 0, f"{name} must be positive", **{name: array})
    return array


def ratio_of_critical(name: str, value: Numbers) -> Array:
    """A damping ratio. A large one is lawful, but far more often a percentage."""
    array = as_array(name, value)
    if (host := known(array)) is not None and host.size and host.max() >= 1.5:
        text = f"{name} = {show(host)} is far above critical damping. If 5% is meant, write 0.05."
        warnings.warn(text, ReliabilityWarning, stacklevel=3)
    return array


def positive_number(name: str, value: Any) -> float:
    """A plain float, for a setting that fixes shapes or steers the host."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(
            f"{name} cannot be traced or differentiated, since it fixes the size of the "
            "computation. Pass a plain number."
        )
    if positive(name, value).ndim:
        raise ValueError(f"{name} must be one number; got {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if positive_number(name, value) >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, not be a percentage; got {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """An int; floats such as 1e7 are accepted when they are whole."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and np.isfinite(float(value)) and value == int(value) and value >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def one_of(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}; got {value!r}.")
    return value


def show(value: Numbers) -> str:
    """A short form of an array for a message."""
    array = np.asarray(value)
    text = np.array2string(array, threshold=40, separator=", ", formatter={"all": "{:.6g}".format})
    return " ".join(text.split())

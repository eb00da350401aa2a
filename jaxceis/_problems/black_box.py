"""Calling a batched NumPy function, such as a finite-element program, from a JAX kernel."""

import functools
import math
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._compile.host import Clock, Host, current_host
from .._inputs.inputs import Values
from .._numerics.arrays import Numbers, float_type, no_derivative

NO_DERIVATIVE = "A BlackBox has no derivative. Write the function with jax.numpy to get one."

#: A call cannot be interrupted, so under a time limit it is planned to take at most this.
_SHARE_OF_TIME_LEFT = 0.2

Rows = Float[np.ndarray, "count numbers"]


class BlackBox:
    """A limit state, capacity, measured quantity or log-likelihood that JAX cannot trace.

    `function` gets a dict of float64 NumPy arrays whose first axis runs over samples, and returns
    one number for each; a capacity also gets a time for each. It sees only real samples, never
    padding, and runs in the thread that called `estimate`. Methods that need gradients take finite
    differences; `sensitivity` and `log_probability` refuse it.

        LimitState(inputs, BlackBox(lambda x: x["strength"] - run_solver(x["load"])))
    """

    def __init__(self, function: Callable[..., Numbers]):
        if not callable(function):
            raise ValueError(f"BlackBox needs a function of a dict of arrays; got {function!r}.")
        self.function = function

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BlackBox) and other.function is self.function

    def __call__(self, x: Values, *more: Array) -> Float[Array, ""]:
        dtype = float_type()
        arrays = [jnp.asarray(value, dtype) for value in (*x.values(), *more)]
        call = _Call(self, list(x), [array.shape for array in arrays], dtype, current_host())
        flat = no_derivative(jnp.hstack([a.ravel() for a in arrays]), ValueError, NO_DERIVATIVE)
        # Values cross as 32-bit words, because the callback's thread may be in another precision.
        words = jax.lax.bitcast_convert_type(flat, jnp.uint32).ravel()
        result = jax.ShapeDtypeStruct((dtype.itemsize // 4,), jnp.uint32)
        words = jax.pure_callback(call.on_words, result, words, vmap_method="broadcast_all")
        return jax.lax.bitcast_convert_type(words, dtype).reshape(())


class _Call:
    """One place in a kernel at which a black box is called."""

    def __init__(
        self,
        box: BlackBox,
        names: list[str],
        shapes: list[tuple[int, ...]],
        dtype: np.dtype,
        host: Host,
    ):
        self.box = box
        self.names = names
        self.shapes = shapes
        self.dtype = dtype
        self.host = host

    def on_words(self, words: Numbers) -> UInt32[np.ndarray, "... words"]:
        batch = np.shape(words)[:-1]
        rows = np.ascontiguousarray(words).view(self.dtype).reshape(math.prod(batch), -1)
        is_real = ~np.isnan(rows).any(1)
        values = np.full(len(rows), np.nan, self.dtype)
        if is_real.any():
            answer = self.host.ask(functools.partial(self._in_time, rows[is_real]))
            values[is_real] = np.nan if answer is None else answer
        return values.view(np.uint32).reshape(*batch, -1)

    def _in_time(self, rows: Rows, clock: Clock) -> Float[np.ndarray, " count"]:
        """Under a time limit, in pieces that double for as long as the time left allows."""
        pieces = []
        size = len(rows) if clock.seconds_left == math.inf else 1
        while len(rows):
            clock.tick()
            started = time.monotonic()
            pieces.append(self._evaluate(rows[:size].astype(np.float64)))
            rows = rows[size:]
            if 2 * (time.monotonic() - started) < _SHARE_OF_TIME_LEFT * clock.seconds_left:
                size *= 2
        return np.concatenate(pieces)

    def _evaluate(self, rows: Rows) -> Float[np.ndarray, " count"]:
        count = len(rows)
        edges = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        columns = np.split(rows, edges, axis=1)
        arrays = [column.reshape(count, *shape) for column, shape in zip(columns, self.shapes)]
        x = dict(zip(self.names, arrays))
        try:
            values = np.asarray(self.box.function(x, *arrays[len(x) :]), np.float64)
            if values.shape not in ((count,), (count, 1)):
                raise ValueError(
                    f"The BlackBox returned shape {values.shape} for {count} samples. It must "
                    "return one number for each sample, along the first axis."
                )
        except Exception as error:
            shapes = ", ".join(f"x[{name!r}] of shape {value.shape}" for name, value in x.items())
            error.add_note(f"A BlackBox gets many samples, along the first axis: {shapes}.")
            raise
        return values.reshape(count)

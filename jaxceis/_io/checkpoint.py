"""Saving a run every few seconds and when it is stopped, and knowing it again."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import CheckpointError, ReliabilityWarning
from . import storage
from .stage import Stage

INTERVAL = 3.0  # seconds between writes


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    names = [
        n for n in ("problem", "key", "method", "precision") if list(stored[n]) != list(wanted[n])
    ]
    old, new = stored["model"], wanted["model"]
    tolerance = 2e-5 if wanted["precision"] == "float32" else 1e-9
    if old.shape != new.shape or np.any(np.abs(old[:, 0] - new[:, 0]) > tolerance * old[:, 1]):
        names.append("problem")
    return sorted(set(names))


class Checkpoint:
    """The stages of a run by name. Without a path, it only holds them."""

    def __init__(self, path: storage.FilePath | None = None, identity: Any = None):
        self.path, self.identity = path, identity
        self.stages: dict[str, Stage] = {}
        self.written, self.unsaved, self.warned = time.monotonic(), False, False
        if path is None:
            return
        if Path(path).is_dir() or not Path(path).absolute().parent.is_dir():
            raise ValueError(f"checkpoint={str(path)!r} must name a file in a folder that exists.")
        if Path(path).exists():
            kind, content = storage.read(path)
            differs = (
                _differences(content["identity"], identity) if kind == "checkpoint" else ["kind"]
            )
            if differs:
                raise CheckpointError(
                    f"{path} is not a checkpoint of this run: its {' and '.join(differs)} "
                    "differs. It was left as it is: repeat the first call, or choose another path."
                )
            self.stages = content["stages"]

    def update(self, name: str, stage: Stage) -> None:
        first = name not in self.stages  # what the search found is worth saving at once
        self.stages, self.unsaved = self.stages | {name: stage}, True
        if first or time.monotonic() - self.written > INTERVAL:
            self.write()

    def write(self) -> None:
        if self.path is None or not self.unsaved or jax.process_index() != 0:
            return
        try:
            storage.write(
                self.path, "checkpoint", {"identity": self.identity, "stages": self.stages}
            )
            self.unsaved = False
        except OSError as error:
            if not self.warned:
                self.warned = True
                warnings.warn(
                    f"The checkpoint {self.path} could not be written ({error}). The last one is "
                    "whole, and the run goes on and keeps trying; free some space.",
                    ReliabilityWarning,
                    stacklevel=2,
                )
        self.written = time.monotonic()

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Write on the way out, whether by return, error, Ctrl-C or SIGTERM."""
        main = self.path is not None and threading.current_thread() is threading.main_thread()
        previous = signal.getsignal(signal.SIGTERM)

        def terminate(number: int, frame: Any) -> None:
            if not callable(previous):
                raise SystemExit(128 + number)
            self.write()
            previous(number, frame)

        if main:
            signal.signal(signal.SIGTERM, terminate)
        try:
            yield
        finally:
            try:
                self.write()
            finally:
                if main:
                    signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)

"""Timing a call, or a whole process."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

_PEAK = "\nprint(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"


def timed(function, repeats=1):
    """The best time, and the last result. The function takes the number of the repeat."""
    best = np.inf
    for repeat in range(repeats):
        start = time.perf_counter()
        result = function(repeat)
        best = min(best, time.perf_counter() - start)
    return best, result


def process(code, cache="0"):
    """Seconds, peak megabytes and the last line printed, for a fresh Python.

    `cache` is the folder of compiled kernels; by default there is none. JAX's own is off.
    """
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXCEIS_CACHE": cache}
    settings["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode
    seconds, done = timed(
        lambda _: subprocess.run(
            [sys.executable, "-c", code + _PEAK],
            cwd=Path(__file__).parent,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )
    )
    *printed, kilobytes = done.stdout.splitlines()
    return seconds, int(kilobytes) // 1024, printed[-1] if printed else None

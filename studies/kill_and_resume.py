"""Kill a run with SIGKILL at random moments, resume it on other numbers of devices, and compare."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Saving every 20 ms puts many of the kills in the middle of a write.
_JOB = """
import sys
from jaxceis import __main__
from jaxceis._io import checkpoint
checkpoint.INTERVAL = 0.02
sys.exit(__main__.main(sys.argv[1:]))
"""


def launch(devices, samples, *flags):
    job = [
        "hyperplane",
        "2.0",
        "10",
        "--method",
        "monte-carlo",
        "--json",
        "--samples",
        str(samples),
    ]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    return subprocess.Popen(
        [sys.executable, "-c", _JOB, *job, *flags], env=environment, stdout=subprocess.PIPE
    )


def stamp(path):
    return path.stat().st_mtime_ns if path.exists() else None


def killed_and_whole(kills, samples, folder):
    """The failure counts of a run that was killed so many times, and of one that was not."""
    path, dice = Path(folder) / "run.npz", random.Random(0)
    for kill in range(kills):
        before, job = stamp(path), launch((1, 4, 2, 3)[kill % 4], samples, "--checkpoint", path)
        while stamp(path) == before and job.poll() is None:
            time.sleep(0.005)
        time.sleep(dice.uniform(0, 0.15))
        job.kill()
        job.communicate()
        if job.returncode >= 0:
            raise RuntimeError("The run ended before it was killed. Give it more samples.")
    jobs = launch(3, samples, "--checkpoint", path), launch(1, samples)
    return [json.loads(job.communicate()[0])["failures"] for job in jobs]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--samples", type=int, default=20_000_003)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        killed, whole = killed_and_whole(given.kills, given.samples, folder)
    print(f"{killed} failures after {given.kills} kills, {whole} without")
    sys.exit(killed != whole)

"""Size the ten storeys for least total stiffness, under a system failure probability of 1e-4.

The frame fails when any storey drifts by 60 mm.
"""

import sys

import numpy as np
from tables import verdict

import jaxceis as jc
from jaxceis import examples

BOUND = 1e-4
PROFILE = np.array([40.0] * 3 + [36.0] * 3 + [32.0] * 4)  # MN/m


def frame(stiffness):
    return examples.ten_storey(0.06, range(1, 11), barrier="double", stiffness=1e6 * stiffness)


if __name__ == "__main__":
    found = jc.design(
        frame,
        lambda stiffness: stiffness.sum(),
        PROFILE,
        max_probability=BOUND,
        key=0,
        bounds=(5.0, 80.0),
        samples=512,
    )
    print(found)
    scaled = jc.design(
        lambda scale: frame(scale * PROFILE),
        lambda scale: scale * PROFILE.sum(),
        1.0,
        max_probability=BOUND,
        key=1,
        steps=4,
        samples=256,
    )
    print(f"\nScaling all storeys alike:\n{scaled}")
    cheaper = scaled.feasible and found.cost < scaled.cost
    sys.exit(not verdict("Feasible, and cheaper than scaling", found.feasible and cheaper))

"""The simulator's random numbers. Each is a hash of whose it is, so every pool sees the same.

The hash is the finalizer of SplitMix64 (Steele, Lea and Flood, 2014).
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.records import Machine

_PURPOSES = 4
_ATTEMPTS = 2**16


@inner_kernel
def uniform(m: Machine, index: int, purpose: int) -> float:
    """Return the number in [0, 1) that a job's current attempt has for one purpose."""
    count = (
        m.visits[index]["serial"] * _ATTEMPTS + m.jobs[index]["attempts"]
    ) * _PURPOSES + purpose
    z = np.uint64(m.pool[0]["seed"]) + np.uint64(count) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53

"""Feeding given gaps and work to a queue, and the error of a mean over correlated values."""

import numpy as np
from scipy.special import stdtrit

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap_kernels.queues.recursion import serve


def replay(gaps: Array, work: Array, servers: int = 1, first: float = 0.0) -> Array:
    """Return each customer's wait. Each server has `first` work left."""
    waits = np.empty(len(gaps))
    long_loop(
        len(gaps),
        serve,
        np.require(gaps, float, ["C", "W"]),
        np.require(work, float, ["C", "W"]),
        np.full(min(servers, len(gaps)), float(first)),
        waits,
    )
    return waits


def half_width(means: Array, confidence: float = 0.95) -> Array:
    """Return half the Student interval for the mean of independent values on the first axis."""
    if len(means) < 2:
        return np.full(means.shape[1:], np.inf)
    quantile = stdtrit(len(means) - 1, (1 + confidence) / 2)
    return np.asarray(quantile * means.std(axis=0, ddof=1) / np.sqrt(len(means)))

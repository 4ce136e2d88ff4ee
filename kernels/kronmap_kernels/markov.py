"""One step of a small Markov chain's exponential, in a scale that keeps it from underflow."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel
from kronmap_kernels.rows import multiply

Array = NDArray[Any]


@vector_kernel
def advance(x: Array, time: float, U: Array, powers: Array, scales: Array, work: Array) -> float:
    """Replace `x` by `x @ expm((U - I) time)`, divided by the exponential of the result.

    Row i of the exponential at time 2^j is `exp(scales[j, i]) * powers[j, i]`. `work` has two
    spare rows.
    """
    whole = np.floor(time)
    log_scale = 0.0
    level = 0
    rest = time - whole
    term = work[0]
    following = work[1]
    while whole > 0:
        half = np.floor(whole / 2)
        if whole > 2 * half:
            top = -np.inf
            for i in range(len(x)):
                if x[i] != 0:
                    top = max(top, scales[level, i] + math.log(abs(x[i])))
            for i in range(len(x)):
                term[i] = x[i] * math.exp(min(scales[level, i] - top, 700.0))
            multiply(term, powers[level], x)
            log_scale += top
        whole = half
        level += 1
    for i in range(len(x)):
        term[i] = x[i]
    for k in range(1, len(x) + 40):
        multiply(term, U, following)
        settled = True
        for i in range(len(x)):
            term[i] = following[i] * rest / k
            x[i] += term[i]
            settled &= abs(term[i]) <= 1e-17 * abs(x[i])
        if settled:
            break
    return log_scale - rest  # type: ignore[no-any-return]

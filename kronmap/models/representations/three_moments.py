"""The acyclic PH of least order with three given moments (Bobbio, Horvath and Telek, 2005).

It is X = B Y + Z, where B is 1 with the chance p and else 0. One of Y and Z is exponential, and the
other Erlang. Taking Z's cumulants from those of X leaves the moments w of B Y. Those fit an Erlang
Y of order j if w3 w1 / w2^2 = (j + 2) / (j + 1), which is a polynomial equation for Z's mean.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.phase_type import PH

_MOST_PHASES = 1000  # The result is a dense matrix.


def shortest_line(moments: Array, most: int) -> PH | None:
    """Return the line of at most `most` phases with these moments, of mean 1, if there is one."""
    fewest = max(2, math.ceil(1 / (moments[1] - 1) - 1e-9))
    for order in range(fewest, min(most, _MOST_PHASES) + 1):
        for optional in (1, order - 1):
            if line := _line(moments, optional, order - optional):
                return line
    return None


def _line(moments: Array, j: int, k: int) -> PH | None:
    """Match with j phases in Y and k in Z."""
    z = Polynomial([0, 1])
    variance = moments[1] - 1 - z**2 / k
    third_cumulant = moments[2] - 3 * moments[1] + 2 - 2 * z**3 / k**2
    w1 = 1 - z
    w2 = variance + w1**2
    w3 = third_cumulant + 3 * variance * w1 + w1**3
    roots = ((j + 1) * w3 * w1 - (j + 2) * w2**2).roots()

    for mean in roots[np.abs(roots.imag) < 1e-7].real:
        if not (0 < mean < 1 and w2(mean) > 0):
            continue
        optional_mean = w2(mean) / w1(mean) * j / (j + 1)
        p = min(w1(mean) / optional_mean, 1.0)
        alpha = np.zeros(j + k)
        alpha[[0, j]] = p, 1 - p
        line = PH.canonical(alpha, [j / optional_mean] * j + [k / mean] * k)
        if np.allclose(line.moment([1, 2, 3]), moments, rtol=1e-10, atol=0):
            return line
    return None

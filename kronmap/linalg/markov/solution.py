"""What every solver of a stationary vector is told, and what it reports."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array

ACCURACY = 1e-7  # Relative, of a figure.
DOUBTFUL = 1e-6  # A larger error gives a warning, unless `tol` allows it.
_MOST_DRIFT = 100
ITERATION_FLOOR = 1e-20  # Smaller probabilities lose their digits, and have none left at 1e-36.


@dataclass(frozen=True)
class SolverSettings:
    """The residual to reach, the most products, and the method to try first; None chooses."""

    tol: float = 1e-12
    maxiter: int = 20_000
    method: str | None = None


@dataclass(frozen=True)
class SolverInfo:
    """How a stationary vector was found.

    Attributes:
        method: The name of the method.
        residual: The norm |x Q| over the total rate of moves |x diag(Q)|. It has no unit, and does
            not bound the error. A tensor train's is Euclidean, and scaled by the marginals; for the
            method "nested truncation" it is the last change of any marginal probability.
        iterations: Preconditioned products with the generator, sweeps or cycles; 0 for a direct
            method.
        ranks: Those of a tensor train.
        error: An estimate of the sum of the absolute errors of all entries. For a tensor train, of
            the largest relative error in any marginal.

    Examples:
        >>> km.stationary([[-1, 1], [3, -3]], full_output=True)[1].method
        'gth'
    """

    method: str
    residual: float
    iterations: int
    ranks: tuple[int, ...] = ()
    error: float = 0.0


class Solution(NamedTuple):
    """A stationary vector, and how it was found.

    Attributes:
        floor: Probabilities below this may not be relatively accurate.
    """

    vector: Array
    info: SolverInfo
    floor: float = 0.0


class PassedTest(NamedTuple):
    """A chain had this stationary vector, and no metastable set.

    Attributes:
        amplification: The error of its solution, over the residual.
        drift: The largest factor by which a rate has changed since.
    """

    vector: Array
    amplification: float
    drift: float = 1.0

    def covers(self, x: Array) -> bool:
        """Tell whether a chain with the same moves and the vector x has none either.

        Flows that differ by some factor change the rate of mixing by about that at most (Diaconis
        and Saloff-Coste, 1993).
        """
        ratios = np.maximum(x, 1e-12) / np.maximum(self.vector, 1e-12)
        return bool(self.drift * max(ratios.max(), 1 / ratios.min()) <= _MOST_DRIFT)

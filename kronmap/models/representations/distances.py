"""Squared distances between processes: of their joint densities, and of their autocorrelations.

The squared distance of two densities f and g is <f, f> - 2 <f, g> + <g, g>, where the overlap
<f, g> is the integral of their product. Source: Horvath (2015).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, dense, whole_number
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.equations.sylvester import Schur, sylvester_solver
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.row_overlap import row_overlap
from kronmap.models.processes.process import RAP, as_process

_DOUBLINGS = 42  # Lags up to 2^42; rounding would soon make a periodic term die or grow.


class Gaps(NamedTuple):
    """What the density of consecutive gaps is made of, with the Schur form of D0."""

    alpha: Array
    schur: Schur
    D1: Array

    @classmethod
    def of(cls, process: RAP) -> "Gaps":
        """Decompose a process."""
        return cls(process.alpha, Schur.of(dense(process.D0)), dense(process.D1))


def overlaps(a: Gaps, b: Gaps, k: int) -> Iterator[Array]:
    """Yield Y_1 to Y_k. The product of the two densities of j gaps integrates to 1 A1' Y_j B1 1.

    Each gap adds one Sylvester equation, so the Kronecker sum is never formed.
    """
    solve = sylvester_solver(a.schur.T, b.schur)
    start = np.outer(a.alpha, b.alpha)
    for _ in range(k):
        Y = solve(-start)
        yield Y
        start = a.D1.T @ Y @ b.D1


def overlap(a: Gaps, b: Gaps, k: int) -> float:
    """Integrate the product of the joint densities of `k` consecutive gaps."""
    for Y in overlaps(a, b, k):
        last = Y
    return float(a.D1.sum(axis=1) @ last @ b.D1.sum(axis=1))


def density_distance(a: Any, b: Any, k: int) -> float:
    """Return D_k, the integrated squared difference of the densities of `k` consecutive gaps.

    It depends on the unit of time. For two MDMAPs it covers `k` rows; a constant then counts
    with its probability, as one more point to sum over.

    Args:
        a: A PH, ME, MAP, RAP or MDMAP.
        b: Another; an MDMAP can only be compared with an MDMAP.
        k: The number of consecutive gaps or rows.

    Returns:
        The squared distance.

    Raises:
        InvalidModelError: The two cannot be compared.

    Examples:
        >>> round(km.density_distance(km.MAP.poisson(1), km.MAP.poisson(3), 1), 6)
        0.5
    """
    k = whole_number(k, "k", 1)
    if isinstance(a, MDMAP) != isinstance(b, MDMAP):
        raise InvalidModelError(
            "An MDMAP can only be compared with another; use to_map for a column."
        )
    integral: Any = row_overlap if isinstance(a, MDMAP) else overlap
    if not isinstance(a, MDMAP):
        a = Gaps.of(as_process(a, "a"))
        b = Gaps.of(as_process(b, "b"))
    return max(float(integral(a, a, k) - 2 * integral(a, b, k) + integral(b, b, k)), 0.0)


class AutocorrelationForm(NamedTuple):
    """The autocorrelation at lag i >= 1 is `left T^i right`."""

    left: Array
    T: Array
    right: Array

    @classmethod
    def of(cls, process: RAP) -> "AutocorrelationForm":
        """Take the stationary part out of the chain from one arrival to the next."""
        times = Inverse(-process.D0)
        left = times.left(process.alpha)
        right = times.right(np.ones(process.order))
        deviation = process.marginal().std()
        return cls(
            left / deviation, times.right(dense(process.D1)) - process.alpha, right / deviation
        )


def geometric_sum(A: Array, C: Array, B: Array) -> Array:
    """Return the sum of A^i C B^i over i >= 0."""
    for _ in range(_DOUBLINGS):
        term = A @ C @ B
        C = C + term
        if np.abs(term).max() <= 1e-16 * np.abs(C).max():
            return np.asarray(C)
        A = A @ A
        B = B @ B
    raise ConvergenceError(
        "The sum over all lags diverges: an autocorrelation is periodic, and never dies out."
    )


def echo_overlap(a: AutocorrelationForm, b: AutocorrelationForm) -> float:
    """Sum the products of two autocorrelations over the lags from 1."""
    return float(
        a.left @ geometric_sum(a.T, np.outer(a.T @ a.right, b.T @ b.right), b.T.T) @ b.left
    )


def acf_distance(a: Any, b: Any) -> float:
    """Return D_acf, the sum over all lags of the squared difference of the autocorrelations.

    Args:
        a: A PH, ME, MAP or RAP.
        b: Another.

    Returns:
        The squared distance.

    Raises:
        ConvergenceError: The sum diverges, as a process is periodic.

    Examples:
        >>> bursts = km.MAP.mmpp([[-0.1, 0.1], [0.1, -0.1]], [1, 9])
        >>> round(km.acf_distance(bursts, km.MAP.poisson()), 4)
        0.6187
    """
    first, second = (AutocorrelationForm.of(as_process(model)) for model in (a, b))
    return max(
        echo_overlap(first, first) - 2 * echo_overlap(first, second) + echo_overlap(second, second),
        0.0,
    )

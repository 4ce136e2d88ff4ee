"""The kinds of moments, each of which fixes the others. Conversions are in exact fractions."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, real_array

_MOST = 100


@cache
def _polynomials(count: int, step: int) -> Array:
    """Return the coefficients of x (x + step) (x + 2 step) ..., with a row for each degree."""
    rows = np.zeros((count + 1, count + 1), object)
    rows[0, 0] = 1
    for k in range(count):
        rows[k + 1] = np.roll(rows[k], 1) + step * k * rows[k]
    return rows


@cache
def weights_of_rising(count: int) -> Array:
    """Return the matrix from the rising factorial moments, from order 0, to the raw ones."""
    units = np.eye(count + 1, dtype=int).astype(object)
    rows = units.copy()
    for k in range(count + 1):
        rows[k] = units[k] - _polynomials(count, 1)[k, :k] @ rows[:k] if k else units[0]
    return rows.astype(float)


def _determinant(M: Array) -> Fraction:
    M, value = M.copy(), Fraction(1)
    for k in range(len(M)):
        pivot = k + int(np.argmax(M[k:, k] != 0))
        M[[k, pivot]] = M[[pivot, k]]
        value *= M[k, k] * (1 if pivot == k else -1)
        if value:
            M[k + 1 :] -= np.outer(M[k + 1 :, k] / M[k, k], M[k])
    return value


def _hankel(raw: Array) -> Fraction:
    k = len(raw) - 1
    places = np.arange(k // 2 + 1)
    return _determinant(raw[np.add.outer(places, places) + k % 2])


def _central(raw: Array) -> Fraction:
    k = len(raw) - 1
    terms = (math.comb(k, j) * raw[j] * (-raw[1]) ** (k - j) for j in range(k + 1))
    return Fraction(raw[1] if k == 1 else sum(terms))


# Each takes the raw moments from order 0 to k, and gives the one of order k. That is a linear
# function of the last raw one, which makes the way back the same for all.
_KINDS: dict[str, Callable[[Array], Fraction]] = {
    "raw": lambda raw: raw[-1],
    "reduced": lambda raw: raw[-1] / math.factorial(len(raw) - 1),
    "factorial": lambda raw: _polynomials(len(raw) - 1, -1)[-1] @ raw,
    "rising": lambda raw: _polynomials(len(raw) - 1, 1)[-1] @ raw,
    "central": _central,
    "normalized": lambda raw: raw[-1] / (raw[-2] * raw[1]) if len(raw) > 2 else raw[1],
    "hankel": _hankel,
}
_JOINT_KINDS = "raw", "reduced", "factorial", "rising"


def _converted(values: Array, source: str, target: str, zeroth: Fraction) -> Array:
    raw = np.array([zeroth], object)
    for value in values:
        at_0, at_1 = (_KINDS[source](np.array([*raw, Fraction(own)])) for own in (0, 1))
        raw = np.append(raw, (value - at_0) / (at_1 - at_0))
    return np.array([_KINDS[target](raw[: k + 1]) for k in range(1, len(raw))], object)


def convert_moments(moments: ArrayLike, source: str = "raw", target: str = "raw") -> Array:
    """Turn the moments of order 1, 2, ... of one kind into those of another.

    The kinds are `"raw"`, E[X^k]; `"reduced"`, that over k!; `"factorial"`, E[X (X - 1) ...];
    `"rising"`, E[X (X + 1) ...]; `"central"`, with the mean first; `"normalized"`, each raw moment
    over the one before and the mean; and `"hankel"`, determinants that are all positive if some
    distribution on the positive axis has these moments.

    Args:
        moments: A vector; or, for the first four kinds, the matrix of the joint moments of two
            variables.
        source: Their kind.
        target: The kind that is wanted.

    Returns:
        An array of the same shape.

    Raises:
        InvalidModelError: A kind is unknown, or does not fix the next moment.

    Examples:
        >>> km.convert_moments([2, 6, 22], "raw", "factorial")  # Poisson, of mean 2.
        array([2., 4., 8.])
    """
    given = real_array(moments, "moments", 2 if np.ndim(moments) == 2 else 1)
    kinds = _JOINT_KINDS if given.ndim == 2 else tuple(_KINDS)
    if source not in kinds or target not in kinds or max(given.shape) > _MOST:
        raise InvalidModelError(f"Give up to {_MOST} moments, and kinds among {', '.join(kinds)}.")
    exact = np.vectorize(Fraction, otypes=[object])(given)
    try:
        for axis in range(given.ndim):
            exact = np.apply_along_axis(_converted, axis, exact, source, target, Fraction(1))
    except ZeroDivisionError:
        raise InvalidModelError(f"A zero among these {source} moments hides the next.") from None
    return np.asarray(exact.astype(float))

"""Sums, mixtures, minima and maxima of independent distributions. PHs give a PH, and else an ME."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import distribution
from kronmap.models.distributions.phase_type import ME, PH


def _checked(parts: Sequence[Any], caller: str) -> Sequence[ME]:
    if not parts or not all(isinstance(part, ME) for part in parts):
        raise InvalidModelError(f"{caller} needs one or more PH or ME distributions.")
    return parts


def _made(parts: Sequence[ME], alpha: Array, A: Array, exits: Array) -> Any:
    return (PH if all(isinstance(part, PH) for part in parts) else ME)._trusted(alpha, A, exits)


def convolve(*distributions: ME) -> Any:
    """Return the distribution of the sum."""

    def add(a: ME, b: ME) -> Any:
        A = scipy.linalg.block_diag(dense(a.A), dense(b.A))
        A[: a.order, a.order :] = np.outer(a._exits, b.alpha)
        return _made(
            (a, b),
            np.append(a.alpha, a._zero * b.alpha),
            A,
            np.append(a._exits * b._zero, b._exits),
        )

    return reduce(add, _checked(distributions, "convolve"))


def mixture(weights: ArrayLike, distributions: Sequence[ME]) -> Any:
    """Return the distribution that is each of the given ones with its weight."""
    shares, parts = distribution(weights, "the weights"), _checked(distributions, "mixture")
    if len(shares) != len(parts):
        raise InvalidModelError(f"There are {len(shares)} weights but {len(parts)} distributions.")
    alpha = np.concatenate([share * part.alpha for share, part in zip(shares, parts, strict=True)])
    A = scipy.linalg.block_diag(*(dense(part.A) for part in parts))
    return _made(parts, alpha, A, np.concatenate([part._exits for part in parts]))


def _race(a: ME, b: ME) -> Any:
    require_dense([a.order * b.order] * 2, "The matrix of both distributions side by side")
    A = np.kron(dense(a.A), np.eye(b.order)) + np.kron(np.eye(a.order), dense(b.A))
    return _made((a, b), np.kron(a.alpha, b.alpha), A, np.add.outer(a._exits, b._exits).ravel())


def minimum(*distributions: ME) -> Any:
    """Return the distribution of the minimum."""
    return reduce(_race, _checked(distributions, "minimum"))


def maximum(*distributions: ME) -> Any:
    """Return the distribution of the maximum."""

    def later(a: ME, b: ME) -> Any:
        both = _race(a, b)
        A = scipy.linalg.block_diag(both.A, dense(a.A), dense(b.A))
        ends = (
            np.kron(np.eye(a.order), b._exits[:, None]),
            np.kron(a._exits[:, None], np.eye(b.order)),
        )
        A[: both.order, both.order :] = np.hstack(ends)
        alpha = np.concatenate([both.alpha, a.alpha * b._zero, b.alpha * a._zero])
        return _made((a, b), alpha, A, np.concatenate([np.zeros(both.order), a._exits, b._exits]))

    return reduce(later, _checked(distributions, "maximum"))

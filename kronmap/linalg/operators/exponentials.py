"""The exponential of an operator: in factors for a Kronecker sum, and else by its action."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, expm_multiply

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Term, identity_factor, matrix_factor, operator_factor
from kronmap.linalg.markov.transient.exponential import Exponential
from kronmap.linalg.operators.algebra import sum_blocks
from kronmap.linalg.operators.spectra import in_double

_FORMED_ORDER = 512
_STEPS_OF_PADE = 100  # Up to so many jumps, SciPy's exponential loses under two digits.
_LARGEST_NORM = 1e6  # Of t A. Its action takes a few times as many products.


def exponential_term(A: Any, terms: Sequence[Term], t: float) -> Term:
    """Return exp(t A). For a Kronecker sum, exp(A (+) B) = exp(A) x exp(B)."""
    split = sum_blocks(terms)
    if split is None and A.shape[0] <= _FORMED_ORDER:
        split = 0.0, [in_double(A.to_dense())]
    if split is None:
        return Term(1, (operator_factor(Exponentiated(t * A)),))
    offset, blocks = split
    factors = []
    for block in blocks:
        if isinstance(block, int):
            factors.append(identity_factor(block))
        else:  # The offset joins a block, as exp(t offset) alone may overflow.
            factors.append(matrix_factor(_exponential(block + offset * np.eye(len(block)), t)))
            offset = 0.0
    return Term(np.exp(t * offset).item(), tuple(factors))


class Exponentiated(LinearOperator):
    """exp(A), applied by the scaled Taylor series of Al-Mohy and Higham (2011)."""

    def __init__(self, A: Any) -> None:
        self._A = A
        super().__init__(A.dtype, A.shape)  # type: ignore[call-arg]

    def _matmat(self, X: Array) -> Array:
        A = self._A
        probe = np.cos(np.arange(A.shape[0]) ** 2.0)
        if (size := np.linalg.norm(A @ probe) / np.linalg.norm(probe)) > _LARGEST_NORM:
            raise TooLargeError(
                f"The action of this exponential needs over {size:.0e} products; the limit is"
                f" {_LARGEST_NORM:.0e}. Ask for a smaller t."
            )
        start = X.astype(np.result_type(X, A.dtype, float))
        return np.asarray(expm_multiply(A, start, traceA=A.trace()))

    def _transpose(self) -> "Exponentiated":
        return Exponentiated(self._A.T)

    def _adjoint(self) -> "Exponentiated":
        return Exponentiated(self._A.H)


def _exponential(A: Array, t: float) -> Array:
    """Return exp(t A). For a generator, or part of one, no digit is lost however large t is."""
    is_rates = A.dtype.kind == "f" and np.isreal(t) and 0 <= t < np.inf
    if is_rates and (A - np.diag(np.diag(A)) >= 0).all() and t * np.abs(A).max() > _STEPS_OF_PADE:
        exits = -A.sum(axis=1)
        rounding = 4 * len(A) * np.finfo(float).eps * np.abs(np.diag(A))
        if (exits >= -rounding).all():
            ends = np.eye(len(A) + 1, len(A))
            exponential = Exponential(A, np.where(exits > rounding, exits, 0)[:, None])
            return np.asarray(exponential(ends.T, np.array([t]), ends)[0])
    return np.asarray(scipy.linalg.expm(t * A))

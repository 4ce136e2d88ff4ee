"""Rules that keep sums of Kronecker products in factors."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.factors import Factor, Term, identity_factor, matrix_factor

LARGEST_BLOCK = 4096  # A dense decomposition of this order takes about a minute.


class NestedProduct(LinearOperator):
    """The product of two operators whose factors do not line up, applied one after the other."""

    def __init__(self, first: Any, second: Any) -> None:
        self.first = first
        self.second = second
        shape = first.shape[0], second.shape[1]
        super().__init__(np.result_type(first.dtype, second.dtype), shape)  # type: ignore[call-arg]

    def _matmat(self, X: Array) -> Array:
        return np.asarray(self.first.matmat(self.second.matmat(X)))

    def _transpose(self) -> "NestedProduct":
        return NestedProduct(self.second.T, self.first.T)

    def _adjoint(self) -> "NestedProduct":
        return NestedProduct(self.second.H, self.first.H)

    def to_sparse(self) -> Sparse:
        """Form the product as a CSR array."""
        return cast(Sparse, self.first.to_sparse() @ self.second.to_sparse())


def product(left: Sequence[Term], right: Sequence[Term], most: int) -> list[Term] | None:
    """Multiply out by (A x B)(C x D) = AC x BD; None if that fails or gives too many terms."""
    if len(left) * len(right) > max(most, len(left), len(right)):
        return None
    terms = []
    for a in left:
        for b in right:
            factors = _pair_up(list(a.factors), list(b.factors))
            if factors is None:
                return None
            terms.append(Term(a.scale * b.scale, factors))
    return terms


def _pair_up(left: list[Factor], right: list[Factor]) -> tuple[Factor, ...] | None:
    """Multiply factor by factor, splitting an identity wherever that lines the two sides up."""
    result = []
    while left and right:
        a = left.pop()
        b = right.pop()
        m = a.shape[1]
        n = b.shape[0]
        if a.kind == "identity" and m % n == 0:
            result.append(b)
            if m > n:
                left.append(identity_factor(m // n))
        elif b.kind == "identity" and n % m == 0:
            result.append(a)
            if n > m:
                right.append(identity_factor(n // m))
        elif m == n and "operator" not in (a.kind, b.kind):
            exact = np.result_type(a.dtype, b.dtype)  # Integers would wrap, and booleans clip.
            kind = exact if exact.kind in "fc" else float
            result.append(matrix_factor(a.data.astype(kind) @ b.data.astype(kind)))
        else:
            return None
    return (*left, *right, *reversed(result))  # Any left over have an inner size of 1.


def term_diagonal(term: Term) -> Array:
    """Return the main diagonal of one term."""
    if all(factor.shape[0] == factor.shape[1] for factor in term.factors):
        diagonals = [factor.diagonal() for factor in term.factors]
        wide = np.result_type(float, *diagonals)
        return reduce(np.kron, diagonals, np.array([term.scale], np.result_type(wide, term.scale)))
    i = j = np.arange(min(term.shape))
    total: Any = term.scale
    for factor in reversed(term.factors):
        i, row = np.divmod(i, factor.shape[0])
        j, column = np.divmod(j, factor.shape[1])
        total = total * factor.to_sparse()[row, column]
    return np.asarray(total)


def nonzeros(terms: Sequence[Term]) -> int:
    """Return an upper bound on the non-zeros of a sum."""

    def stored(factor: Factor) -> int:  # An operator checks its own size when it is formed.
        if factor.kind == "operator":
            return max(factor.shape)
        return factor.nonzeros

    count = sum(math.prod(map(stored, term.factors)) for term in terms)
    return min(count, math.prod(terms[0].shape))


def sum_blocks(terms: Sequence[Term]) -> tuple[complex, list[Array | int]] | None:
    """Write terms as a multiple of I plus a Kronecker sum of blocks, if they are one.

    A block of zeros is given by its order alone.
    """
    size = terms[0].shape[0]
    offset = 0.0
    blocks: dict[tuple[int, int], Any] = {}
    for scale, factors in terms:
        active = [k for k, factor in enumerate(factors) if factor.kind != "identity"]
        if not active:
            offset += scale  # type: ignore[assignment]
            continue
        factor = factors[active[0]]
        if len(active) > 1 or factor.shape[0] > LARGEST_BLOCK:
            return None
        place = math.prod(f.shape[0] for f in factors[: active[0]]), factor.shape[0]
        block = factor.to_dense()
        blocks[place] = blocks.get(place, 0) + scale * block.astype(np.result_type(block, float))
    ordered: list[Array | int] = []
    covered = 1
    for (before, order), block in sorted(blocks.items(), key=lambda item: item[0]):
        if before % covered:
            return None
        if before > covered:
            ordered.append(before // covered)
        ordered.append(block)
        covered = before * order
    if size > covered or not ordered:
        ordered.append(size // covered)
    return offset, ordered

"""The matrix exponential at many times, with full relative accuracy for Markov chains.

With U = I + A / q, exp(A t) is a Poisson mixture of the powers of U. A time is split into whole
steps of 1 / q, which come from a ladder of repeated squares, and a rest, which comes from the
series. For a Markov chain nothing is ever subtracted, and each square is made stochastic again,
so neither stiff rates nor far tails lose digits. No eigenvector is used.

The series is uniformization (Jensen, 1953); the ladder is scaling and squaring (Moler and Van
Loan, 2003).
"""

import threading
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from kronmap.linalg.arrays import Array, Matrix, is_sparse
from kronmap.linalg.memory import require_dense

_SPARE_TERMS = 22  # 1 / 22! is below rounding.
_LONGEST_PATH = 150  # Within one step, a path with more jumps has a chance below 1e-260.
_CHUNK_ENTRIES = 2**22
_TINY = 1e-100  # Rows below this are squared in logarithms.
_growing = threading.Lock()


class Exponential:
    """exp(G t) for the generator G = [[A, exits], [0, 0]], whose rows sum to zero."""

    def __init__(self, A: Array, exits: Array) -> None:
        require_dense((16, *A.shape), "The exponentials of this matrix")
        self.order = len(A)
        G = np.zeros((self.order + exits.shape[1],) * 2)
        G[: self.order] = np.hstack([A, exits])
        self._markov = bool((G - np.diag(np.diag(G)) >= 0).all())
        if self._markov:
            bound = np.abs(np.diag(G)).max()
        else:
            bound = np.abs(G).sum(axis=1).max()
        #: Steps in a unit of time; a power of two, so that splitting a time is exact.
        self.rate = float(2.0 ** np.ceil(np.log2(bound))) if bound else 1.0
        U = np.eye(len(G)) + G / self.rate
        self._U: Matrix = U
        if np.count_nonzero(U) < 0.05 * U.size:
            self._U = sp.csr_array(U)
        self._terms = min(self.order, _LONGEST_PATH) + _SPARE_TERMS + (0 if self._markov else 8)

    def __call__(self, starts: Array, times: Array, ends: Array) -> Array:
        """Return `starts @ exp(G t) @ ends` for each finite t >= 0, stacked on the first axis."""
        series = [ends]
        for _ in range(1, self._terms):
            series.append(self._U @ series[-1])
        stacked = np.stack(series, axis=1).reshape(len(ends), -1)
        out = np.empty((len(times), len(starts), ends.shape[1]))
        order = np.argsort(times)
        size = max(1, _CHUNK_ENTRIES // (len(starts) * max(stacked.shape)))
        k = np.arange(self._terms)
        for first in range(0, len(times), size):
            part = order[first : first + size]
            with np.errstate(over="ignore"):
                scaled = np.minimum(times[part] * self.rate, 2.0**1000)
            rest, whole = np.modf(scaled)
            steps, place = np.unique(whole, return_inverse=True)
            terms = self._climb(starts, steps).reshape(-1, len(ends)) @ stacked
            terms = terms.reshape(len(steps), len(starts), self._terms, -1)
            weights = np.ones((len(part), self._terms))
            np.cumprod(rest[:, None] / k[1:], axis=1, out=weights[:, 1:])
            out[part] = (
                np.einsum("tk,takb->tab", weights, terms[place]) * np.exp(-rest)[:, None, None]
            )
        return out

    def vectors(self, start: Array, times: Array) -> Array:
        """Return `start @ exp(G t)` for each time, as rows."""
        rest, whole = np.modf(np.minimum(times * self.rate, 2.0**1000))
        steps, place = np.unique(whole, return_inverse=True)
        term = self._climb(start[None], steps)[place, 0] * np.exp(-rest)[:, None]
        total = term.copy()
        for k in range(1, self._terms):
            term = term @ self._U * (rest[:, None] / k)
            total += term
        return np.asarray(total)

    def scaled_ladder(self, longest: float) -> tuple[Array, Array, Array]:
        """Return (U, powers, scales) of the transient block, as the kernel `advance` takes them."""
        n = self.order
        levels = max(1, int(np.frexp(longest * self.rate)[1]))
        powers = np.empty((levels, n, n))
        scales = np.empty((levels, n))
        for j in range(levels):
            block = self._power(j)[:n, :n]
            offset = np.zeros(n)
            if j and np.abs(block).sum(axis=1).min() < _TINY:
                with np.errstate(divide="ignore"):
                    logs = np.log(np.abs(powers[j - 1])) + scales[j - 1]
                top = logs.max(axis=1)
                square = (np.sign(powers[j - 1]) * np.exp(logs - top[:, None])) @ powers[j - 1]
                tiny = np.abs(block).sum(axis=1) < _TINY
                block = np.where(tiny[:, None], square, block)
                offset = np.where(tiny, top + scales[j - 1], 0.0)
            size = np.abs(block).sum(axis=1)
            powers[j] = block / size[:, None]
            scales[j] = offset + np.log(size)
        U = self._U.toarray() if is_sparse(self._U) else self._U
        return np.ascontiguousarray(U[:n, :n]), powers, scales

    @cached_property
    def _ladder(self) -> list[Array]:
        weights = np.exp(-1 - gammaln(np.arange(self._terms) + 1))
        eye = np.eye(self._U.shape[0])
        total = weights[-1] * eye
        for weight in weights[-2::-1]:
            total = self._U @ total + weight * eye
        return [self._stochastic(total)]

    def _stochastic(self, P: Array) -> Array:
        if not self._markov:
            P[self.order :] = np.eye(len(P))[self.order :]
            return P
        P[P < 1e-300] = 0  # Denormal numbers are slow.
        return np.asarray(P / P.sum(axis=1, keepdims=True))

    def _power(self, level: int) -> Array:
        """Return exp(G 2^level / rate)."""
        ladder = self._ladder
        with _growing:
            while len(ladder) <= level and ladder[-1][: self.order, : self.order].any():
                ladder.append(self._stochastic(ladder[-1] @ ladder[-1]))
        return ladder[min(level, len(ladder) - 1)]

    def _climb(self, starts: Array, steps: Array) -> Array:
        """Return `starts` after each of the sorted numbers of steps; common prefixes are shared."""
        vectors = starts[None]
        known = np.zeros(1)
        for level in reversed(range(np.frexp(steps[-1])[1])):
            prefixes = np.unique(np.floor(np.ldexp(steps, -level)))
            vectors = vectors[np.searchsorted(known, np.floor(prefixes / 2))]
            odd = prefixes % 2 == 1
            moved = vectors[odd].reshape(-1, starts.shape[1]) @ self._power(level)
            vectors[odd] = moved.reshape(-1, *starts.shape)
            known = prefixes
        return vectors

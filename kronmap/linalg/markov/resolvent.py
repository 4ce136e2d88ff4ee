"""Solving x (s I - Q) = b, or backward (s I - Q) x = b, for any chain and a shift s >= 0.

With s = 0 the chain must stop in the end, or the system must be consistent.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice

import numpy as np

from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Direction
from kronmap.linalg.markov.elimination import BandOrdering, Elimination
from kronmap.linalg.markov.iterative.bicgstab import System, corrections
from kronmap.linalg.markov.small_chains import GTH_STATES, restricted
from kronmap.linalg.markov.storages import MatrixChain

_SHARED = 15  # Solves that share one elimination.
_ROUND = 300  # Preconditioned products, after which the true residual is taken.
_ROUNDS = 12
_ROUGH = 1e-9  # A residual above this is a reason to eliminate after all.
_SCALE_ROUNDS = 8


def _elimination_cost(chain: Chain) -> float:
    return min(chain.costs.elimination, chain.size**3 / 3 if chain.size <= GTH_STATES else math.inf)


def resolvent_cost(chain: Chain) -> float:
    """Return about how many products one of several solves takes."""
    elimination = _elimination_cost(chain)
    substitution = 40 * math.sqrt(elimination * chain.size) + costs.PER_STATE_SOLVED * chain.size
    direct = (elimination / _SHARED + substitution) / chain.product_cost
    return min(direct, chain.solve_products)


def as_matrix(chain: Chain) -> tuple[MatrixChain, Array] | None:
    """Return a chain as a matrix, with the place of each of its states; None if it does not fit."""
    places = np.arange(chain.size)
    while not isinstance(chain, MatrixChain):
        written = chain.written()
        if written is None:
            return None
        chain, places = written.chain, places[written.places]
    return chain, places


class Resolvent:
    """Solves by elimination where that is quick, and else by BiCGSTAB.

    Attributes:
        tol: The residual that the next solves aim for.
        error: The largest residual of any solve so far, relative to its right side.
    """

    def __init__(self, direction: Direction, shift: float, tol: float = 1e-13) -> None:
        self._direction = direction
        self._shift = shift
        self.tol = tol
        self.error = 0.0
        is_quick = resolvent_cost(direction.chain) < direction.chain.solve_products
        self._direct = self._eliminated() if is_quick else None
        self._may_eliminate = not is_quick

    @cached_property
    def _system(self) -> System:
        chain, backward = self._direction
        return chain.system(self._shift, backward)

    def _eliminated(self) -> Callable[[Array], Array] | None:
        """Without a shift, the solution is 0 in one state of each closed class."""
        written = as_matrix(self._direction.chain)
        if written is None:
            return None
        chain, places = written
        is_free = np.ones(chain.size, bool)
        if not self._shift:
            labels, firsts = np.unique(chain.classes, return_index=True)
            is_free[firsts[labels >= 0]] = False
        if not is_free.any():
            return np.zeros_like
        moves = restricted(chain.moves, np.flatnonzero(is_free))
        band = BandOrdering.of(moves)
        if not band.fits(costs.BEARABLE):
            return None
        exits = self._shift + row_sums(chain.moves[:, ~is_free])[is_free]
        factors = Elimination(moves, exits, band)
        solve = factors.right if self._direction.backward else factors.left
        places = places[is_free]

        def solved(b: Array) -> Array:
            x = np.zeros(len(b))
            x[places] = solve(b[places])
            return x

        return solved

    def __call__(self, b: Array, scales: Array | None = None, guess: Array | None = None) -> Array:
        """Return x. Each entry's residual counts relative to its own scale."""
        if self._direct is None:
            with np.errstate(all="ignore"):
                x, residual = self._iterated(b, None if scales is None else 1 / scales, guess)
            if not residual <= max(_ROUGH, self.tol) and self._may_eliminate:
                self._may_eliminate = False
                self._direct = self._eliminated()
            if self._direct is None:
                self.error = max(self.error, residual)
                return x
        return self._direct(b)

    def _iterated(
        self, b: Array, weights: Array | None, guess: Array | None
    ) -> tuple[Array, float]:
        def size(r: Array) -> float:
            return float(np.linalg.norm(r if weights is None else r * weights)) / math.sqrt(len(r))

        def residual(x: Array) -> Array:
            r = np.empty(len(b))
            self._direction.product(x, r)
            r += b - self._shift * x
            return r

        whole = size(b) or 1.0
        x = np.zeros(len(b)) if guess is None else guess
        r = b if guess is None else residual(x)
        least = size(r)
        for _ in range(_ROUNDS):
            if least <= self.tol * whole:
                break
            enough = max(self.tol * whole / 2, self._system.gain * least)
            for step in islice(corrections(self._system, r, weights), _ROUND):
                if step.weighted <= enough:
                    break
            trial = step._replace(vector=self._system.finish(step.vector)).added_to(x)
            following = residual(trial)
            reached = size(following)
            if reached < least:
                x, r = trial, following
            if not reached < least / 2:
                least = min(least, reached)
                break
            least = reached
        return x, least / whole

    def scales(self, x: Array, power: float, floor: float, steps: int) -> Array:
        """Return a power of the size that each entry of a vector has, now or some steps later."""
        sizes = np.abs(x)
        later = self._shift * np.abs(self(sizes))
        for _ in range(0 if self._direct is None else steps - 1):
            sizes = sizes + later
            later = self._shift * self(later)
        scales = np.maximum(sizes + later, floor) ** power
        for _ in range(_SCALE_ROUNDS if self._direct is None else 0):
            before = scales  # An iteration knows its small entries only once it has weighed them.
            self.error = 0.0
            later = self._shift * np.abs(self(sizes, scales, later / self._shift))
            scales = np.maximum(sizes + later, floor) ** power
            if np.abs(np.log(scales / before)).max() < 1:
                break
        return np.asarray(scales)

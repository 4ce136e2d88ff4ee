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

    def __init__(
        self,
        direction: Direction,
        shift: float,
        tol: float = 1e-13,
        *,
        prefers_exact: bool = False,
        anchors: Array | None = None,
    ) -> None:
        self._direction = direction
        self._shift = shift
        self._anchors = anchors
        self.tol = tol
        self.error = 0.0
        self._direct: Callable[[Array], Array] | None = None
        self._has_tried = False
        # What comes to a state that is never left has no equation.
        self._stops = None if shift else np.flatnonzero(direction.chain.leaving == 0)
        if self.is_quick(direction.chain, prefers_exact):
            self.eliminate()

    @staticmethod
    def is_quick(chain: Chain, prefers_exact: bool = False) -> bool:
        """Tell whether elimination is the quicker way; if it is preferred, whether it is quick."""
        is_cheap = chain.size <= costs.EXACT_STATES and _elimination_cost(chain) <= costs.SLOW
        return (prefers_exact and is_cheap) or resolvent_cost(chain) < chain.solve_products

    @property
    def is_direct(self) -> bool:
        """Whether it solves by elimination, which keeps the digits of every entry."""
        return self._direct is not None

    def eliminate(self) -> bool:
        """Solve by elimination from now on, and tell whether that can be done."""
        if not self._has_tried:
            self._has_tried = True
            self._direct = self._eliminated()
        return self.is_direct

    @cached_property
    def _system(self) -> System:
        chain, backward = self._direction
        return chain.system(self._shift, backward)

    def _eliminated(self) -> Callable[[Array], Array] | None:
        """Without a shift, the solution is 0 where each closed class has its largest anchor."""
        written = as_matrix(self._direction.chain)
        if written is None:
            return None
        chain, places = written
        is_free = np.ones(chain.size, bool)
        if not self._shift:
            anchors = np.zeros(chain.size) if self._anchors is None else self._anchors[places]
            order = np.argsort(-anchors, kind="stable")
            labels, firsts = np.unique(chain.classes[order], return_index=True)
            is_free[order[firsts[labels >= 0]]] = False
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
            if residual <= max(_ROUGH, self.tol) or not self.eliminate():
                self.error = max(self.error, residual)
                return x
        assert self._direct is not None
        return self._direct(b)

    def _iterated(
        self, b: Array, weights: Array | None, guess: Array | None
    ) -> tuple[Array, float]:
        def size(r: Array) -> float:
            return float(np.linalg.norm(r if weights is None else r * weights)) / math.sqrt(len(r))

        def residual(x: Array) -> Array:
            r = np.empty(len(b))
            self._direction.product(x, r)
            r += b - self._shift * x if self._shift else b
            if self._stops is not None:
                r[self._stops] = 0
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

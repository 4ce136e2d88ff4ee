"""The matrices G and R of a quasi-birth-death process, by cyclic reduction (Bini and Meini, 1996).

B, L and F are the blocks down, local and up. G solves B + L G + F G^2 = 0, and R solves
F + R L + R^2 B = 0. Each step of the reduction watches only every second level that is left.

The quick form shifts G's eigenvalue 1 to 0 (He, Meini and Rhee, 2001), and takes blocks of any
sign. It loses digits where rates differ widely. For Markovian blocks there is a form that never
subtracts (Ye, 2002); it takes a few times as long, and every entry is relatively accurate.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError, UnstableQueueError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.executors import interruptibly
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.small_chains import (
    null_vector,
    relaxation_time,
    small_stationary,
    spans_decades,
)
from kronmap.linalg.memory import require_memory

_MOST_REDUCTIONS = 200
_SMALL = 64  # Up to this order the form without subtraction takes milliseconds.
_GOOD_ENOUGH = 1e-10

_LARGE = 600  # From this order that form takes minutes...

_GOOD_ENOUGH_IF_LARGE = 1e-7  # ...which this error, duly stated, is not worth.

_EPS = float(np.finfo(float).eps)


class Powers:
    """The powers of R, and their sum inv(I - R).

    `squares` holds R, R^2, R^4, ... If that list is `complete`, the sum needs no subtraction.
    """

    def __init__(self, squares: list[Array], complete: bool = False) -> None:
        self.R = squares[0]
        self._squares = squares
        self._factors = list(squares) if complete else None

    @cached_property
    def _inverse(self) -> Inverse:
        return Inverse(np.eye(len(self.R)) - self.R)

    def sum_right(self, v: Array) -> Array:
        """Return the sum of R^j v over all j."""
        if self._factors is None:
            return self._inverse.right(v)
        for square in self._factors:
            v = v + square @ v
        return v

    def sum_left(self, x: Array) -> Array:
        """Return the sum of x R^j over all j."""
        if self._factors is None:
            return self._inverse.left(x)
        for square in self._factors:
            x = x + x @ square
        return x

    def advanced(self, x: Array, steps: int) -> Array:
        """Return x R^steps."""
        for bit in range(steps.bit_length()):
            if bit == len(self._squares):
                self._squares.append(self._squares[-1] @ self._squares[-1])
            if steps >> bit & 1:
                x = x @ self._squares[bit]
        return x


class FirstPassage(NamedTuple):
    """G, the powers of R, the residual of G's equation, and the relative error of the moments."""

    G: Array
    powers: Powers
    residual: float
    error: float


def _residual(B: Array, L: Array, F: Array, G: Array) -> float:
    return float((np.abs(B + (L + F @ G) @ G).sum(axis=1) / np.abs(L).sum(axis=1)).max())


def _reduced(down: Array, up: Array, solve: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return where a move down, and a move up, go next: down in the first half, and up after it."""
    solved = solve(np.hstack([down, up]))
    return down @ solved, up @ solved


def _shifted(B: Array, L: Array, F: Array, falling: float) -> FirstPassage:
    n = len(L)
    shift = np.full(n, 1 / n)
    first = B - np.outer(B.sum(axis=1), shift)
    down = first
    up = F
    local = censored = L + np.outer(F.sum(axis=1), shift)
    for _ in range(_MOST_REDUCTIONS // 3):
        downs, ups = interruptibly(n, _reduced, down, up, partial(np.linalg.solve, -local))
        down = downs[:, :n]
        up = ups[:, n:]
        local = local + downs[:, n:] + ups[:, :n]
        censored = censored + ups[:, :n]
        sizes = np.abs(np.diag(local))
        left = [(np.abs(block).sum(axis=1) / sizes).max() for block in (down, up)]
        if left[0] * left[1] < 1e-17:
            break
    G = interruptibly(n, np.linalg.solve, -censored, first) + shift
    residual = interruptibly(n, _residual, B, L, F, G)
    if not residual < 1e-8:
        raise ConvergenceError(f"Cyclic reduction stalled at a residual of {residual:.1e}.")
    powers = Powers([interruptibly(n, lambda: np.linalg.solve(-(L + F @ G).T, F.T).T)])

    # Rounding is a leak of eps times the fastest rate. It acts for as long as the level or the
    # phase takes to forget, and it hides a decay of the levels that is smaller still.
    levels = np.abs(powers.sum_right(np.ones(n))).max()
    longest = max(levels / falling, relaxation_time(B + L + F))
    second = np.abs(powers.advanced(np.ones(n), 2)).sum()
    decay = np.abs(powers.advanced(np.ones(n), 3)).sum() / (second or 1.0)
    error = 4 * max(residual, _EPS) * np.abs(L).max() * longest / min(1, 10 * decay + 1e-300)
    return FirstPassage(G, powers, residual, float(error))


def _without_subtraction(B: Array, L: Array, F: Array, load: float) -> FirstPassage:
    n = len(L)
    down = B
    up = F
    local = censored = moves_of(L)
    stages = []
    for _ in range(_MOST_REDUCTIONS):
        times = Elimination(local, down.sum(axis=1) + up.sum(axis=1))
        stages.append((times, down, up))
        if times.right(up.sum(axis=1)).max() < _EPS / 100:
            break
        require_memory(32 * len(stages) * n * n, "Solving this stiff queue")
        downs, ups = interruptibly(n, _reduced, down, up, times.right)
        down = downs[:, :n]
        up = ups[:, n:]
        local = moves_of(local + downs[:, n:] + ups[:, :n])
        censored = censored + ups[:, :n]
    else:
        raise ConvergenceError("Cyclic reduction did not settle: the level hardly drifts down.")

    # The R of each stage is the square of the one before, and follows from the next one's.
    squares = [np.zeros((n, n))]
    for times, down, up in reversed(stages):
        squares.insert(0, times.left(up + squares[0] @ down))
    G = Elimination(moves_of(censored), B.sum(axis=1)).right(B)
    error = 8 * _EPS * (len(stages) + np.sqrt(n)) / (1 - load)
    return FirstPassage(G, Powers(squares[:-1], complete=True), _residual(B, L, F, G), error)


def first_passage(B: Array, L: Array, F: Array, markovian: bool) -> FirstPassage:
    """Solve in the quick form, if that is accurate or the only one.

    Raises:
        UnstableQueueError: The level does not drift down.
    """
    theta = (
        small_stationary(B + L + F, "The chain of phases") if markovian else null_vector(B + L + F)
    )
    rising = (theta @ F).sum()
    falling = (theta @ B).sum()
    load = rising / falling if falling > 0 else np.inf
    if not load < 1 - 1e-12:
        raise UnstableQueueError(
            f"The level does not drift down: its utilization is {load:.6g}.", load
        )
    if not markovian:
        return _shifted(B, L, F, falling)
    if len(L) > _SMALL or not spans_decades(B, L, F):
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            quick = _shifted(B, L, F, falling)
            if quick.error < (_GOOD_ENOUGH if len(L) < _LARGE else _GOOD_ENOUGH_IF_LARGE):
                return quick
    return _without_subtraction(B, L, F, load)

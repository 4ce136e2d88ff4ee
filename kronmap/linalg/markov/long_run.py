"""The long-run distribution of a chain, by the cheapest method whose error can be vouched for.

1. The iteration of the chain's storage, if `costs` finds it quicker than elimination, and if its
   answer passes the test for metastable sets.
2. Else the chain is written in the next more explicit storage, down to a matrix.
3. Each closed class of that is solved without subtraction: by GTH elimination if that takes
   seconds, and else by multilevel aggregation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.errors import warn
from kronmap.linalg.arrays import Array, Matrix, is_sparse, row_sums
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Iteration
from kronmap.linalg.markov.earlier import Earlier
from kronmap.linalg.markov.elimination import BandOrdering, Elimination
from kronmap.linalg.markov.iterative.multilevel import aggregate
from kronmap.linalg.markov.small_chains import GTH_STATES, require_one_label, restricted
from kronmap.linalg.markov.solution import (
    DOUBTFUL,
    PassedTest,
    Solution,
    SolverInfo,
    SolverSettings,
)
from kronmap.linalg.markov.storages import MatrixChain

_CYCLES = 300
_FAR_BELOW = (
    1e-4  # Plain sweeps settle a figure so far below the floor sooner than a residual does.
)
_ABOVE_FLOOR = 1e14  # An iteration gives ten digits of a probability so far above its floor.
_LEAST_GUESS = 1e-300


class LongRun:
    """The limit of a chain's distribution from its start, as accurate as its figures need."""

    def __init__(
        self,
        chain: Chain,
        settings: SolverSettings | None = None,
        guess: Array | Earlier | None = None,
    ) -> None:
        self.chain = chain
        self._settings = settings or SolverSettings()
        self._earlier = guess if isinstance(guess, Earlier) else Earlier.of(guess)
        self._iteration: Iteration | None = None  # That of `_best`, while it can go on.
        self._test: PassedTest | None = None

    @property
    def so_far(self) -> Solution:
        """The solution, as accurate as the figures until now have needed it."""
        return self._best

    @property
    def is_iterated(self) -> bool:
        """Whether its chain has passed the test for metastable sets."""
        return bool(self._best and self._test)

    def handed_on(self) -> Earlier:
        """Return what helps with the same chain at other rates."""
        is_solved = "_best" in vars(self)
        return self._earlier.and_now(self._best.vector, self._test) if is_solved else self._earlier

    @cached_property
    def _best(self) -> Solution:
        chain, settings = self.chain, self._settings
        iterate = costs.is_worth_iterating(chain, settings.method)
        guess = self._earlier.guess() if iterate or len(self._earlier.vectors) == 1 else None
        iteration = chain.iteration(settings, guess) if iterate else None
        if iteration is not None:
            iteration.test = self._earlier.test
            found = iteration.solve()
            self._test = iteration.test if found else None
            if found and (settings.method or _is_deep_enough(found)):
                self._iteration = iteration
                return found
            guess = iteration.vector
        is_untried = iterate and iteration is None
        found = _solve_written(chain, settings, guess, is_untried, iterate_fewer=iterate)
        return found or chain.unwritten_solution(settings)

    def solution(self) -> Solution:
        """Return the whole distribution, and how it was found."""
        best = self._best
        if self._iteration is not None:
            better = self._iteration.settled(best) or self._without_subtraction()
            if not better:
                warn(f"The probabilities may be off by {best.info.error:.0e} in all.")
            self._best = better or best
            self._iteration = None
        return self._best

    def figure(self, of: Callable[[Array], float], largest: float) -> float:
        """Return a linear function of the distribution, whose weights are at most `largest`."""
        while abs(value := of(self._best.vector)) < (floor := self._best.floor * largest):
            iteration, factor = self._iteration, abs(value) / floor
            better = iteration.tightened(factor) if iteration and factor > _FAR_BELOW else None
            if iteration and not better:
                self.solution()
                continue
            better = better or self._without_subtraction()
            if not better:
                warn("This figure is too small to be accurate, in a model too large to write out.")
                break
            self._best = better
        return value

    def mean(self, values: Array) -> float:
        """Return the long-run mean of a value for each state."""
        largest = max(values.max(), -values.min())
        return self.figure(lambda x: float(x @ values), largest) if largest else 0.0

    def _without_subtraction(self) -> Solution | None:
        self._iteration = None
        return _solve_written(self.chain, self._settings, self._best.vector)


def _is_deep_enough(found: Solution) -> bool:
    return len(found.vector) > costs.EXACT_STATES or found.vector.min() > found.floor


def _solve_written(
    chain: Chain,
    settings: SolverSettings,
    guess: Array | None,
    iterate: bool = False,
    *,
    iterate_fewer: bool = False,
) -> Solution | None:
    """Solve a chain in its next storage; None if it does not fit there.

    An iteration is tried there if `iterate`; if `iterate_fewer`, also if that has fewer states.
    """
    if isinstance(chain, MatrixChain):
        return _solve_classes(chain, settings, guess, iterate)
    written = chain.written()
    if written is None:
        return None
    if iterate_fewer and written.chain.size < chain.size:
        iterate = True
        guess = None  # Its probability may lie on the states that were left out.
    own_guess = None if guess is None else guess[written.places]
    if iterate:
        found: Solution | None = LongRun(written.chain, settings, own_guess).solution()
    else:
        found = _solve_written(written.chain, settings, own_guess)
    if found is None:
        return None
    x = np.zeros(chain.size)
    x[written.places] = found.vector
    return found._replace(vector=x)


def _solve_classes(
    chain: MatrixChain, settings: SolverSettings, guess: Array | None, iterate: bool
) -> Solution:
    """Weigh the stationary vector of each closed class by the chance of ending up in it."""
    labels = chain.classes
    if not labels.any():
        return _solve_irreducible(chain, settings, guess)
    closed = labels >= 0
    shares, error = _class_shares(chain)
    x = np.where(closed, shares[labels], 0.0)
    worst = Solution(x, SolverInfo("absorbing", 0.0, 0))
    sizes = np.bincount(labels[closed])
    by_class = np.flatnonzero(closed)[np.argsort(labels[closed], kind="stable")]
    ends = np.cumsum(sizes)
    for label in np.flatnonzero(sizes > 1):
        states = by_class[ends[label] - sizes[label] : ends[label]]
        own = MatrixChain(restricted(chain.moves, states))
        own_guess = None if guess is None else guess[states] + _LEAST_GUESS
        if iterate:
            found = LongRun(own, settings, own_guess).solution()
        else:
            found = _solve_irreducible(own, settings, own_guess)
        x[states] *= found.vector
        floor = max(found.floor, worst.floor)
        worst = max(found, worst, key=lambda solution: solution.info.error)._replace(floor=floor)
    return Solution(x, replace(worst.info, error=worst.info.error + error), worst.floor)


def _class_shares(chain: MatrixChain) -> tuple[Array, float]:
    """Return the chance of ending up in each closed class, and its error."""
    labels = chain.classes
    start = chain.start()
    if start is None:
        require_one_label(labels, "Q")
    if start is None or labels.max() == 0:
        return np.ones(1), 0.0
    closed = labels >= 0
    entered = start[closed]
    error = 0.0
    if not closed.all():
        leaving = chain.moves[~closed]
        moves, ending = leaving[:, ~closed], leaving[:, closed]
        band = BandOrdering.of(moves)
        if is_passage_direct(moves, band):
            times, error = Elimination(moves, row_sums(ending), band).left(start[~closed]), 1e-13
        else:
            times, error = times_by_restarts(moves, row_sums(ending), start[~closed]), 1e-10
        entered = entered + times @ ending
    return np.bincount(labels[closed], entered) / entered.sum(), error


def _solve_irreducible(
    chain: MatrixChain, settings: SolverSettings, guess: Array | None
) -> Solution:
    """Return the stationary vector with every entry relatively accurate."""
    allowed = {"gth": costs.BEARABLE, "aggregation": -1}.get(settings.method or "", costs.SLOW)
    if (chain.size == 1 or chain.band.fits(allowed)) and (found := _eliminated(chain)):
        return found
    wanted = 100 * settings.tol
    start = np.ones(chain.size) if guess is None else guess
    logs, errors, cycles = aggregate(chain.moves, start, wanted, _CYCLES)
    x = np.exp(logs)
    worst = float(errors.max())
    if worst > 100 * wanted and chain.band.fits(costs.BEARABLE) and (found := _eliminated(chain)):
        return found
    if worst > max(DOUBTFUL, wanted):
        warn(
            f"The stationary vector did not settle in {cycles} cycles: its entries may be off by"
            f" a share of {min(worst, 1):.0e}."
        )
    info = SolverInfo("multilevel aggregation", _residual(chain, x), cycles, error=min(worst, 2.0))
    return Solution(x, info)


def _eliminated(chain: MatrixChain) -> Solution | None:
    """Solve an irreducible chain directly; None if its range is beyond floating-point numbers."""
    x = Elimination(chain.moves, np.zeros(chain.size), chain.band).stationary()
    if x is None:
        return None
    error = 4 * np.finfo(float).eps * (chain.size + abs(np.log(max(x.min(), 1e-300))))
    return Solution(x, SolverInfo("gth", _residual(chain, x), 0, error=float(error)))


def _residual(chain: MatrixChain, x: Array) -> float:
    outflows = x * chain.leaving
    return float(np.abs(x @ chain.moves - outflows).sum() / (outflows.sum() or 1.0))


def is_passage_direct(moves: Matrix, band: BandOrdering) -> bool:
    """Tell whether the mean times before a chain ends are best found by elimination."""
    if moves.shape[0] <= GTH_STATES or not is_sparse(moves):
        return True
    return band.fits(costs.iterated_passage(moves.nnz))


def times_by_restarts(moves: Matrix, exits: Array, start: Array) -> Array:
    """Return the mean time in each state before a chain ends by its `exits`.

    The chain is made to start afresh whenever it ends. The times are then its stationary vector
    over its rate of ending, so they are as reliable as any stationary vector, even where ending
    takes 1e30 times as long as a move.
    """
    if not start.any():
        return np.zeros(len(start))
    pace = float(np.median(row_sums(moves) + exits))  # Of leaving the extra state.
    restart = sp.csr_array(start[None] * (pace / start.sum()))
    ending = sp.csr_array(exits[:, None])
    run = LongRun(MatrixChain(sp.block_array([[moves, ending], [restart, None]], format="csr")))
    ended = run.figure(lambda x: float(x[-1]), _ABOVE_FLOOR)
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(run.solution().vector[:-1] * (start.sum() / np.float64(ended * pace)))

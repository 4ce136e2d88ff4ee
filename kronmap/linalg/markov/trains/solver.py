"""The stationary vector as a tensor train, with an estimate of each figure's error.

AMEn alternates with aggregation along the axes, which mends slow switches and rare states. The
whole is done twice, from different starts and on different scales. The second train, the *twin*,
is rougher, so a figure's difference between the two bounds its error. Twins that stay apart show
a slow mode that neither method sees.

Where AMEn stalls, nested truncation takes over. A chain that is small enough is solved as an array
instead.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError, warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.mean_field import is_bistable, mean_field
from kronmap.linalg.markov.small_chains import GTH_STATES
from kronmap.linalg.markov.solution import SolverInfo, SolverSettings
from kronmap.linalg.markov.trains.amen import (
    FLOOR,
    poisson_train,
    roots_of,
    scaled_by,
    stationary_train,
)
from kronmap.linalg.markov.trains.marginals import (
    aggregated,
    marginals_of,
    pair_mismatch,
    relative_differences,
    with_marginals,
)
from kronmap.linalg.markov.trains.nested import nested_train
from kronmap.linalg.operators.operator import Operator
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator, operator_cores, require_modes
from kronmap_kernels.threads import single_blas_thread

MOST_RANK = 150
_ROUGHER = 10  # The twin's tolerance over the train's.
_APART = 0.07  # Twins that differ more, in the scaled norm, have not forgotten their starts.
_UNSURE = 500  # Times the tolerance: a larger relative error gives a warning...
_ALWAYS_UNSURE = 0.05  # ...as this one does at any tolerance.
_NEVER_UNSURE = 1e-6
_TIGHTER = 30  # The tolerance falls so much, while the twins disagree...
_FINEST = 1e-11  # ...down to this.
_ROUNDS = 12  # Of AMEn and aggregation.
_RESCALE = 100  # A marginal that is so many times its guess, or so many times less, replaces it.
_SLOW = 1e-3  # Of the rate of all moves: an axis that relaxes more slowly needs more checks.
_NESTED_LINKS = 10_000  # Entries of an axis toward the rest. Nesting holds a matrix for each.
_ARRAY_STATES = 2**20

_ATTEMPTS_IF_SMALL = 2
_NESTING_FAULTS = ConvergenceError, InvalidModelError, np.linalg.LinAlgError


@dataclass(frozen=True)
class TrainSolution:
    """A stationary vector, its twin, and the relative error from which a figure is unsure."""

    vector: TensorTrain
    twin: TensorTrain
    info: SolverInfo
    unsure: float

    def figure(self, of: Callable[[TensorTrain], Any], what: str) -> Array:
        """Return a figure of the vector, with a warning if the twin's is too different."""
        value = np.asarray(of(self.vector))
        self.warn_if_unsure(relative_differences(value, of(self.twin)).max(), what)
        return value

    def warn_if_unsure(self, error: float, what: str) -> None:
        """Warn of a relative error that is too large."""
        if not error <= self.unsure:
            warn(
                f"{what} may be off by {error:.0%} or more: a tensor train holds rare states only"
                " roughly. Use format='array' if the model fits in memory, or else simulate."
            )


class _Iterate(NamedTuple):
    """A train, the marginals by which it is scaled, its residual, and the sweeps so far."""

    train: TensorTrain
    guesses: list[Array]
    residual: float = np.inf
    sweeps: int = 0


def _product(marginals: Sequence[Array]) -> TensorTrain:
    return TensorTrain([(p / p.sum())[None, :, None] for p in marginals])


def _other_start(guesses: Sequence[Array]) -> _Iterate:
    """Return tilted marginals. With several closed classes, they lead to another vector."""
    rng = np.random.default_rng(0)
    size = min(1.0, 1.2 / np.sqrt(len(guesses)))
    tilted = []
    for p in guesses:
        ramp = np.linspace(-1, 1, len(p))
        tilted.append(
            p**0.9 * np.exp(size * (rng.choice([-1, 1]) * ramp + rng.permutation(ramp) / 2))
        )
    return _Iterate(_product(tilted), tilted)


def _error(x: TensorTrain, twin: TensorTrain) -> float:
    pairs = zip(marginals_of(x), marginals_of(twin), strict=True)
    return max(float(relative_differences(a, b).max()) for a, b in pairs)


def largest_change(x: TensorTrain, y: TensorTrain) -> float:
    """Return the largest total difference between two marginals of one axis."""
    pairs = zip(marginals_of(x), marginals_of(y), strict=True)
    return max(float(np.abs(a - b).sum()) for a, b in pairs)


def _relaxation(generator: Array) -> float:
    """Return the rate at which a small chain forgets its start."""
    return float(np.sort(-np.linalg.eigvals(generator).real)[1])


class _TrainProblem:
    def __init__(
        self, Q: Operator, guesses: Sequence[Array], tol: float, sweeps: int, rank: int
    ) -> None:
        self._tol = tol
        self._sweeps = sweeps
        self._rank = rank
        self._unsure = float(np.clip(_UNSURE * tol, _NEVER_UNSURE, _ALWAYS_UNSURE))
        self._modes = require_modes(Q)
        self._Q = TrainOperator(operator_cores(self._modes))
        links = max(core.shape[1] ** 2 * core.shape[3] for core in self._Q.cores)
        self.may_nest = links <= _NESTED_LINKS
        generators, vectors = mean_field(self._modes)
        self._guesses = list(guesses) or vectors
        self._rate = -sum(
            float(p @ np.diag(G)) for p, G in zip(self._guesses, generators, strict=True)
        )
        self._slow = [k for k, G in enumerate(generators) if _relaxation(G) < _SLOW * self._rate]
        sums = TensorTrain([core.sum(axis=2) / np.sqrt(core.shape[1]) for core in self._Q.cores])
        terms = [
            abs(scale) * math.prod(np.abs(M).max() for M in own.values())
            for scale, own in self._modes.terms
        ]
        if not sums.norm() <= 1e-7 * sum(terms):
            raise InvalidModelError("Q is not a generator: its rows do not sum to zero.")

    def _settled(self, estimate: _Iterate, tol: float) -> _Iterate:
        """Alternate AMEn and aggregation, until the latter hardly changes the marginals."""
        x, guesses, _, sweeps = estimate
        for _ in range(_ROUNDS):
            solved, residual, done = stationary_train(
                self._Q, guesses, x, self._rate, tol, self._sweeps, self._rank
            )
            sweeps += done
            x = aggregated(solved, self._modes)
            marginals = marginals_of(x)
            moved = largest_change(x, solved)
            ratios = [
                np.maximum(p, FLOOR) / np.maximum(g / g.sum(), FLOOR)
                for p, g in zip(marginals, guesses, strict=True)
            ]
            if max(ratio.max() for ratio in ratios) > _RESCALE:
                guesses = [np.abs(p) for p in marginals]
            elif moved <= 20 * tol:
                break
        return _Iterate(x, guesses, residual, sweeps)

    def _solution(self, x: TensorTrain, twin: TensorTrain, info: SolverInfo) -> TrainSolution:
        x = with_marginals(x, [np.abs(p) / np.abs(p).sum() for p in marginals_of(x)])
        if min(p.min() for p in marginals_of(x)) < 0:
            raise ConvergenceError("The tensor train has negative probabilities. Lower tol.")
        error = max(_error(x, twin), info.error)
        return TrainSolution(x, twin, replace(info, ranks=x.ranks, error=error), self._unsure)

    def _apart(self, best: _Iterate, twin: _Iterate) -> float:
        undo = [1 / root for root in roots_of(best.guesses)]
        return scaled_by(best.train - twin.train, undo).norm() / scaled_by(best.train, undo).norm()

    def _attempts(self) -> Iterator[tuple[_Iterate, _Iterate]]:
        """Yield the train and its twin, each time with one of them finer."""
        tol = self._tol
        best = self._settled(_Iterate(_product(self._guesses), self._guesses), tol)
        twin = _other_start([np.abs(p) for p in marginals_of(best.train)])
        try:
            twin = self._settled(twin, min(_ROUGHER * tol, 1e-2))
        except ConvergenceError:  # The other scale may not suit a slow switch.
            twin = self._settled(twin._replace(guesses=best.guesses), 2 * tol)
        yield best, twin
        while True:
            twin = self._settled(twin, 2 * tol)
            yield best, twin
            tol /= _TIGHTER
            if tol < _FINEST:
                return
            best = self._settled(best, tol)

    def by_amen(self, attempts: int | None = None) -> TrainSolution:
        """Tighten the tolerance until the twins agree, or until that is of no use."""
        found: list[TrainSolution] = []
        misfits: list[float] = []
        try:
            for best, twin in islice(self._attempts(), attempts):
                mismatch = pair_mismatch(best.train, self._modes, self._slow)
                misfits.append(max(self._apart(best, twin), mismatch))
                if misfits[-1] < _APART:
                    info = SolverInfo(
                        "amen", best.residual, best.sweeps, error=max(best.residual, mismatch)
                    )
                    found.append(self._solution(best.train, twin.train, info))
                    errors = [solution.info.error for solution in found]
                    if errors[-1] <= self._unsure or (
                        len(errors) > 2 and errors[-1] > errors[-3] / 2
                    ):
                        break
                elif len(misfits) > 3 and not misfits[-1] < misfits[-4] / 2:
                    break
        except ConvergenceError:
            if not misfits:
                raise
        if not found:
            raise InvalidModelError(
                "Two starts give different tensor trains: Q has several closed classes, or a slow"
                " mode that no single component shows. Use format='array', or simulate."
            )
        return found[-1]

    def by_nesting(self) -> TrainSolution:
        x, twin, change = nested_train(self._Q, self._guesses, self._rate, self._tol, self._rank)
        best = aggregated(x, self._modes)
        twin = aggregated(twin, self._modes)
        mismatch = max(largest_change(x, best), pair_mismatch(best, self._modes, self._slow))
        apart = max(mismatch, largest_change(best, twin))
        if not apart < _APART or is_bistable(self._modes, marginals_of(best)):
            raise ConvergenceError("Nested truncation has missed a slow mode.")
        info = SolverInfo("nested truncation", change, 1, error=max(change, mismatch))
        return self._solution(best, twin, info)

    def from_array(self, x: Array) -> TrainSolution:
        """Decompose the exact vector, on the scale of its marginals."""
        tensor = x.reshape(self._modes.sizes)
        axes = range(tensor.ndim)
        marginals = [tensor.sum(axis=tuple(j for j in axes if j != k)) for k in axes]
        roots = [np.sqrt(np.maximum(p, 1e-300 ** (1 / tensor.ndim))) for p in marginals]
        scaled = tensor / reduce(np.multiply.outer, roots)
        trains = [TensorTrain.from_dense(scaled, tol=1e-14, rank=self._rank)]
        trains.append(trains[0].round(1e-13, rank=max(1, self._rank * 9 // 10)))
        train, twin = (with_marginals(scaled_by(y, roots), marginals) for y in trains)
        return self._solution(train, twin, SolverInfo("array", 0.0, 0, error=_NEVER_UNSURE))


def solve_in_train_form(
    Q: Operator,
    settings: SolverSettings,
    rank: int,
    as_array: Callable[[], Array],
    guesses: Sequence[Array] = (),
) -> TrainSolution:
    """Solve x Q = 0 with at most `maxiter` sweeps at a time, and at most this rank.

    `guesses` are the marginals to start from; by default, those of the mean field.
    """
    problem = _TrainProblem(Q, guesses, settings.tol, settings.maxiter, rank)
    if settings.method == "nested":
        with single_blas_thread(), suppress(*_NESTING_FAULTS):
            return problem.by_nesting()
    if Q.shape[0] > _ARRAY_STATES or settings.method == "amen":
        with single_blas_thread():
            return _by_either(problem)
    if Q.shape[0] > GTH_STATES:
        with single_blas_thread(), suppress(ConvergenceError, InvalidModelError):
            found = problem.by_amen(_ATTEMPTS_IF_SMALL)
            if found.info.error <= found.unsure:
                return found
    return problem.from_array(as_array())


def relative_values(
    Q: Operator, x: TensorTrain, rates: TensorTrain, mean: float
) -> tuple[TensorTrain, TensorTrain]:
    """Return what each state earns above the long-run mean: finely, and roughly."""
    generators, _ = mean_field(require_modes(Q))
    marginals = [np.abs(p) for p in marginals_of(x)]
    rate = -sum(float(p @ np.diag(G)) for p, G in zip(marginals, generators, strict=True))
    source = rates - TensorTrain([np.ones((1, n, 1)) for n in x.shape]) * mean
    with single_blas_thread():
        return poisson_train(TrainOperator.of(Q), marginals, source, rate, MOST_RANK)


def _by_either(problem: _TrainProblem) -> TrainSolution:
    try:
        return problem.by_amen()
    except ConvergenceError as stalled:
        if not problem.may_nest:
            raise
        try:
            return problem.by_nesting()
        except _NESTING_FAULTS:
            raise stalled from None

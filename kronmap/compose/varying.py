"""A composition whose rates follow clocks or functions of the time.

Under clocks the rates are constant for a slot at a time, so each slot is an exact transient. Their
long run is the periodic one. Under a function, the equations go to a solver with error control.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, gmres

from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.wiring import IMMEDIATE
from kronmap.errors import ConvergenceError, InvalidModelError, TooLargeError, warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Direction
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.resolvent import Resolvent, as_matrix
from kronmap.linalg.markov.solution import ACCURACY, DOUBTFUL
from kronmap.linalg.markov.transient.question import FINE, Attempt, Curve, Question
from kronmap.linalg.markov.transient.solver import follow, refined
from kronmap.linalg.markov.values import closed_parts
from kronmap.linalg.memory import allowed_bytes
from kronmap.models.mdmap.clock import Clock

#: Takes a vector, and the factor on each event's rate. Gives a number or an array.
Figures = Callable[[Array, dict[str, float]], Any]

_MANY_CYCLES = 50  # From here, the periodic long run is found first, to stop at.
_SETTLED = 1e-10
_TOLS = 1e-10, 1e-8  # Of the equations' solver: the answer's, and that of the run that checks it.
_LEAST_STEPS = 400
_SAMPLES = 20_001  # Of a function, among which its jumps and short peaks are found.
_STIFF_JUMPS = 3e4
_IMPLICIT_STATES = 20_000
_ROUNDING = 1e-14


class Varying:
    """The chains of a space at each time."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._start = np.asarray(space.chain.start())
        timings = space.wiring.all_timings()
        self._profiles = list(
            {id(own): own for own in timings if own not in (None, IMMEDIATE)}.values()
        )
        self._follows = np.array(
            [[own is profile for own in timings] for profile in self._profiles]
        )
        self._has_clocks = all(isinstance(own, Clock) for own in self._profiles)
        self._chain_for = lru_cache(min(512, allowed_bytes() // (800 * space.size)))(
            self._new_chain
        )

    def _levels(self, time: float) -> tuple[float, ...]:
        """Return the value of each profile."""
        levels = []
        for own in self._profiles:
            if isinstance(own, Clock):
                slot = (time - own.origin) / own.period % 1 * len(own.rates)
                levels.append(float(own.rates[int(slot) % len(own.rates)]))
                continue
            levels.append(float(own(time)))
            if not 0 <= levels[-1] < math.inf:
                raise InvalidModelError(
                    f"At the time {time:g}, a function gives the rate {levels[-1]:g}."
                )
        return tuple(levels)

    def _new_chain(self, levels: tuple[float, ...]) -> Chain:
        return self._space.chain_at(~self._follows.any(axis=0) + np.dot(levels, self._follows))

    def _by_event(self, levels: tuple[float, ...]) -> dict[str, float]:
        by_profile = dict(zip(map(id, self._profiles), levels, strict=True))
        return {
            name: by_profile.get(id(own), 1.0) for name, own in self._space.wiring.timings.items()
        }

    def _pieces(self, first: float, last: float) -> Iterator[tuple[float, tuple[float, ...]]]:
        """Yield the length and the levels of each stretch in which no clock changes."""
        edges = [np.array([first, last])]
        for clock in self._profiles:
            width = clock.period / len(clock.rates)
            slots = np.arange(
                math.ceil((first - clock.origin) / width), (last - clock.origin) / width
            )
            changes = clock.rates != np.roll(clock.rates, 1)
            edges.append(
                clock.origin + width * slots[changes[slots.astype(np.int64) % len(changes)]]
            )
        for start, end in pairwise(np.unique(np.concatenate(edges).clip(first, last))):
            yield end - start, self._levels((start + end) / 2)

    def _carried(
        self, x: Array, first: float, last: float, of: Figures | None, attempt: Attempt = FINE
    ) -> tuple[Array, Any, float]:
        """Return the vector at a later time, the figures' integral until then, and its error."""
        total, error = 0.0, 0.0
        for length, levels in self._pieces(first, last):
            direction, times = Direction(self._chain_for(levels)), np.array([length])
            if of is not None:
                spent = follow(direction, x, Question(times, summed=True), attempt).values[0]
                total = total + np.asarray(of(spent, self._by_event(levels)))
            (x,), errors = follow(direction, x, Question(times), attempt)
            error += float(errors.max())
        return x, total, error

    @cached_property
    def _period(self) -> float | None:
        """The time after which all clocks repeat, if one of theirs is such a time."""
        longest = max(clock.period for clock in self._profiles) if self._has_clocks else 0.0
        turns = np.array([longest / clock.period for clock in self._profiles if longest])
        return longest if longest and np.allclose(turns, turns.round(), rtol=1e-12) else None

    @cached_property
    def _periodic(self) -> tuple[Array, Array] | None:
        """The distribution that each cycle starts with in the long run, and what it may be off by.

        It solves x M = x for the move M of a whole cycle. For slow modes, I - M is nearly the
        period times minus the mean generator, whose inverse is the preconditioner.
        """
        period = self._period or 0.0
        mean = LongRun(self._space.chain)
        if closed_parts(mean) is not None:
            return None
        guess = mean.solution().vector
        scales = np.sqrt(np.maximum(guess, 1e-30))
        resolvent = Resolvent(Direction(mean.chain), 0.0, 1e-10, prefers_exact=True, anchors=guess)

        def correction(x: Array) -> Array:
            change = self._carried(x, 0, period, None)[0] - x
            change -= change.sum() * guess
            slow = resolvent(change) / period
            return np.asarray(change + slow - slow.sum() * guess) * (guess > 0)

        system = LinearOperator(
            (len(guess),) * 2, lambda y: -correction(y * scales) / scales, dtype=float
        )
        step, _ = gmres(
            system, correction(guess) / scales, rtol=0, atol=1e-11, restart=30, maxiter=4
        )
        x = np.maximum(guess + step * scales, 0)
        return x / x.sum(), np.abs(correction(x))

    def in_long_run(self, of: Figures, largest: float, floor: float = 0.0) -> Array:
        """Return the mean of some figures over a cycle, in the long run."""
        if self._period is None:
            raise InvalidModelError(
                "Rates that do not repeat have no long run. Give t=, or use clocks whose periods"
                " divide the longest."
            )
        if self._periodic is None:
            raise InvalidModelError("This model can end up in several places. Give a late time t=.")
        x, off = self._periodic
        means = np.asarray(self._carried(x, 0, self._period, of)[1] / self._period)
        errors = np.abs(of(off, {})) + _ROUNDING * largest
        if not np.all(errors <= DOUBTFUL * np.maximum(np.abs(means), floor)):
            warn(f"This periodic long run may be off by {np.max(errors):.0e}.")
        return means

    def at_times(
        self, times: Array, of: Figures, largest: float, summed: bool, floor: float = 0.0
    ) -> Array:
        """Return some figures at each time, or their integrals until then."""
        if not self._has_clocks:
            values, rough = (self._integrated(times, of, summed, tol) for tol in _TOLS)
            if not np.all(
                np.abs(values - rough) <= 10 * DOUBTFUL * np.maximum(np.abs(values), floor)
            ):
                warn(f"These figures may be off by {np.abs(values - rough).max():.0e}.")
            return values
        return refined(lambda attempt: self._by_slots(times, of, largest, summed, attempt), floor)

    def _by_slots(
        self, times: Array, of: Figures, largest: float, summed: bool, attempt: Attempt
    ) -> Curve:
        attempt = attempt._replace(follows_figure=False)
        period = self._period or min(clock.period for clock in self._profiles)
        periodic = self._periodic if self._period and times.max() > _MANY_CYCLES * period else None
        x, now, error = self._start, 0.0, 0.0
        total = 0 * np.asarray(of(x, {}))
        found = {}
        for time in np.unique(times):
            while now < time:
                cycle = round(now / period)
                end = min(time, period * (math.floor(now / period + 1e-9) + 1))
                x, earned, missed = self._carried(x, now, end, of if summed else None, attempt)
                is_whole = math.isclose(end - now, period) and math.isclose(now, cycle * period)
                skipped = 0
                if periodic and is_whole and self._is_near(x, periodic[0], of):
                    skipped = math.floor((time - end) / period)
                    earned = (
                        earned
                        + skipped * self._carried(x, 0, period, of if summed else None, attempt)[1]
                    )
                now, total, error = end + skipped * period, total + earned, error + missed
                if cycle == _MANY_CYCLES**3:
                    raise TooLargeError(
                        f"The model has not settled in {cycle:,} cycles. Ask for an earlier time."
                    )
            found[time] = total if summed else of(x, self._by_event(self._levels(time)))
        values = np.array([found[time] for time in times], float)
        errors = error * largest * (times if summed else 1.0 * (times > 0))
        return Curve(values, (errors * np.ones(values.shape).T).T)

    def _is_near(self, x: Array, limit: Array, of: Figures) -> bool:
        apart = np.abs(x - limit)
        return bool(
            apart.sum() <= _SETTLED
            and np.all(np.abs(of(apart, {})) <= ACCURACY * np.abs(of(limit, {})) + 1e-25)
        )

    def _integrated(self, times: Array, of: Figures, summed: bool, tol: float) -> Array:
        """Solve the equations, with the integrals of the figures as further unknowns."""
        chains = [
            self._space.chain_at(1.0 * own) for own in (~self._follows.any(axis=0), *self._follows)
        ]
        start, last = self._start, float(times.max())
        size, shape = len(start), np.shape(of(start, {}))
        breaks, highest = _scanned(self._levels, last)
        jumps = last * np.dot([1, *highest], [chain.leaving.max() for chain in chains])
        out = np.empty(size)

        def slope(time: float, y: Array, end: float) -> Array:
            levels = self._levels(min(time, np.nextafter(end, 0)))
            change = np.zeros(len(y))
            for level, chain in zip((1, *levels), chains, strict=True):
                chain.product(np.ascontiguousarray(y[:size]), out)
                change[:size] += level * out
            change[size:] = np.ravel(of(y[:size], self._by_event(levels))) / last if summed else 0
            return change

        options: dict[str, Any] = {"method": "DOP853"}
        first = np.append(start, np.zeros(math.prod(shape) * summed))
        if jumps > _STIFF_JUMPS and size <= _IMPLICIT_STATES:
            matrices = [_padded_generator(chain, len(first)) for chain in chains]
            options = {
                "method": "Radau",
                "jac": lambda t, *_: sum(
                    a * M for a, M in zip((1, *self._levels(t)), matrices, strict=True)
                ),
            }
        elif jumps * self._space.chain.product_cost > costs.HOPELESS / 100:
            raise TooLargeError(
                f"This time takes {jumps:.0e} steps under a function. A Clock takes far fewer."
            )
        moments, places = np.unique(times, return_inverse=True)
        options |= {"rtol": tol, "atol": 1e-8 * tol, "max_step": last / _LEAST_STEPS}
        reached = {0.0: first}
        for begin, end in pairwise(np.unique([0, *breaks, last])):
            inside = np.append(moments[(begin < moments) & (moments < end)], end)
            with np.errstate(invalid="ignore"):  # Where nothing moves, a step's error is 0 / 0.
                run = solve_ivp(slope, (begin, end), first, t_eval=inside, args=(end,), **options)
            if not run.success:
                raise ConvergenceError(f"The rates could not be followed in time: {run.message}")
            first = run.y[:, -1]
            reached |= {t: y for t, y in zip(inside, run.y.T, strict=True) if t in moments}
        states = np.array([reached[t] for t in moments])
        if summed:
            return np.asarray(last * states[:, size:].reshape(-1, *shape)[places])
        levels = map(self._by_event, map(self._levels, moments))
        return np.array(list(map(of, states, levels)), float)[places]


def _scanned(
    levels: Callable[[float], tuple[float, ...]], last: float
) -> tuple[list[float], Array]:
    """Return the first time after each jump of some functions, and their highest values."""
    times = np.linspace(0, last, _SAMPLES)
    values = np.array([levels(t) for t in times])
    changes = np.abs(np.diff(values, axis=0)).sum(axis=1)
    beside = np.pad(changes, 1, mode="reflect")
    breaks = []
    for k in np.flatnonzero(changes > 4 * np.minimum(beside[:-2], beside[2:])):
        early, late = times[k], times[k + 1]
        while early < (middle := (early + late) / 2) < late:
            before, after = np.abs(values[k : k + 2] - levels(middle)).sum(axis=1)
            early, late = (middle, late) if before < after else (early, middle)
        breaks.append(late)
    return breaks, values.max(axis=0)


def _padded_generator(chain: Chain, size: int) -> Any:
    """Return the transposed generator, with zeros for the unknowns that follow the states."""
    matrix, places = as_matrix(chain) or (None, None)
    if matrix is None or places is None:
        raise TooLargeError("This stiff chain does not fit in memory as a matrix.")
    Q = sp.coo_array(matrix.generator.to_sparse())
    return sp.csc_array((Q.data, (places[Q.col], places[Q.row])), shape=(size, size))

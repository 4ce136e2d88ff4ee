"""One run of a chain in continuous time, with an error estimate.

It goes forward by Krylov steps, or by uniformization where those gain too little. Times that would
take long that way come from a rational projection, whose cost does not grow with the time.
"""

import math

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.resolvent import resolvent_cost
from kronmap.linalg.markov.transient import rational, uniformization
from kronmap.linalg.markov.transient.arnoldi import Expansion
from kronmap.linalg.markov.transient.polynomial import krylov_step
from kronmap.linalg.markov.transient.question import Attempt, Curve, Question
from kronmap.linalg.memory import allowed_bytes, require_memory

_VECTORS = 30
_FEWEST_VECTORS = 8
_FEW_JUMPS = 100  # Uniformization is the quickest way to a time that takes no more.
_MOST_JUMPS = 20_000  # Of one step, up to which Poisson's probabilities have ten digits.
_RATIONAL_VECTORS = 15  # That a projection usually needs.
_SHARE_OF_FIGURE = 1e-9  # That a step may miss.
_LARGE_FROM = 5000  # States.
_ROUNDING = 2e-16


class Run:
    """One attempt. It answers the times from the earliest on, and from the latest back."""

    def __init__(
        self, direction: Direction, start: Array, question: Question, attempt: Attempt
    ) -> None:
        self._direction = direction
        self._question = question
        self._attempt = attempt
        self._size = size = direction.chain.size
        self._rate = float(direction.chain.leaving.max())
        self._norm = direction.norm(start)
        self._x = uniformization.trimmed(start, 1e-300)[0] if direction.is_windowed else start
        self._now = 0.0
        self._error = 0.0  # Of the present vector.
        self._work = 0.0  # So far, in products.
        self._stride = 0.0  # The length of the last Krylov step.
        self._open = question.times > 0

        first = np.asarray(question.of(start), float)
        shape = (len(question.times), *first.shape)
        require_memory(16 * math.prod(shape) + 8 * (_FEWEST_VECTORS + 4) * size, "This transient")
        self._vectors = int(np.clip(allowed_bytes() // (24 * size), _FEWEST_VECTORS, _VECTORS))
        self.curve = Curve(np.zeros(shape), np.zeros(shape))
        if not question.summed:
            self.curve.values[~self._open] = first
        if not self._rate * self._norm:
            self._record(Expansion(start[None], _ones, _times), math.inf)
            self._open[:] = False

    def finish(self) -> Curve:
        """Answer all times."""
        chain = self._direction.chain
        is_relative = self._attempt.is_relative
        next_try = 0.0
        room = np.empty((self._vectors + 1, self._size))
        while self._open.any():
            left = float(self._question.times[self._open].max() - self._now)
            ahead = self._work_for(left)
            price = _RATIONAL_VECTORS * resolvent_cost(chain)
            # Krylov's steps lengthen as the chain settles, so they get some time to show that.
            is_due = self._work >= next_try and (is_relative or self._work > price / 8)
            if is_due and ahead > price:
                next_try = 0.0 if self._project(left) else 2 * self._work + price
                continue
            is_long = self._work * chain.product_cost > costs.BEARABLE
            if is_long and ahead * chain.product_cost > costs.HOPELESS:
                raise TooLargeError(
                    f"At the time {self._now:.3g} the chain has not settled, and going on needs"
                    f" {ahead:.0e} products. Ask for an earlier time, or for the long run."
                )
            self._advance(left, room)
            chain.progress(self._now / self._question.times.max(), "following the chain in time")
        return self.curve

    @property
    def _step_cost(self) -> float:
        chain = self._direction.chain
        return self._vectors * (1 + costs.orthogonalised(chain, self._vectors))

    def _work_for(self, length: float) -> float:
        by_krylov = self._step_cost / self._stride if self._stride else math.inf
        return length * min(self._rate, by_krylov) * self._share()

    def _share(self) -> float:
        """Return what a product with the present vector costs, beside one with all states."""
        if self._attempt.is_relative:
            return 1.0
        return max(len(self._x) / self._size, costs.PER_CALL / self._direction.chain.product_cost)

    def _allowed(self) -> float:
        """Return the error that the next step may make."""
        least = self._attempt.error * self._norm
        question = self._question
        if not self._attempt.follows_figure or self._size < _LARGE_FROM or not question.largest:
            return least
        figure = np.abs(self._observed(np.ones((1, 1)), self._x[None])).min()
        return max(least, _SHARE_OF_FIGURE * float(figure) / question.largest)

    def _advance(self, left: float, room: Array) -> None:
        """Take the next step. Krylov's is tried again each time that the time has doubled."""
        last = float(self._question.times[self._open].max())
        may_subtract = not self._attempt.is_relative and self._rate * left > _FEW_JUMPS
        is_slow = 0 < self._stride * self._rate < self._step_cost
        length = 0.0
        if is_slow or not may_subtract:
            wanted = max(self._now, 4 * _FEW_JUMPS / self._rate) if may_subtract else left
            length = min(wanted, _MOST_JUMPS / self._rate, left)
            length = left if 1.5 * length > left else length
            self._uniformize(length, room)
            self._close(length, last if length == left else self._now + length)
        if may_subtract and self._open.any():
            left -= length
            guess = self._stride or self._vectors / self._rate
            tol = self._allowed()
            step = krylov_step(self._direction, self._x, room, left, guess, tol)
            self._record(step.expansion, step.length)
            self._x = step.expansion.at(np.array([step.length]))[0] @ step.expansion.basis
            self._error += step.error + _ROUNDING * self._norm
            if self._direction.is_windowed:
                self._x, dropped = uniformization.trimmed(self._x, tol)
                self._error += dropped
            self._stride = step.length
            self._work += self._step_cost * self._share()
            self._close(step.length, last if step.length == left else self._now + step.length)

    def _uniformize(self, length: float, room: Array) -> None:
        least = self._allowed() / self._norm / 100
        span = uniformization.poisson_span(self._rate * length, least)
        blocks = uniformization.powers(self._direction, self._x, self._rate, span.stop, room, least)
        end = np.zeros(self._size)
        for block, counts, dropped in blocks:
            part = uniformization.mixture(block, counts, self._rate)
            self._record(part, length)
            if counts[-1] >= span.start:
                end[: block.shape[1]] += part.at(np.array([length]))[0] @ block
            self._error += dropped
        self._x = uniformization.trimmed(end, 1e-300)[0] if self._direction.is_windowed else end
        self._error += least * self._norm
        self._work += span.stop * self._share()

    def _observed(self, weights: Array, basis: Array) -> Array:
        """Return the figures of some combinations of a basis, by the fewest observations."""
        of = self._question.of
        padding = 0, self._size - basis.shape[1]
        vectors = basis if len(basis) < len(weights) else weights @ basis
        seen = np.array([of(np.pad(x, padding) if padding[1] else x) for x in vectors])
        return np.tensordot(weights, seen, 1) if vectors is basis else seen

    def _record(self, expansion: Expansion, length: float) -> None:
        """Add a step from now on to the figures of the open times that it concerns."""
        offsets = self._question.times - self._now
        summed = self._question.summed
        chosen = np.flatnonzero(self._open & (summed | (offsets <= length)))
        if not len(chosen):
            return
        ends, places = np.unique(np.minimum(offsets[chosen], length), return_inverse=True)
        weights = expansion.until(ends) if summed else expansion.at(ends)
        matter = np.abs(weights).max(axis=1) > 1e-6 * self._attempt.error * (ends if summed else 1)
        if matter.any():
            seen = self._observed(weights[matter], expansion.basis)
            rows = (np.cumsum(matter) - 1)[places]
            self.curve.values[chosen[matter[places]]] += seen[rows[matter[places]]]

    def _close(self, length: float, now: float) -> None:
        done = self._open & (self._question.times - self._now <= length)
        self._charge(done, self._error)
        self._open &= ~done
        self._now = now

    def _charge(self, chosen: Array, error: float) -> None:
        """Add an error of the vector to the figures at some times."""
        question = self._question
        errors = error * question.largest * (question.times if question.summed else 1.0) * chosen
        self.curve.errors.T[...] += errors

    def _project(self, left: float) -> bool:
        """Answer the last few times from the present vector, and tell whether that worked."""
        question = self._question
        is_relative = self._attempt.is_relative
        chosen = self._open & (question.times - self._now >= left / rational.SPAN)
        offsets = question.times[chosen] - self._now
        x = np.pad(self._x, (0, self._size - len(self._x)))
        goal = self._allowed() / self._norm
        figures = question.of if is_relative else None
        found = rational.project(self._direction, x, offsets, question.summed, goal, figures)
        if found is None:
            return False
        expansion, error = found
        coefficients = expansion.until if question.summed else expansion.at
        self.curve.values[chosen] += self._observed(coefficients(offsets), expansion.basis)
        self._charge(chosen, self._error + (0 if is_relative else error * self._norm))
        self.curve.errors[chosen] += error * np.abs(self.curve.values[chosen]) * is_relative
        self._open &= ~chosen
        return True


def _ones(times: Array) -> Array:
    return np.ones((len(times), 1))


def _times(times: Array) -> Array:
    return times[:, None]

"""A buffer that fills and drains at rates which a Markov chain sets.

The phases with a rate of zero are censored, and time is scaled so that the level moves at rate 1
(Ramaswami, 1999). The level's density is then `start exp(K x)` times a closing matrix.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import Array, Matrix, dense, frozen, real_array
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import reversed_tail
from kronmap.queues.solvers.fluid.returns import first_returns
from kronmap.queues.structured.blocks import (
    dense_block,
    require_rates,
    require_shape,
    require_zero_sums,
)


class FluidQueue:
    """A level that changes at a rate which depends on the phase, and stops at 0.

    Args:
        Q: The generator of the phases.
        rates: The net rate in each phase, of any sign, as a vector or a diagonal matrix.
        at_zero: The generator while the level is 0; by default `Q`. Its rising phases leave 0.

    Attributes:
        Psi: For each phase with a positive rate, the one with a negative rate in which the level
            first comes back.
        K: The density of the level is a vector times exp(K x).
        error: The estimated relative error of the level's moments.

    Raises:
        UnstableQueueError: The mean rate is not negative.
        InvalidModelError: `Q` is no generator, or there is not one rate for each phase.

    Examples:
        >>> km.FluidQueue([[-2, 2], [1, -1]], [1, -1]).distribution.sf([0, 1])
        array([0.666667, 0.245253])
    """

    def __init__(self, Q: Matrix, rates: ArrayLike, *, at_zero: Matrix | None = None) -> None:
        Q = _generator(Q, "Q")
        rates = _vector(dense(rates), len(Q))
        theta = small_stationary(Q, "Q")
        flows = theta * np.abs(rates)
        rising, falling = np.flatnonzero(rates > 0), np.flatnonzero(rates < 0)
        inflow, outflow = flows[rising].sum(), flows[falling].sum()
        if not inflow < outflow * (1 - 1e-12):
            raise UnstableQueueError(
                f"The level does not drift down: the mean of `rates` is {inflow - outflow:.6g}.",
                inflow / outflow if outflow else np.inf,
            )

        moving = np.append(rising, falling)
        still = np.flatnonzero(rates == 0)
        moves = Q[np.ix_(moving, moving)]
        times = np.ones(len(moving))  # That pass for each unit in a phase that moves the level.
        if len(still):
            leaving = Q[np.ix_(still, moving)]
            pause = Elimination(moves_of(Q[np.ix_(still, still)]), leaving.sum(axis=1))
            visits = pause.left(Q[np.ix_(moving, still)])
            moves = moves + visits @ leaving
            times += visits.sum(axis=1)
        speeds = np.abs(rates[moving])
        T = dense(moves_of(moves)) / speeds[:, None]
        T -= np.diag(T.sum(axis=1))
        n = len(rising)
        returns = first_returns(T, n, inflow / outflow)
        self.Psi = frozen(returns.Psi)
        self.K = frozen(returns.K)
        self.error = returns.error

        empty = (outflow - inflow) * small_stationary(returns.H, "The chain at level 0")
        self._start = empty @ T[n:, :n]
        self._rising = flows[rising]
        self._closing = (times / speeds)[:n] + returns.Psi @ (times / speeds)[n:]
        self._order = len(Q)
        if at_zero is not None and n:
            self._leave_zero_by(
                _generator(at_zero, "at_zero", len(Q)), rising, np.append(falling, still)
            )

    def _leave_zero_by(self, Q: Array, rising: Array, others: Array) -> None:
        """Seen only at level 0, the chain returns from each rise in a falling phase, by Psi."""
        rises = Q[np.ix_(others, rising)]
        moves = Q[np.ix_(others, others)]
        moves[:, : self.Psi.shape[1]] += rises @ self.Psi
        start = small_stationary(moves, "The chain at level 0") @ rises
        crossings = np.linalg.solve(-self.K.T, start).clip(min=0)
        total = 1 + crossings @ self._closing
        self._start, self._rising = start / total, crossings / total

    def __repr__(self) -> str:
        return f"<FluidQueue with {self._order} phases: mean level {self.distribution.mean():.6g}>"

    @cached_property
    def distribution(self) -> Distribution:
        """The distribution of the level, with its mass at zero."""
        return reversed_tail(self._rising, self.K, self._closing, self._start)


def _generator(given: Matrix, name: str, order: int | None = None) -> Array:
    Q = dense_block(given, name)
    require_shape(Q, name, (order or len(Q),) * 2)
    require_rates(Q, name, has_diagonal=True)
    require_zero_sums({name: Q}, "the generator")
    return Q


def _vector(rates: Array, order: int) -> Array:
    if rates.shape == (order, order) and not (rates - np.diag(np.diag(rates))).any():
        rates = np.diag(rates)
    rates = real_array(rates, "rates", 1)
    if len(rates) != order:
        raise InvalidModelError(f"Q has {order} phases, but there are {len(rates)} rates.")
    return rates

"""A marginal as a column and a few ports, among which a coupling chooses.

Correlation is carried by the part of the variance that lies between the ports. To raise that
part, a path is uniformized at a higher rate: the number of its jumps then tells most of its time.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.distributions.paths import expand, is_acyclic, paths_of, separated
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.columns import Branches, Column, Subgenerator
from kronmap.models.processes.process import MAP

MOST_PHASES = 800  # Of one expanded marginal.
_UNCOUNTED = 0.1  # Of the allowed variance: what may hide in the tail beyond the counted jumps.


@dataclass(frozen=True, eq=False)
class Ports:
    """Port i has probability `weights[i]`, and enters the column's states by `mixes[i]`."""

    column: Column
    mixes: Array
    weights: Array

    @classmethod
    def of(cls, column: Column, start: Array) -> "Ports":
        """Make each state that is entered a port."""
        used = np.flatnonzero(start > 0)
        return cls(column, np.eye(column.states)[used], start[used] / start.sum())

    @cached_property
    def H(self) -> Array:
        """The probability of each exit, by port."""
        return self.mixes @ self.column.port_moments(0)

    @cached_property
    def scores(self) -> Array:
        """The mean of each port, less the column's, in standard deviations."""
        means = self.mixes @ self.column.port_moments(1).sum(axis=1)
        squares = self.mixes @ self.column.port_moments(2).sum(axis=1)
        mean = self.weights @ means
        deviation = np.sqrt(max(self.weights @ squares - mean**2, 0))
        return np.asarray((means - mean) / (deviation or 1.0))

    @property
    def hidden(self) -> float:
        """The share of the column's variance that lies within the ports."""
        return float(1 - self.weights @ self.scores**2)

    @property
    def fixes_exit(self) -> bool:
        """Whether every port is one state, with an exit of its own."""
        one_state = self.mixes.max(axis=1).min() == 1
        one_exit = self.H.max(axis=1).min() > 1 - 1e-12
        unshared = self.H.sum(axis=0).max() < 1.5
        return bool(one_state and one_exit and unshared)

    def grouped(self, count: int, spread: float = 1.0) -> "Ports":
        """Merge ports of neighbouring means into `count`, losing the least variance between them.

        A `spread` below 1 shrinks the tail first, which leaves more ports for small values.
        """
        if len(self.weights) <= count:
            return self
        order = np.argsort(self.scores)
        values = (self.scores[order] - self.scores.min()) ** spread
        cuts = best_cuts(values, self.weights[order], count)
        groups = [group for group in np.split(order, cuts) if len(group)]
        weights = np.array([self.weights[group].sum() for group in groups])
        entered = np.array([self.weights[group] @ self.mixes[group] for group in groups])
        return Ports(self.column, entered / weights[:, None], weights)


def _check_marginal(marginal: Any, k: int) -> None:
    """Refuse what no column can be."""
    if not isinstance(marginal, PH | BranchMixture):
        raise InvalidModelError(
            f"Marginal {k} must be a PH, not a {type(marginal).__name__}. km.fit_ph fits one to a"
            " distribution."
        )
    if not isinstance(marginal, BranchMixture) and marginal.mass_at_zero:
        raise InvalidModelError(
            f"Marginal {k} has mass at zero, which only a mixture of branches, as from km.fit_ph,"
            " can give a column."
        )


def checked_marginals(marginals: Sequence[Any]) -> list[Distribution]:
    """Return the distribution of each column, or refuse what no column can be."""
    if not isinstance(marginals, Sequence) or not marginals:
        raise InvalidModelError("marginals must be a list of one or more PH distributions.")
    distributions = [given.marginal() if isinstance(given, MAP) else given for given in marginals]
    for k, marginal in enumerate(distributions):
        _check_marginal(marginal, k)
    return distributions


def as_given(marginal: Any) -> Ports:
    """Return the ports of a marginal's own entries."""
    if isinstance(marginal, BranchMixture):
        return Ports.of(Branches(marginal.means, marginal.orders), marginal.weights)
    return Ports.of(Subgenerator(marginal.A), marginal.alpha)


def best_cuts(values: Array, weights: Array, count: int) -> list[int]:
    """Cut sorted values into `count` runs with the most variance between them (Fisher, 1958)."""
    mass = np.append(0, np.cumsum(weights))
    total = np.append(0, np.cumsum(weights * values))
    run_mass = mass - mass[:, None]  # Entry (i, j) belongs to the run from i up to j.
    run_total = total - total[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        gains = np.where(run_mass > 1e-14, run_total**2 / run_mass, -np.inf)
    best = gains[0]
    choices = []
    for _ in range(count - 1):
        options = best[:, None] + gains
        choices.append(options.argmax(axis=0))
        best = options.max(axis=0)
    cuts = [len(values)]
    for choice in reversed(choices):
        cuts.append(int(choice[cuts[-1]]))
    return sorted(cuts[1:])


def _can_expand(marginal: Any) -> bool:
    return isinstance(marginal, PH) and not marginal.mass_at_zero and marginal.order <= MOST_PHASES


def with_paths(
    marginal: Any, line: int = 1, negative: bool = False, most: int = MOST_PHASES
) -> Ports:
    """Give each path an exit of its own, after making each phase a `line` if that fits."""
    if line > 1 and _can_expand(marginal) and is_acyclic(dense(marginal.A)):
        for phases in range(line, 1, -1):
            with suppress(TooLargeError):
                wider = expand(marginal, phases, separate=True, negative=negative)
                if wider.order <= most:
                    return as_given(wider)
    if isinstance(marginal, BranchMixture):
        return as_given(marginal)
    return as_given(separated(marginal))


class _Piece(NamedTuple):
    """One part of a mixture: its weight, and a phase-type distribution."""

    weight: float
    alpha: Array
    A: Array

    def mean(self) -> float:
        return float(self.alpha @ np.linalg.solve(-self.A, np.ones(len(self.A))))


def _pieces(marginal: PH) -> list[_Piece]:
    """Return the marginal as a mixture: of its paths, or else of itself alone."""
    if _is_exponential(marginal):
        return [_Piece(1.0, np.ones(1), np.array([[-1 / marginal.mean()]]))]
    try:
        paths = paths_of(marginal)
    except (InvalidModelError, TooLargeError):
        paths = {}
    if not 0 < len(paths) <= 32:
        return [_Piece(1.0, marginal.alpha, dense(marginal.A))]
    return [
        _Piece(weight, np.eye(len(rates))[0], np.diag(rates[:-1], 1) - np.diag(rates))
        for rates, weight in paths.items()
    ]


def _is_exponential(marginal: PH) -> bool:
    orders = np.arange(2, 7)
    normalised = marginal.moment(orders) / marginal.mean() ** orders
    return bool(np.allclose(normalised, np.cumprod(orders), rtol=1e-12))


def _counted(piece: _Piece, rate: float, allowed: float) -> _Piece:
    """Uniformize at `rate`: a line of that many jumps, after the original for the longest times.

    Faster phases at the end of a path stay as they are.
    """
    weight, alpha, A = piece
    slow = len(A)
    is_path = not np.tril(A, -1).any() and alpha[0] == 1
    if is_path:
        slow = int((-np.diag(A) <= rate).sum())
    head = A[:slow, :slow]
    rest = A[slow:, slow:]
    rate = max(rate, -np.diag(head).min())
    exits = -head.sum(axis=1).clip(max=0)
    times = np.linalg.solve(-head, np.ones(slow))
    jump = np.eye(slow) + head / rate

    alive = alpha[:slow]
    ends: list[float] = []  # The chance of ending with each jump.
    while alive @ times**2 > _UNCOUNTED * allowed and len(ends) <= MOST_PHASES:
        ends.append(alive @ exits / rate)
        alive = alive @ jump

    line = rate * (np.eye(len(ends), k=1) - np.eye(len(ends)))
    B = scipy.linalg.block_diag(head, line, rest)
    if len(B) > slow:
        B[:slow, slow] = exits
    if len(rest) and ends:
        B[slow + len(ends) - 1, slow + len(ends)] = rate
    return _Piece(weight, np.concatenate([alive, ends[::-1], np.zeros(len(rest))]), B)


def refined(marginal: Any, hidden: float, most: int = MOST_PHASES) -> Ports:
    """Return ports within which at most about the share `hidden` of the variance lies."""
    given = as_given(marginal)
    if not _can_expand(marginal) or given.hidden <= hidden:
        return given
    pieces = _pieces(marginal)
    roots = np.sqrt([piece.weight for piece in pieces])
    means = np.array([piece.mean() for piece in pieces])
    while hidden < 1:
        # At rate q a piece keeps the variance mean / q, and takes about mean q phases.
        allowed = hidden * marginal.var()
        rates = roots * (roots @ means) / allowed
        finer = []
        for piece, rate in zip(pieces, rates, strict=True):
            if rate > -1.2 * np.diag(piece.A).max():
                piece = _counted(piece, rate, allowed / (piece.weight * len(pieces)))
            finer.append(piece)
        if sum(len(piece.A) for piece in finer) <= most:
            A = scipy.linalg.block_diag(*(piece.A for piece in finer))
            start = np.concatenate([piece.weight * piece.alpha for piece in finer])
            found = Ports.of(Subgenerator(A), start)
            return min(found, given, key=lambda ports: ports.hidden)
        hidden *= math.sqrt(2)
    return given

"""A marginal as a column and a few ports, among which a coupling chooses.

Correlation is carried by the part of the variance that lies between the ports. To raise that
part, a path is uniformized at a higher rate: the number of its jumps then tells most of its time.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, dense
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.distributions.paths import expand, is_acyclic, paths_of, separated
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.columns import Branches, Column, Subgenerator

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
        means, squares = (self.mixes @ self.column.port_moments(k).sum(axis=1) for k in (1, 2))
        centred = means - self.weights @ means
        return np.asarray(
            centred / (np.sqrt(max(self.weights @ squares - (self.weights @ means) ** 2, 0)) or 1.0)
        )

    @property
    def fixes_exit(self) -> bool:
        """Whether every port is one state, with an exit of its own."""
        return bool(
            self.mixes.max(axis=1).min() == 1
            and self.H.max(axis=1).min() > 1 - 1e-12
            and self.H.sum(axis=0).max() < 1.5
        )

    def grouped(self, count: int, spread: float = 1.0) -> "Ports":
        """Merge ports of neighbouring means into `count`, losing the least variance between them.

        A `spread` below 1 shrinks the tail first, which leaves more ports for small values.
        """
        if len(self.weights) <= count:
            return self
        order = np.argsort(self.scores)
        z = (self.scores[order] - self.scores.min()) ** spread
        mass, total = (
            np.append(0, np.cumsum(v)) for v in (self.weights[order], self.weights[order] * z)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            gains = np.where(
                mass - mass[:, None] > 1e-14,
                (total - total[:, None]) ** 2 / (mass - mass[:, None]),
                -np.inf,
            )
        best, choices = gains[0], []
        for _ in range(count - 1):
            options = best[:, None] + gains
            choices.append(options.argmax(axis=0))
            best = options.max(axis=0)
        cuts = [len(z)]
        for choice in reversed(choices):
            cuts.append(int(choice[cuts[-1]]))
        groups = [g for g in np.split(order, sorted(cuts[1:])) if len(g)]
        weights = np.array([self.weights[g].sum() for g in groups])
        return Ports(
            self.column,
            np.array([self.weights[g] @ self.mixes[g] for g in groups]) / weights[:, None],
            weights,
        )


def check_marginal(marginal: Any, k: int) -> None:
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


def as_given(marginal: Any) -> Ports:
    """Return the ports of a marginal's own entries."""
    if isinstance(marginal, BranchMixture):
        return Ports.of(Branches(marginal.means, marginal.orders), marginal.weights)
    return Ports.of(Subgenerator(marginal.A), marginal.alpha)


def with_paths(marginal: Any, line: int = 1, negative: bool = False) -> Ports:
    """Give each path an exit of its own, after making each phase a `line` if that fits."""
    for phases in range(line, 1, -1):
        try:
            if (
                isinstance(marginal, PH)
                and not marginal.mass_at_zero
                and marginal.order <= MOST_PHASES
                and is_acyclic(dense(marginal.A))
            ):
                wider = expand(marginal, phases, separate=True, negative=negative)
                if wider.order <= MOST_PHASES:
                    return as_given(wider)
        except TooLargeError:
            continue
    return as_given(marginal if isinstance(marginal, BranchMixture) else separated(marginal))


def _pieces(marginal: PH) -> list[tuple[float, Array, Array]]:
    """Return the marginal as a mixture of (weight, alpha, A): its paths, or else itself."""
    try:
        paths = paths_of(marginal)
    except (InvalidModelError, TooLargeError):
        paths = {}
    if not 0 < len(paths) <= 32 or _is_exponential(marginal):
        whole = PH.exponential(1 / marginal.mean()) if _is_exponential(marginal) else marginal
        return [(1.0, whole.alpha, dense(whole.A))]
    return [
        (w, np.eye(len(rates))[0], np.diag(rates[:-1], 1) - np.diag(rates))
        for rates, w in paths.items()
    ]


def _is_exponential(marginal: PH) -> bool:
    orders = np.arange(2, 7)
    return bool(
        np.allclose(
            marginal.moment(orders) / marginal.mean() ** orders, np.cumprod(orders), rtol=1e-12
        )
    )


def _counted(alpha: Array, A: Array, rate: float, allowed: float) -> tuple[Array, Array]:
    """Uniformize at `rate`: a line of that many jumps, after the original for the longest times.

    Faster phases at the end of a path stay as they are.
    """
    slow = (
        int((-np.diag(A) <= rate).sum()) if not np.tril(A, -1).any() and alpha[0] == 1 else len(A)
    )
    head, rest = A[:slow, :slow], A[slow:, slow:]
    rate = max(rate, -np.diag(head).min())
    exits, times = -head.sum(axis=1).clip(max=0), np.linalg.solve(-head, np.ones(slow))
    x, ends, P = alpha[:slow], list[float](), np.eye(slow) + head / rate
    while x @ times**2 > _UNCOUNTED * allowed and len(ends) <= MOST_PHASES:
        ends.append(x @ exits / rate)
        x = x @ P
    line = rate * (np.eye(len(ends), k=1) - np.eye(len(ends)))
    B = scipy.linalg.block_diag(head, line, rest)
    if len(B) > slow:
        B[:slow, slow] = exits
    if len(rest) and ends:
        B[slow + len(ends) - 1, slow + len(ends)] = rate
    return np.concatenate([x, ends[::-1], np.zeros(len(rest))]), B


def refined(marginal: Any, hidden: float) -> Ports:
    """Return ports within which at most about the share `hidden` of the variance lies."""
    given = as_given(marginal)
    fits = isinstance(marginal, PH) and not marginal.mass_at_zero and marginal.order <= MOST_PHASES
    if not fits or 1 - given.weights @ given.scores**2 <= hidden:
        return given
    pieces = _pieces(marginal)
    weights, means = np.array(
        [(w, alpha @ np.linalg.solve(-A, np.ones(len(A)))) for w, alpha, A in pieces]
    ).T
    while hidden < 1:
        # At rate q a piece keeps the variance mean / q, and takes about mean q phases.
        allowed, blocks, starts = hidden * marginal.var(), [], []
        rates = np.sqrt(weights) * (np.sqrt(weights) @ means) / allowed
        for (weight, alpha, A), rate in zip(pieces, rates, strict=True):
            start, B = (
                _counted(alpha, A, rate, allowed / (weight * len(pieces)))
                if rate > -1.2 * np.diag(A).max()
                else (alpha, A)
            )
            starts.append(weight * start)
            blocks.append(B)
        if sum(map(len, blocks)) <= MOST_PHASES:
            found = Ports.of(Subgenerator(scipy.linalg.block_diag(*blocks)), np.concatenate(starts))
            return max(found, given, key=lambda ports: ports.weights @ ports.scores**2)
        hidden *= math.sqrt(2)
    return given

"""Alternating least squares: sweeps over the columns, from a point a little ahead of the last.

A sweep that does not lower the error is undone, and the next is more careful. The extrapolation is
that of Ang and Gillis (2019).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from kronmap.fitting.budget import Budget
from kronmap.fitting.couplings.factored.columns import ColumnGoals
from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.fitting.couplings.factored.links import refitted_links
from kronmap.fitting.couplings.factored.plans import Margins
from kronmap.fitting.couplings.factored.weights import WeightSteps, weight_slopes
from kronmap.linalg.arrays import Array

_LEAST_DAMPING = 1e-3
_MOST_DAMPING = 1e3
_WINDOW = 12  # Sweeps, over which the gain is judged.


@dataclass
class Allowance:
    """What all searches of one fit may spend together, and the largest error that is `enough`."""

    sweeps: int
    enough: float
    budget: Budget
    used: int = field(default=0, init=False)

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Allow only a part of the sweeps for a while."""
        whole = self.sweeps
        self.sweeps = self.used + int(share * (whole - self.used))
        yield
        self.sweeps = whole

    def take(self, doing: str) -> bool:
        """Count a sweep, if one is left."""
        if self.used >= self.sweeps or (self.used and not self.budget.left()):
            return False
        self.used += 1
        self.budget.report(self.used / self.sweeps, doing)
        return True


def _ahead(layout: ColumnLayout, before: Terms, now: Terms, shares: Array, length: float) -> Terms:
    """Return the terms that lie further on in the direction of the last sweep, with new shares."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    factors = layout.exact(now.factors + length * (now.factors - before.factors), shares)
    if now.links is None or before.links is None or now.links is before.links:
        return Terms(factors, shares, now.links)
    links = now.links + length * (now.links - before.links)
    margins = Margins(shares[:-1], shares[1:], shares[1:])
    flows = margins.rounded(links[1:] * shares[:-1, :, None])
    links[1:] = flows / flows.sum(axis=2, keepdims=True)
    return Terms(factors, shares, links)


class Alternation:
    """Alternating least squares on the terms of a coupling, from one start.

    Attributes:
        best: The best terms so far, with their `errors`.
        trial: Where the next sweep starts, if not from those.
        history: Their squared error after each sweep.
        settled: Whether the search ended because it had nothing more to gain.
    """

    def __init__(self, columns: ColumnGoals, start: Terms) -> None:
        self.columns = columns
        self.best = start
        self._is_plain = start.factors.shape[1] == 1 and not columns.goals.lag.any()
        columns.use(start)
        self.errors = columns.errors()
        self.squared = columns.squared(self.errors)
        self.trial: Terms | None = None
        self.history: list[float] = []
        self.settled = False

    @property
    def largest(self) -> float:
        """The largest error."""
        return float(np.abs(self.errors).max(initial=0))

    def _swept(self, start: Terms, duals: tuple[Array, Array], damping: float) -> Terms:
        columns = self.columns
        if start.links is not None and self._is_plain:
            links = refitted_links(columns.layout, columns.goals, start, duals[1], damping)
            start = start._replace(links=links)
        columns.use(start)
        for k, dual in enumerate(duals[0]):
            columns.refit(k, dual, damping)
        return columns.terms

    def run(self, allowance: Allowance, patience: float) -> None:
        """Sweep until the errors are small enough, or a window gains less than `patience`."""
        columns = self.columns
        K, _, R, _ = self.best.factors.shape
        duals = np.zeros_like(self.best.factors), np.zeros((K, R, R))
        start = self.trial or self.best
        self.trial = None
        damping = _LEAST_DAMPING
        length = 0.5
        steps = WeightSteps(R)
        first = len(self.history)
        self.settled = self.largest < allowance.enough
        while not self.settled and allowance.take(f"fitting {R} terms"):
            columns.tol = max(1e-3 * float(np.sqrt(np.mean(self.errors**2))), 1e-12)
            found = self._swept(start, duals, damping)
            errors = columns.errors()
            squared = columns.squared(errors)
            if squared < self.squared:
                shares = found.shares
                if found.links is None:
                    pulls = columns.by_factors, columns.by_weights
                    slopes = weight_slopes(columns.layout, found, *pulls)
                    shares = steps.moved(shares, slopes)
                start = _ahead(columns.layout, self.best, found, shares, length)
                self.best, self.errors, self.squared = found, errors, squared
                length = min(1.08 * length, 0.97)
                damping = max(damping / 1.5, _LEAST_DAMPING)
            else:
                damping *= 6 if start is self.best else 1
                length /= 1.3
                steps.shorten()
                start = self.best
            self.history.append(self.squared)
            has_window = len(self.history) > first + _WINDOW
            stalled = has_window and self.squared > (1 - patience) * self.history[-_WINDOW - 1]
            self.settled = self.largest < allowance.enough or stalled or damping > _MOST_DAMPING

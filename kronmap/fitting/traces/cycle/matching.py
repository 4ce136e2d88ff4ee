"""Putting a clock back on, so that the columns have the trace's means and deviations."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import brentq

from kronmap.fitting.evidence import Evidence
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Bands, Clock, changed_clock
from kronmap.models.mdmap.clocked import scaled_column
from kronmap.models.mdmap.columns import Branches, with_branches
from kronmap.models.mdmap.day_paths import DayPath, dated_path
from kronmap.models.mdmap.model import MDMAP, along, chain_of
from kronmap.models.mdmap.whole_cycles import real_gap_points, slot_weights
from kronmap.traces.trace import GAP

_CLOSE = 0.01  # A deviation that is off by no more is left as it is.
_QUIET = 0.3  # Slots below this rate make the long gaps, and hold few of the arrivals.
_QUIET_FACTORS = (0.5, 2.0)
_POWERS = (0.85, 1.15)


def _spread(column: Branches, weights: Array, mean: float, power: float) -> Branches:
    """Raise the means of the Erlang branches to a power, and give the column its mean."""
    free = column.orders < np.inf
    raised = np.where(free, column.means / mean, 0.0) ** power
    left = mean - weights[~free] @ column.means[~free]
    if not (left > 0 and weights @ raised > 0):
        return column
    return with_branches(
        column, np.where(free, raised * left / (weights @ raised), column.means), column.orders
    )


def _matched(model: MDMAP, clock: Clock, k: int, mean: float, power: float) -> Branches:
    """Return a column with its means spread by a power, and this mean over whole cycles."""
    return _spread(cast(Branches, model.columns[k]), _weights(model, clock, k, 1), mean, power)


def _weights(model: MDMAP, clock: Clock, k: int, order: int) -> Array:
    """Return what each branch's moment of this order counts for, over whole cycles."""
    scales = clock.scales.get(model.names[k])
    if model.names[k] == GAP or (scales is None and clock.bands is None):
        return chain_of(model).joint([k])
    scales = np.ones(len(clock.rates)) if scales is None else scales
    return np.asarray(scales**order @ slot_weights(chain_of(model), clock, k))


def _deviation(model: MDMAP, clock: Clock, k: int, mean: float, power: float) -> float:
    column = _matched(model, clock, k, mean, power)
    weights = _weights(model, clock, k, 2)
    if model.names[k] == GAP:
        gaps, chances = real_gap_points(chain_of(model), clock, column)
        square = mean**2 * (chances @ gaps**2) / (chances @ gaps) ** 2
    else:
        square = (weights @ column.port_moments(2)).sum()
    return float(np.sqrt(max(square - mean**2, 0)))


def _root(excess: Callable[[float], float], bounds: tuple[float, float]) -> float:
    """Return where a relative excess vanishes; 1 if it is small there, or vanishes nowhere."""
    if abs(excess(1.0)) > _CLOSE:
        with suppress(ValueError):
            return float(brentq(excess, *bounds, xtol=2e-3))
    return 1.0


def _quieter(clock: Clock, factor: float) -> Clock:
    rates = np.where(clock.rates < _QUIET, factor, 1) * clock.rates
    scales = {name: own * rates.sum() / (rates @ own) for name, own in clock.scales.items()}
    return changed_clock(clock, rates=rates, scales=scales)


class RemovedClock(NamedTuple):
    """A clock, and the trace that it was taken out of.

    Attributes:
        span: The edges of the trace's slots, from the clock's origin.
        evidence: The trace's statistics in real time.
    """

    clock: Clock
    span: tuple[float, float]
    evidence: Evidence

    def put_back(
        self, model: MDMAP, bands: Bands | None = None, *, deviations: bool = True
    ) -> MDMAP:
        """Return a model of even time under its clock. Matching the `deviations` takes a while."""
        wanted = self.evidence.values

        def excess(k: int, clock: Clock, power: float) -> float:
            found = _deviation(model, clock, k, wanted["mean"][k], power)
            return float(found / (wanted["std"][k] or 1.0) - 1)

        gap = model.names.index(GAP)
        clock = changed_clock(self.clock, bands=bands)
        if deviations:
            quiet = _root(
                lambda x: excess(gap, self.path(_quieter(clock, x)).clock, 1), _QUIET_FACTORS
            )
            clock = _quieter(clock, quiet)
        path = self.path(clock)
        columns = list(model.columns)
        for k, name in enumerate(model.names):
            if columns[k].kind == "continuous" and (
                k == gap or name in clock.scales or clock.mixes or bands
            ):
                power = _root(partial(excess, k, path.clock), _POWERS) if deviations else 1.0
                columns[k] = _matched(model, path.clock, k, wanted["mean"][k], power)
        columns[gap] = scaled_column(columns[gap], path.rate, keeps_ticks=True)
        return MDMAP(columns, model.coupling, names=model.names, clock=clock)

    def path(self, clock: Clock) -> DayPath:
        """Return the trace's own days of a clock; without levels, its whole cycles."""
        return dated_path(clock, self.span) if clock.levels else DayPath(clock, 1.0)

    def as_traced(self, model: MDMAP) -> MDMAP:
        """Return a result of `put_back` over the trace's own days, to judge it by that trace."""
        assert model.clock is not None
        return along(model, self.path(model.clock))

"""Paths of the rows that follow a history."""

from functools import cache

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.choices import draw_from
from kronmap.models.mdmap.clock import TimeChange, changed_clock, phases_of
from kronmap.models.mdmap.clocked import Clocked
from kronmap.models.mdmap.inference.regimes import Posterior, regime_chain, rows_in
from kronmap.models.mdmap.seasonal import Seasonal
from kronmap.models.mdmap.stationary import Evened, Stationary
from kronmap.traces.trace import GAP, Trace

_LEVEL_PATHS = 20  # Draws of the days' levels, or of the season, among which the paths are shared.


def forecast_paths(
    rows: Stationary, values: Array, trace: Trace, out: Array, rng: np.random.Generator
) -> None:
    """Fill `out`, which is paths x steps x columns. `trace` may have the history's times."""
    if isinstance(rows, Seasonal):
        firsts, chances = rows.placings(values, trace)
        drawn = firsts[draw_from(chances, min(len(out), _LEVEL_PATHS), rng)]
        of_paths = np.resize(drawn, len(out))
        for first in np.unique(drawn):
            paths = out[of_paths == first]
            _going_on(rows.from_row(values, first), paths, rng)
            out[of_paths == first] = rows.scaled(paths, first + len(values))
        return
    if not isinstance(rows, Clocked) or trace.times is None:
        _going_on(Evened(rows.stand_in(), values), out, rng)
        return
    unmixed = Clocked(Stationary(rows.columns, rows.coupling), changed_clock(rows.clock, mixes={}))
    belief = Posterior(unmixed.evened(values, trace)).latest()
    for paths in np.array_split(out, min(len(out), _LEVEL_PATHS if rows.clock.levels else 1)):
        days = rows.on_days(rng, out.shape[1], trace.times[-1])
        now = phases_of(days.clock, trace.times, trace.utc_offsets)[-1]
        _under_clock(days, draw_from(belief, len(paths), rng), np.full(len(paths), now), paths, rng)


def _going_on(history: Evened, out: Array, rng: np.random.Generator) -> None:
    regimes = draw_from(Posterior(history).latest(), len(out), rng)
    chain = regime_chain(history.rows)
    for step in range(out.shape[1]):
        regimes = chain.following(regimes, rng)
        out[:, step] = rows_in(chain, regimes, rng)


def _under_clock(
    rows: Clocked, regimes: Array, now: Array, out: Array, rng: np.random.Generator
) -> None:
    """Each path draws a row of the slot that it is in, whose gap may run into later slots."""
    clock, timing = rows.clock, TimeChange(rows.clock)
    names = [column.name for column in rows.columns]
    gap = names.index(GAP)
    chain_in = cache(lambda slot: regime_chain(rows.in_slot(slot, {})))
    for drawn in out.swapaxes(0, 1):
        slots = timing.slots(now)
        for slot in np.unique(slots).tolist():
            inside = slots == slot
            regimes[inside] = chain_in(slot).following(regimes[inside], rng)
            drawn[inside] = rows_in(chain_in(slot), regimes[inside], rng)
        later = timing.real(timing.even(now) + drawn[:, gap] * clock.rates[slots])
        has_left = later // timing.width != now // timing.width
        drawn[has_left, gap] = (later - now)[has_left]
        for name, factors in clock.scales.items():
            drawn[:, names.index(name)] *= factors[timing.slots(later)] / factors[slots]
        now = later

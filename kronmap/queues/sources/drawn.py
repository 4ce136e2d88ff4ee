"""The customers that are drawn from models.

More arrivals leave a day as long as it was: a clock is stretched by the factor that the simulator
then takes out of the gaps.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.models.mdmap.clock import Clock, changed_clock, phase_at
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import longest_clock, shared_blocks
from kronmap.queues.sources.columns import Roles, labels_of, models_of
from kronmap.queues.sources.customers import WARM_UP, Customers, Run
from kronmap.traces.trace import GAP
from kronmap.traces.units import seconds_in

_FEWEST_CYCLES = 2
_LONGEST_STRETCH = 2**21  # Rows. A longer stretch is cut, which widens a range.


class Draw(NamedTuple):
    """What to draw.

    Attributes:
        customers: Their number.
        start: The time at which they start; by default a random one.
        is_stretch: Whether they stand for a trace: all count, and they cover what time they do.
    """

    customers: int
    seed: int
    start: Any = None
    is_stretch: bool = False


def needed_parts(roles: Roles) -> list[MDMAP]:
    """Return each model with only the columns that a queue and its clock need."""
    names = [roles.rows.names[k] for k in roles.used]
    parts = []
    for model in models_of(roles.rows):
        timed = [] if model.clock is None else [GAP, *model.clock.mixes]
        parts.append(model.project([n for n in dict.fromkeys(names + timed) if n in model.names]))
    return parts


def _stretched(model: MDMAP, factor: float) -> MDMAP:
    if model.clock is None or factor == 1:
        return model
    clock = changed_clock(model.clock, period=model.clock.period * factor, origin=0.0)
    return MDMAP(model.columns, model.coupling, clock=clock)


class _Length(NamedTuple):
    total: int
    skipped: int
    shortened: float


def _length(draw: Draw, in_cycle: float, arrival_scale: float) -> _Length:
    """Return how many rows to draw. After the warm-up, they fill whole cycles."""
    if draw.is_stretch:
        rows = draw.customers * (arrival_scale if in_cycle else 1)
        shortened = max(1.0, rows / _LONGEST_STRETCH)
        return _Length(max(1, round(rows / shortened)), 0, shortened)
    if not in_cycle:
        return _Length(draw.customers, int(WARM_UP * draw.customers), 1.0)
    shortened = max(1.0, _FEWEST_CYCLES * in_cycle / draw.customers)
    counted = round(draw.customers * shortened / in_cycle) * in_cycle / shortened
    total = round(counted / (1 - WARM_UP))
    return _Length(total, int(WARM_UP * total), shortened)


def drawn_run(
    roles: Roles,
    parts: Sequence[MDMAP],
    draw: Draw,
    *,
    copies: float,
    mean_gap: float,
    arrival_scale: float,
    cycle: float,
) -> Run:
    """Draw from the `needed_parts`. `cycle` is the seconds of a schedule, or 0."""
    clock = longest_clock(parts) or Clock(1, [1], unit=seconds_in(roles.unit))
    has_clock = longest_clock(parts) is not None
    period = max(cycle / clock.unit, clock.period * has_clock)
    length = _length(draw, period * arrival_scale / mean_gap, arrival_scale)
    factor = arrival_scale / length.shortened

    def pieces() -> Iterator[Customers]:
        own, *others = np.random.default_rng(draw.seed).spawn(3)
        start = own.random() * period
        if draw.start is not None and period:
            start = phase_at(changed_clock(clock, period=period), draw.start)
        blocks = shared_blocks(
            [_stretched(part, factor) for part in parts],
            [roles.rows.names[k] for k in roles.used],
            labels_of(roles.rows),
            own,
            start * factor,
            copies=copies,
            rows=length.total,
        )
        done = 0
        while done < length.total:
            values = next(blocks)[: length.total - done]
            counted = np.arange(done, done + len(values)) >= length.skipped
            piece = roles.customers(values, counted, others)
            yield piece if done else piece._replace(phase=start * clock.unit)
            done += len(values)

    second = 1 / clock.unit / length.shortened
    return Run(pieces(), length.total - length.skipped, second, length.shortened)

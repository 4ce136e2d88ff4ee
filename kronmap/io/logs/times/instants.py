"""Instants in a table, and what is known about their unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronmap.io.logs.cells import dates
from kronmap.io.logs.cells.columns import Cells, TypedTable, glimpse
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.ticks import decimal_scale
from kronmap.traces.instants import EpochUnit, epoch_unit

_USUAL_STEPS = (DAY, 60 * SECOND, SECOND, 10**6, 10**3, 1)
_STEPS = sorted({*_USUAL_STEPS, 3600 * SECOND, 10**8, 10**7}, reverse=True)
_FEWEST_HOURS = 8


@dataclass(frozen=True, eq=False)
class Times:
    """Instants in one column, or put together from several.

    Attributes:
        cells: The instants, under the name of the last column.
        reason: Why these are taken for instants.
        guessed: Whether only their order or their spread suggests it.
    """

    columns: tuple[str, ...]
    cells: Cells
    reason: str
    guessed: bool = False

    @property
    def name(self) -> str:
        """The column that gives the time, or the time of day."""
        return self.columns[-1]

    @property
    def option(self) -> str:
        """These times as an option's value."""
        return ",".join(self.columns)

    @cached_property
    def epoch(self) -> EpochUnit | None:
        """The unit, if these are numbers that count from 1970."""
        if self.cells.kind == "number":
            return epoch_unit(self.cells.glimpse)
        return None

    @property
    def per_second(self) -> int | None:
        """The ticks of `cells` in a second, if the unit is known."""
        if self.cells.kind != "number":
            return SECOND
        if self.epoch:
            return self.epoch.per_second
        return None

    @property
    def unit(self) -> str | None:
        """The unit of differences, if the type or the size of the times shows it."""
        if self.cells.kind != "number":
            return "s"
        return self.epoch.name if self.epoch else None

    @cached_property
    def tick(self) -> float:
        """The step of the clock, in the unit of differences."""
        values = self.cells.glimpse
        if self.cells.kind == "date":
            values = glimpse(self.cells.local).drop_nulls().to_numpy()
        if self.per_second is None or values.dtype.kind == "f":
            scale = decimal_scale(values.astype(float)) or np.inf
            if scale > 1 or self.per_second is None:
                return 1 / scale
        per_tick = SECOND // self.per_second
        # A few round times may be so by chance.
        steps = (
            _STEPS
            if len(np.unique(values[:: len(values) // 999 + 1])) >= _FEWEST_HOURS
            else _USUAL_STEPS
        )
        step = next(own for own in steps if not (values % max(own // per_tick, 1)).any())
        return max(step, per_tick) / (per_tick if self.cells.kind == "number" else SECOND)

    @cached_property
    def is_whole_days(self) -> bool:
        """Whether these are dates without a time of day."""
        return self.cells.kind == "date" and not dates.has_time_of_day(self.cells.glimpse)


def fault_text(typed: TypedTable, cells: Cells, cure: str = "") -> str:
    """Give the place, the cause and the cure of a column's unreadable cells."""
    assert cells.fault is not None
    start = (
        f"{typed.table.place(cells.fault.row)}, column {cells.fault.column!r}: {cells.fault.cause}."
    )
    if cells.fault.options:
        return start
    return f"{start} {cure}".strip()

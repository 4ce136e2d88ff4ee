"""Instants in a table, and what is known about their unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronmap.io.logs.cells import dates
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.ticks import decimal_scale
from kronmap.traces.instants import EpochUnit, epoch_unit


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
    def unit(self) -> str:
        """The unit of differences, in words."""
        if self.cells.kind != "number":
            return "seconds"
        if self.epoch:
            return f"{self.epoch.name}, the unit of {self.name!r}"
        return "its own unit"

    @cached_property
    def tick(self) -> float:
        """The step of the clock, in the unit of differences."""
        values = self.cells.glimpse
        if self.cells.kind == "number":
            return 1 / (decimal_scale(values.astype(float)) or np.inf)
        steps = (DAY, 60 * SECOND, SECOND, 10**6, 10**3, 1)
        return next(step for step in steps if not (values % step).any()) / SECOND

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

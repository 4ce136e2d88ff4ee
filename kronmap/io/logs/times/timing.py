"""The roles of a table's time columns: the arrival, the starts and ends, and the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from kronmap.errors import TraceError
from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.cells.dates import DAY_OPTIONS
from kronmap.io.logs.times.arrival import choose_arrival, even_step
from kronmap.io.logs.times.instants import Times, fault_text
from kronmap.io.logs.times.spans import Span, follows, later_times, without_unset, work_spans
from kronmap.io.logs.times.time_columns import find_times, given_times
from kronmap.traces import names


@dataclass
class Timing:
    """All the times in a table.

    Attributes:
        is_given: Whether the user or the format has named the arrival times.
        others: The times that are neither the arrivals nor evenly spaced.
        even: The evenly spaced times, each with its step.
        spans: The durations, end minus start, that may be the work.
    """

    arrival: Times | None = None
    is_given: bool = False
    others: list[Times] = field(default_factory=list)
    even: list[tuple[Times, float]] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)

    @property
    def columns(self) -> set[str]:
        """All the columns that hold times, or parts of them."""
        found = [self.arrival, *self.others, *(times for times, _ in self.even)]
        return {name for times in found if times is not None for name in times.columns}


def find_timing(
    typed: TypedTable, free: Sequence[str], given: Sequence[str] | None, may_be_even: bool = False
) -> Timing:
    """Look for times among the columns `free`. `given` are those of the arrivals, if known.

    Evenly spaced times are no arrivals, but those of counts `may_be_even`.
    """
    found = find_times(typed, free)
    if given is not None:
        timing = Timing(given_times(typed, given), is_given=True)
    else:
        steps = [(times, None if may_be_even else even_step(times)) for times in found]
        timing = Timing(even=[(times, step) for times, step in steps if step is not None])
        found = [times for times, step in steps if step is None]
        timing.arrival = choose_arrival(_may_be_arrivals(found, timing))
    arrival = timing.arrival
    if arrival is None:
        timing.others = [times for times in found if _is_time_anyway(times, None)]
        return timing
    found = [without_unset(times, arrival) for times in found if times.name not in arrival.columns]
    timing.others = [times for times in found if _is_time_anyway(times, arrival)]
    known = timing.columns
    timing.others += later_times(typed, arrival, [name for name in free if name not in known])
    timing.spans = work_spans(arrival, timing.others)
    return timing


def _may_be_arrivals(found: list[Times], timing: Timing) -> list[Times]:
    """Return the times that may be arrivals. Beside a monitor's dates, numbers are counters."""
    is_sampled = any(times.per_second for times, _ in timing.even)
    return [times for times in found if times.per_second or not is_sampled]


def _is_time_anyway(times: Times, arrival: Times | None) -> bool:
    """Tell whether a column is a time beside the arrivals. "start_time" may be a duration."""
    if times.cells.kind in ("date", "clock") or times.epoch:
        return True
    if times.guessed or arrival is None:
        return False
    if arrival.cells.kind == times.cells.kind and follows(Span(arrival, times)):
        return True
    order = patterns.order_of(times.cells.glimpse)
    return order.mostly and order.along >= patterns.FEWEST_STEPS


def require_readable_times(typed: TypedTable, free: Sequence[str], timing: Timing) -> None:
    """Stop at a column that may well hold the arrivals, but that could not be read."""
    arrival = timing.arrival
    if timing.even or (arrival is not None and not arrival.guessed):
        return
    for cells in (typed[name] for name in free):
        if cells.fault is None:
            continue
        may_be_times = names.hint(cells.name) == "time" or cells.name == typed.names[0]
        is_open = cells.fault.options and (may_be_times or cells.fault.options == DAY_OPTIONS)
        if is_open or (cells.kind == "date" and not cells.filled and may_be_times):
            cure = "Write dates as 2024-05-01 09:30:00, or use --time none."
            raise TraceError(fault_text(typed, cells, cure))

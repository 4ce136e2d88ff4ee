"""What the user has said about a table's columns and rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from kronmap.errors import TraceError
from kronmap.traces.zones import checked_zone

AUTO = "auto"


@dataclass(frozen=True)
class Choice:
    """The options of `read_trace` that bear on meaning, and those that only our own code sets.

    Attributes:
        counts: The column that counts the arrivals, if the rows are intervals.
        window: The first time that counts and the first that no longer does; either may be None.
        needed: Columns that the caller will use, such as the work, if the table has them.
        signed: Those of them that may be negative.
        for_fit: Whether the trace goes to a fit, which cannot take a constant amount.
        is_part: Whether the table is one of several, so that its first row has one before it, and
            a constant column may vary elsewhere.
    """

    columns: Sequence[str] | None = None
    time: str | Sequence[str] | None = AUTO
    kinds: Mapping[str, str] = field(default_factory=dict)
    exclude: Sequence[str] = ()
    durations: Mapping[str, Sequence[str]] = field(default_factory=dict)
    sort: bool | None = None
    keep_strays: bool = False
    window: tuple[Any, Any] = (None, None)
    needed: Sequence[str] = ()
    signed: Sequence[str] = ()
    for_fit: bool = False
    is_part: bool = False
    counts: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    stamps: str | None = None
    resolution: Any = None
    zone: str | None = None
    case: str | None = AUTO
    where: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.stamps not in (None, "start", "end"):
            raise TraceError(f"stamps must be 'start' or 'end', not {self.stamps!r}.")
        for name in ("units", "where"):
            if not isinstance(getattr(self, name), Mapping):
                raise TraceError(f"{name} must be a mapping from the names of columns.")
        if self.zone is not None:
            object.__setattr__(self, "zone", checked_zone(self.zone, TraceError))


def name_list(names: str | Sequence[str]) -> list[str]:
    """Take one name as a list of one."""
    if isinstance(names, str):
        return [names]
    return list(names)

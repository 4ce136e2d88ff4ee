"""The options that say how a trace is read, which several commands share."""

import csv
import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

import kronmap as km
from kronmap.cli.options import Limit, expands, limits, option, pairs, tell
from kronmap.errors import TraceError

if TYPE_CHECKING:
    from kronmap.io.logs.choice import Choice
    from kronmap.io.logs.table import Table


def _flag(flags: str, text: str) -> object:
    return typer.Option(flags, help=text)


@dataclasses.dataclass
class Reading:
    """How a trace is read."""

    columns: Annotated[str | None, option("A,B", "Use only these columns.")] = None
    exclude: Annotated[list[str] | None, option("A,B", "Leave these columns out.")] = None
    time: Annotated[str, option("COL|DATE,CLOCK|none", "The arrival times.")] = "auto"
    between: Annotated[list[str] | None, option("NAME=START,END", "Make a duration.")] = None
    kind: Annotated[list[str] | None, option("COL=KIND", "continuous, discrete or category.")] = (
        None
    )
    unit: Annotated[list[str] | None, option("COL=UNIT", "ns, us, ms, s, min, h or d.")] = None
    stamps: Annotated[str | None, option("start|end", "When a row is stamped.")] = None
    resolution: Annotated[str | None, option("T", "The stamps' step; 0 if exact.")] = None
    zone: Annotated[str | None, option("NAME", "The zone of local times.")] = None
    case: Annotated[str, option("COL|none", "Rows with one value here are one request.")] = "auto"
    where: Annotated[list[str] | None, option("COL=A,B", "Use only these rows.")] = None
    pattern: Annotated[str | None, option("REGEX", "Its named groups are a text's columns.")] = None
    start: Annotated[str | None, option("T", "Use rows from this time on.", "--from")] = None
    until: Annotated[str | None, option("T", "Use rows before this time.")] = None
    hours: Annotated[str | None, option("14-15", "Use these hours of each day.")] = None
    days: Annotated[str | None, option("mon-fri", "Use these days of each week.")] = None
    counts: Annotated[str | None, option("COL", "Rows are intervals, with this many arrivals.")] = (
        None
    )
    sort: Annotated[bool | None, _flag("--sort/--no-sort", "Sort disorder, or refuse it.")] = None
    keep_strays: Annotated[bool, _flag("--keep-strays", "Keep rows dated far from the rest.")] = (
        False
    )
    part: Annotated[
        str | None, option("NAME", "The sheet, variable, archive member or JSON list.")
    ] = None
    encoding: Annotated[str | None, option("NAME", "The text's encoding, if in doubt.")] = None
    decimal: Annotated[str | None, option(".|,", "The decimal mark, if in doubt.")] = None
    dayfirst: Annotated[bool | None, _flag("--dayfirst/--monthfirst", "The order in dates.")] = None
    yearfirst: Annotated[bool, _flag("--yearfirst", "Read 24/03/01 as in 2024.")] = False
    limit: Limit = None

    def kinds(self, names: Sequence[str] | None = None) -> dict[str, str]:
        """Return the kinds that were given; with `names`, only for those columns."""
        given = pairs(_items(self.kind), "--kind", "COL=KIND")
        if names is None:
            return given
        known = {name.casefold() for name in names}
        return {name: kind for name, kind in given.items() if name.casefold() in known}

    def choice(self) -> "Choice":
        """Return the options that bear on meaning."""
        from kronmap.io.logs.choice import Choice

        return Choice(
            columns=None if self.columns is None else _items([self.columns]),
            time=None if self.time.lower() == "none" else self.time,
            kinds=self.kinds(),
            exclude=_items(self.exclude),
            durations=self._durations(),
            sort=self.sort,
            keep_strays=self.keep_strays,
            window=(self.start, self.until),
            counts=self.counts,
            units=self._units(),
            stamps=self.stamps,
            resolution=self.resolution,
            zone=self.zone,
            case=None if self.case.lower() == "none" else self.case,
            where=self._conditions(),
        )

    def _units(self) -> dict[str, str]:
        items = [own for item in self.unit or () for own in re.findall(r"[^=]*=[^,]*,?|.+", item)]
        return pairs([item.removesuffix(",") for item in items], "--unit", "COL=UNIT")

    def units_of(self, model: "km.MDMAP") -> dict[str, str]:
        """Return a model's units, with those that were given for its columns."""
        return model.units | {k: unit for k, unit in self._units().items() if k in model.names}

    def _conditions(self) -> dict[str, list[str]]:
        conditions: dict[str, list[str]] = {}
        for item in self.where or ():
            name, equals, values = item.partition("=")
            if not equals:
                raise TraceError(f"--where takes COL=VALUE, not {item!r}.")
            # A comma is part of a value that is written as in CSV: in quotes.
            conditions.setdefault(name.strip(), []).extend(next(csv.reader([values])) or [""])
        return conditions

    def _durations(self) -> dict[str, list[str]]:
        durations = {}
        for item in self.between or ():
            name, _, ends = item.partition("=")
            if not name or ends.count(",") != 1:
                raise TraceError(f"--between takes NAME=START,END, not {item!r}.")
            durations[name.strip()] = _items([ends])
        return durations

    def table(self, source: Any) -> "Table":
        """Read a file or a frame as a table."""
        from kronmap.io.logs.formats.detection import read_table
        from kronmap.io.logs.table import Spelling

        spelling = Spelling(self.decimal, self.dayfirst, self.yearfirst)
        return read_table(
            source,
            spelling,
            part=self.part,
            pattern=self.pattern,
            encoding=self.encoding,
            limits=limits(self.limit),
        )

    def read(
        self,
        source: Any,
        *,
        needed: Sequence[str] = (),
        categories: Sequence[str] = (),
        signed: Sequence[str] = (),
        for_fit: bool = False,
        for_replay: bool = False,
    ) -> "km.Trace":
        """Read a trace, and print what was guessed."""
        from kronmap.io.logs.assembly import table_to_trace

        kinds = dict.fromkeys(categories, "category") | self.kinds()
        choice = dataclasses.replace(
            self.choice(), kinds=kinds, needed=needed, signed=signed, for_fit=for_fit
        )
        if for_replay:  # The rows before a window leave it their backlog.
            choice = dataclasses.replace(choice, window=(None, None))
        trace = table_to_trace(self.table(source), choice)
        tell(*trace.notes)
        if for_replay and (self.start is not None or self.until is not None):
            trace = trace.between(self.start, self.until)
        if self.hours is not None or self.days is not None:
            trace = trace.during(self.hours, self.days)
            tell(f"{len(trace):,} rows lie in those hours and days.")
        return trace

    def suits_partitions(self) -> bool:
        """Tell whether a folder can be read part by part with these options."""
        needs_all = (
            self.start,
            self.until,
            self.hours,
            self.days,
            self.counts,
            self.decimal,
            self.dayfirst,
        )
        return (
            all(option is None for option in needs_all)
            and not self.yearfirst
            and self.sort is not False
        )

    def partitions(self, folder: Any, executor: Any) -> "km.Partitions":
        """Open a folder to be read part by part, and print what was guessed."""
        choice = self.choice()
        with warnings.catch_warnings(action="ignore", category=km.KronmapWarning):  # Told below.
            parts = km.Partitions(
                folder,
                choice.columns,
                choice.time,
                kinds=choice.kinds,
                executor=executor,
                durations=choice.durations,
                exclude=choice.exclude,
                keep_strays=choice.keep_strays,
                units=choice.units,
                stamps=choice.stamps,
                resolution=choice.resolution,
                zone=choice.zone,
                case=choice.case,
                where=choice.where,
            )
        tell(*parts.notes)
        return parts


def _items(values: Sequence[str] | None) -> list[str]:
    """Split an option that may be repeated, and may hold several items with commas between."""
    return [item.strip() for value in values or () for item in value.split(",")]


reads_trace = expands("reading", Reading, "How the log is read")

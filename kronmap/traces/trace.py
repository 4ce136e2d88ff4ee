"""A trace in memory."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, TraceError
from kronmap.linalg.arrays import Array, Numbers, frozen, numbers, positive_number
from kronmap.traces.calendar import Calendar, time_inside
from kronmap.traces.frames import frame_columns, has_named_columns
from kronmap.traces.instants import NO_TIMES, as_dates, rows_between
from kronmap.traces.statistics import estimators
from kronmap.traces.units import Units, as_time, checked_unit, factor, unit_of
from kronmap.traces.zones import UTC, checked_zone, fixed_offset, offsets_in, zone_with

if TYPE_CHECKING:
    import pandas
    import polars

GAP = "gap"
_STRAY_NEGATIVES = 0.02  # Up to this share, those of a log are faults or refunds.
_SAME_LENGTH = 0.05  # Stamps may be rounded, and the nearest two units are a factor of 24 apart.


class Trace:
    """Rows of numbers. `trace[name]` is a column, and `trace[a:b]` some rows.

    Args:
        values: Rows x columns, or one column. A category is held as its codes. A frame is taken
            as it is, with its names, and its first column of dates as the times.
        names: The columns' names; by default a frame's own, and else c1, c2, ...
        times: The time of each row, as numbers or `datetime64`.
        labels: For each category column, the label of each code.
        notes: What was guessed or left out when the trace was read.
        utc_offsets: The seconds by which each row's local time is ahead of `times`.
        interval: For counts: the rows are intervals of this length, which start at `times`, and the
            first column counts the arrivals in each.
        units: The unit of each column of times whose unit is known: `"ns"`, `"us"`, `"ms"`, `"s"`,
            `"min"`, `"h"` or `"d"`. By default, that of `gap` is the one that `times` show. For
            counts, `gap` stands for the interval.
        resolution: The step of coarse stamps, within which each arrival may lie; 0 for exact ones.
        zone: That of the local time, such as `"Europe/Paris"`. It gives the `utc_offsets`.
        signed: The columns that may be negative. By default those with several negative values:
            over 2 % of them, if the trace has gaps. A gap or a duration is never signed.
        blanks: For some columns, the mask of the rows whose value only stands in for an unknown
            one. Fits and likelihoods sum those out.
        censored: The same for values that are only lower bounds, which a fit takes as such.

    Raises:
        TraceError: A value is not finite, or negative outside a signed column; or the names do not
            match the columns.

    Examples:
        >>> trace = km.Trace([[1.0, 20], [3.0, 60], [2.0, 10]], ["gap", "bytes"])
        >>> trace.mean()
        array([ 2., 30.])
    """

    _window: "Window | None" = None

    def __init__(
        self,
        values: ArrayLike,
        names: Sequence[str] | None = None,
        *,
        times: ArrayLike | None = None,
        labels: Mapping[str, Sequence[str]] | None = None,
        notes: Sequence[str] = (),
        utc_offsets: ArrayLike | None = None,
        interval: float | None = None,
        units: Units | None = None,
        resolution: float | str = 0,
        zone: str | None = None,
        signed: Sequence[str] | None = None,
        blanks: Mapping[str, ArrayLike] | None = None,
        censored: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if has_named_columns(values):
            frame = frame_columns(values)
            columns = _chosen_columns(frame.columns, names)
            values, texts = stacked(columns)
            names = list(columns)
            labels = texts | dict(labels or {})
            if times is None:
                times, zone = frame.times, zone or frame.zone
        try:
            if np.iscomplexobj(values):
                raise TypeError
            if np.ma.is_masked(values):
                values = np.ma.asarray(values, float).filled(np.nan)
            # An array that owns its memory and is frozen cannot change, so it needs no copy.
            fixed = (
                type(values) is np.ndarray and values.base is None and not values.flags.writeable
            )
            table = np.array(values, float, copy=None if fixed else True)
        except (TypeError, ValueError):
            raise TraceError("A trace must be a regular array of real numbers.") from None
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim != 2 or table.shape[1] == 0:
            raise TraceError(f"A trace must be rows x columns, but has shape {table.shape}.")
        given = default_names(table.shape[1]) if names is None else names
        self.names = check_names(given, table.shape[1], TraceError)
        unsigned = self.names if interval is not None else (GAP, *(units or ()), *(labels or ()))
        self.signed = _checked_signs(table, self.names, signed, unsigned)
        self.blanks = _checked_masks(blanks, self.names, len(table), "blanks")
        self.censored = _checked_masks(censored, self.names, len(table), "censored")
        self.values = frozen(table)
        self.times = None if times is None else frozen(np.array(times))
        if self.times is not None and self.times.shape != (len(table),):
            raise TraceError(f"There are {len(table)} rows but {self.times.size} times.")
        self.labels = {name: tuple(map(str, texts)) for name, texts in (labels or {}).items()}
        for name, known in self.labels.items():
            if not np.isin(self[name], np.arange(len(known))).all():
                raise TraceError(f"Column {name!r} must hold codes for its {len(known)} labels.")
        self.notes = tuple(notes)
        self.interval = None if interval is None else positive_number(interval, "interval")
        timed = self.names if interval is None else (*self.names, GAP)
        shown = _unit_shown(self) if units is None else units
        self._units = checked_units(shown, timed, TraceError)
        self.resolution = checked_resolution(resolution, self._units.get(GAP), TraceError)
        self.zone = None if zone is None else checked_zone(zone, TraceError)
        if utc_offsets is None and self.zone not in (None, UTC):
            utc_offsets = offsets_in(self.zone, _required_dates(self.times))
        self.utc_offsets = None
        if utc_offsets is not None:
            self.utc_offsets = np.broadcast_to(np.array(utc_offsets, np.int32), len(table))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column whose unit of time is known."""
        return dict(self._units)

    def __repr__(self) -> str:
        return f"<Trace of {len(self):,} rows: {', '.join(self.names)}>"

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype, copy=copy)

    @overload
    def __getitem__(self, key: str | int | tuple[Any, ...]) -> Array: ...

    @overload
    def __getitem__(self, key: slice | Array | list[int]) -> "Trace": ...

    def __getitem__(self, key: Any) -> "Array | Trace":
        if isinstance(key, str):
            return self.values[:, column_index(self.names, key, TraceError)]
        if isinstance(key, int | np.integer | tuple):
            return self.values[key]
        return trace_with(
            self,
            values=self.values[key],
            blanks={name: mask[key] for name, mask in self.blanks.items()},
            censored={name: mask[key] for name, mask in self.censored.items()},
            times=None if self.times is None else self.times[key],
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[key],
        )

    def mean(self) -> Array:
        """Return the mean of each column."""
        return np.asarray(self.values.mean(axis=0))

    def var(self) -> Array:
        """Return the unbiased variance of each column."""
        return np.asarray(self.values.var(axis=0, ddof=1))

    def correlation(self, lag: int = 0) -> Array:
        """Return the K x K correlations of column k of a row with column l, `lag` rows later.

        Pairs with a blank are left out.
        """
        if not self.blanks:
            return estimators.correlation(self.values, lag)
        return estimators.known_correlation(self.values, ~mask_of(self, self.blanks), lag)

    def joint_moment(
        self, k: int | str, l: int | str, orders: Sequence[int] = (1, 1), lag: int = 0
    ) -> float:
        """Return the mean of X_k^m X_l^n for `orders` (m, n), with column l `lag` rows later."""
        x, y = self._pairs(k, l, lag)
        return float(np.mean(x ** orders[0] * y ** orders[1]))

    def joint_cdf(
        self, k: int | str, l: int | str, x: ArrayLike, y: ArrayLike, lag: int = 0
    ) -> Numbers:
        """Return the share of rows with X_k <= x and, `lag` rows later, X_l <= y. Vectorised."""
        first, second = self._pairs(k, l, lag)
        share_below = np.vectorize(lambda a, b: np.mean((first <= a) & (second <= b)))
        shares = share_below(x, y)
        return numbers(shares, shares.shape)

    def _pairs(self, k: int | str, l: int | str, lag: int) -> tuple[Array, Array]:
        first, second = (
            self.values[:, column_index(self.names, key, TraceError)] for key in (k, l)
        )
        return estimators.shifted(first, second, lag)

    def between(self, start: Any = None, end: Any = None) -> "Trace":
        """Return the rows from `start` up to but not including `end`; either may be None.

        Give dates, or numbers on the trace's own clock. A date without an offset is local time,
        but a `datetime64` is UTC, as the trace's times are.
        """
        if self.times is None:
            raise TraceError(NO_TIMES)
        return cut(self, rows_between(self.times, self.utc_offsets, start, end))

    def during(self, hours: Any = None, days: Any = None) -> "Trace":
        """Return the rows in a window that recurs, in the file's own local time.

        The stretches of the window are joined: no gap holds the time between two of them.

        Args:
            hours: From and until, such as `(14, 15)` or `"22:30-6"`.
            days: Names or numbers from Monday's 0, such as `"mon-fri"` or `[5, 6]`.
        """
        if self.times is None or not len(self):
            raise TraceError(NO_TIMES)
        calendar = calendar_of(self)
        seconds = calendar.local(self.times, self.utc_offsets) * calendar.unit
        inside, _ = time_inside(seconds, hours, days)
        if not inside.any():
            raise TraceError("No row lies in those hours and days.")
        chosen = cut(self, inside)
        if GAP not in self.names:
            return chosen
        ends = seconds[inside]
        gaps = chosen[GAP] * calendar.unit
        _, passed = time_inside(np.stack([ends - gaps, ends]), hours, days)
        within = (passed[1] - passed[0]) / calendar.unit
        is_cut = within < chosen[GAP] - 1e-3 / calendar.unit
        joined = chosen.assign(gap=np.where(is_cut, within.clip(0), chosen[GAP]))
        return as_window(trace_with(chosen, values=joined.values), window_of(chosen))

    def assign(self, **columns: ArrayLike) -> "Trace":
        """Return the trace with these columns added or replaced. Text becomes a category.

        Such a column has no known unit, so as the work it is taken to be in that of the gaps.
        """
        for name, given in columns.items():
            if np.shape(given) not in ((), (len(self),)):
                raise TraceError(
                    f"Column {name!r} has shape {np.shape(given)}; the trace has {len(self)} rows."
                )
        table = {name: self[name] for name in self.names}
        table |= {name: np.broadcast_to(given, len(self)) for name, given in columns.items()}
        values, texts = stacked(table)
        changed = trace_with(
            self,
            values=values,
            names=list(table),
            labels={name: own for name, own in self.labels.items() if name not in columns} | texts,
            units={name: own for name, own in self._units.items() if name not in columns},
            resolution=0 if GAP in columns else self.resolution,
            signed=[*self.signed, *signed_columns(values, list(table), (GAP, *self._units))],
            blanks={name: own for name, own in self.blanks.items() if name not in columns},
            censored={name: own for name, own in self.censored.items() if name not in columns},
        )
        window = self._window
        return as_window(changed, window and window._replace(assigned=window.assigned | {*columns}))

    def _labelled(self) -> dict[str, Array]:
        table = {name: self[name] for name in self.names}
        for name, texts in self.labels.items():
            table[name] = np.array(texts, object)[self[name].astype(np.int64)]
        return table

    def to_polars(self) -> "polars.DataFrame":
        """Return a Polars frame: the times in their zone, if any, then the columns, with labels."""
        import polars as pl

        table = self._labelled()
        frame = pl.DataFrame({k: v.tolist() if v.dtype == object else v for k, v in table.items()})
        if self.times is None:
            return frame
        times, zone = in_named_zone(self, self.times)
        stamps = pl.Series(time_name(self), times)
        return frame.insert_column(0, stamps.dt.convert_time_zone(zone) if zone else stamps)

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a pandas frame like `to_polars`. This needs pandas to be installed."""
        import pandas as pd

        frame = pd.DataFrame(self._labelled())
        if self.times is not None:
            times, zone = in_named_zone(self, self.times)
            stamps = pd.to_datetime(times, utc=True).tz_convert(zone) if zone else times
            frame.insert(0, time_name(self), stamps)
        return frame


def mask_of(trace: Trace, marks: Mapping[str, Array]) -> Array:
    """Return a trace's `blanks` or `censored` cells as rows x columns."""
    unmarked = np.zeros(len(trace), bool)
    return np.column_stack([marks.get(name, unmarked) for name in trace.names])


def is_signed(negatives: Array, rows: int, has_gaps: bool) -> bool:
    """Tell by its negative values whether a column can have such. One alone marks a blank."""
    is_frequent = not has_gaps or len(negatives) > _STRAY_NEGATIVES * rows
    return bool(len(negatives) and is_frequent and negatives.min() < negatives.max())


def signed_columns(table: Array, names: Sequence[str], unsigned: Collection[str]) -> list[str]:
    """Return the columns that can be negative, to judge by their values."""
    has_gaps = gap_column(names) is not None
    return [
        name
        for name, x in zip(names, table.T, strict=True)
        if name not in unsigned and is_signed(x[x < 0], len(x), has_gaps)
    ]


def _checked_signs(
    table: Array, names: Sequence[str], given: Sequence[str] | None, unsigned: Collection[str]
) -> tuple[str, ...]:
    """Return the signed columns, and refuse a value that is out of range."""
    is_plain = not table.size or (table.min() >= 0 and table.max() < np.inf)
    if given is None:
        given = () if is_plain else signed_columns(table, names, unsigned)
    chosen = {names[column_index(names, key, TraceError)] for key in given}
    for name in chosen.intersection(unsigned):
        raise TraceError(f"Column {name!r} holds times, counts or labels, so it cannot be signed.")
    if not is_plain:
        is_bad = ~np.isfinite(table) | ((table < 0) & [name not in chosen for name in names])
        for i, k in np.argwhere(is_bad)[:1]:
            may_sign = -np.inf < table[i, k] < 0 and names[k] not in unsigned
            raise TraceError(
                f"Row {i}, column {names[k]!r}: {table[i, k]:g} is not a finite, non-negative"
                " number."
                + f" If that is right, give km.Trace signed=[{names[k]!r}]."
                * bool(may_sign)
            )
    return tuple(name for name in names if name in chosen)


def _checked_masks(
    masks: Mapping[str, ArrayLike] | None, names: Sequence[str], rows: int, what: str
) -> dict[str, Array]:
    """Return the masks that mark any row, under the names of their columns."""
    found = {}
    for key, given in (masks or {}).items():
        mask = np.asarray(given)
        if mask.shape != (rows,) or not (mask.dtype == bool or np.isin(mask, (0, 1)).all()):
            raise TraceError(f"{what}[{key!r}] must be true or false for each of {rows} rows.")
        if mask.any():
            found[names[column_index(names, key, TraceError)]] = frozen(mask.astype(bool))
    return found


def _chosen_columns(columns: dict[str, Array], names: Sequence[str] | None) -> dict[str, Array]:
    """Return the columns of a frame that have these names, or else all, under these names."""
    if names is None:
        return columns
    if not isinstance(names, str) and set(names) <= set(columns):
        return {name: columns[name] for name in names}
    return dict(zip(check_names(names, len(columns), TraceError), columns.values(), strict=True))


def stacked(columns: Mapping[str, Array]) -> tuple[Array, dict[str, Sequence[str]]]:
    """Return columns side by side, and the labels of those that hold text."""
    numbers = []
    labels: dict[str, Sequence[str]] = {}
    for name, values in columns.items():
        if values.dtype.kind in "Mm":
            raise TraceError(f"Column {name!r} holds times, not numbers. km.read_trace reads such.")
        is_text = values.dtype.kind in "US" or (
            values.dtype.kind == "O" and any(isinstance(value, str) for value in values)
        )
        if is_text:
            texts, values = np.unique(values.astype(str), return_inverse=True)
            labels[name] = tuple(texts)
        numbers.append(values)
    return np.column_stack(numbers) if numbers else np.zeros((0, 0)), labels


def _required_dates(times: Array | None) -> Array:
    dates = None if times is None else as_dates(times)
    if dates is None:
        raise TraceError("A zone needs times that are dates, or that count from 1970.")
    return dates


def in_named_zone(trace: Trace, times: Array) -> tuple[Array, str | None]:
    """Return the times for a frame, and a zone that frames know, if the trace has local times."""
    dates = as_dates(times) if trace.zone or trace.utc_offsets is not None else None
    if dates is None or not len(dates):
        return times, None
    if trace.utc_offsets is None or (trace.zone and fixed_offset(trace.zone) is None):
        return dates.astype("datetime64[ns]"), trace.zone
    return dates.astype("datetime64[ns]"), zone_with(dates, trace.utc_offsets) or UTC


def _unit_shown(trace: Trace) -> Units:
    """Return the unit in which the gaps add up to the time between the first date and the last."""
    if trace.times is None or len(trace) < 2:
        return {}
    ends = trace.times[[0, -1]]
    if trace.interval is not None:
        length = np.ptp(Calendar.of(ends, None).local(ends, None))
    else:
        length = trace[GAP][1:].sum() if GAP in trace.names else 0
    dates = as_dates(ends)
    if dates is None or not length:
        return {}
    unit = unit_of((dates[1] - dates[0]) / np.timedelta64(1, "s") / length, _SAME_LENGTH)
    return {GAP: unit} if unit and as_dates(ends, unit) is not None else {}


class Window(NamedTuple):
    """The trace that a window was cut from, its rows there, and the columns assigned since."""

    whole: Trace
    rows: Array
    assigned: frozenset[str]


def window_of(trace: Trace) -> Window | None:
    """Return where a result of `between` or `during` came from."""
    return trace._window  # noqa: SLF001


def cut(trace: Trace, rows: slice | Array) -> Trace:
    """Return some rows as a window, which remembers the trace around it."""
    around = window_of(trace) or Window(trace, np.arange(len(trace)), frozenset())
    return as_window(trace[rows], around._replace(rows=around.rows[rows]))


def as_window(trace: Trace, window: Window | None) -> Trace:
    """Mark a trace that has just been made as a window."""
    trace._window = window  # noqa: SLF001
    return trace


def default_names(count: int) -> list[str]:
    """Return the names of columns that have none."""
    return [f"c{k + 1}" for k in range(count)]


def gap_column(
    names: Sequence[str], gap: int | str | None = None, error: type[Exception] = TraceError
) -> int | None:
    """Return the column of the gaps: the given one, `gap`, or the first if none has a name."""
    if gap is not None:
        return column_index(names, gap, error)
    if GAP in names:
        return names.index(GAP)
    return 0 if list(names) == default_names(len(names)) else None


def check_names(names: Sequence[str], count: int, error: type[Exception]) -> tuple[str, ...]:
    """Return `names` if they are `count` different, non-empty texts."""
    given = (names,) if isinstance(names, str) else tuple(names)
    if (
        len(given) != count
        or len(set(given)) != count
        or not all(isinstance(n, str) and n for n in given)
    ):
        raise error(f"There must be {count} different, non-empty names, not {list(given)}.")
    return tuple(map(str, given))


def column_index(names: Sequence[str], key: Any, error: type[Exception]) -> int:
    """Find a column by its index, its name or the end of its dotted name, or list the columns."""
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    if isinstance(key, str):
        alike = [k for k, name in enumerate(names) if name.casefold() == key.casefold()]
        nested = [k for k, name in enumerate(names) if name.endswith(f".{key}")]
        if key in names:
            return names.index(key)
        if len(alike or nested) == 1:
            return (alike or nested)[0]
    close = difflib.get_close_matches(str(key), names, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    shown = ", ".join(names[:30]) + ", ..." * (len(names) > 30)
    raise error(f"There is no column {key!r}; the columns are {shown}.{hint}")


def checked_units(units: Units, names: Sequence[str], error: type[Exception]) -> dict[str, str]:
    """Return the units that the user has given, in the order and the spelling of `names`."""
    if not isinstance(units, Mapping):
        raise error(f"units must map columns to units, as {{'gap': 's'}} does, not be {units!r}.")
    found = {column_index(names, key, error): checked_unit(u, error) for key, u in units.items()}
    return {names[k]: found[k] for k in sorted(found)}


def checked_resolution(resolution: Any, unit: str | None, error: type[Exception]) -> float:
    """Return the step of the stamps in the `unit` of the gaps."""
    try:
        step = as_time(resolution, unit, "The resolution")
    except InvalidModelError as cause:
        raise error(str(cause)) from None
    if not 0 <= step < np.inf:
        raise error(f"The resolution must be a finite time from 0 on, not {resolution!r}.")
    return step


def calendar_of(trace: Trace) -> Calendar:
    """Return how a trace's times turn into local time."""
    if trace.times is None:
        raise TraceError(NO_TIMES)
    return Calendar.of(trace.times, trace.units.get(GAP))


def recoded(trace: Trace, name: str, labels: Sequence[str] | None) -> Array:
    """Return a column, with a category's codes as they are in `labels`; others get one more."""
    if labels is None or name not in trace.labels:
        return trace[name]
    codes = {label: code for code, label in enumerate(labels)}
    new_codes = np.array([codes.get(label, len(codes)) for label in trace.labels[name]], float)
    return np.asarray(new_codes[trace[name].astype(np.int64)])


def time_name(trace: Trace) -> str:
    """Return a name for the column of times that no other column has."""
    for name in ("time", "timestamp", "arrival_time"):
        if name not in trace.names:
            return name
    return "time_" + max(trace.names, key=len)


def trace_with(trace: Trace, **changes: Any) -> Trace:
    """Return a trace with some arguments replaced. Columns that stay keep what they have."""
    kept = ("values", "names", "times", "notes", "utc_offsets", "interval", "resolution", "zone")
    arguments = {name: getattr(trace, name) for name in kept} | changes
    names = [*arguments["names"], *[GAP] * (arguments["interval"] is not None)]
    arguments.setdefault("labels", {k: own for k, own in trace.labels.items() if k in names})
    arguments.setdefault("units", {k: own for k, own in trace.units.items() if k in names})
    arguments.setdefault("signed", [name for name in trace.signed if name in names])
    for marks in ("blanks", "censored"):
        own = getattr(trace, marks)
        arguments.setdefault(marks, {name: own[name] for name in own if name in names})
    if GAP not in names:
        arguments["resolution"] = 0
    return Trace(**arguments)


def picked(trace: Trace, names: Sequence[str]) -> Trace:
    """Return some columns, in this order."""
    places = [column_index(trace.names, name, TraceError) for name in names]
    values = frozen(trace.values.take(places, axis=1))
    return trace_with(trace, values=values, names=[trace.names[k] for k in places])


def in_units(trace: Trace, units: Units) -> Trace:
    """Convert the columns whose unit is known, and is another than in `units`."""
    own = trace.units
    changed = {name: unit for name, unit in units.items() if own.get(name, unit) != unit}
    if not changed:
        return trace
    to_gaps = factor(own.get(GAP), changed.get(GAP))
    times = trace.times
    if times is not None and to_gaps != 1:
        dates = as_dates(times, own[GAP])
        times = times * to_gaps if dates is None else dates
    converted = trace_with(
        trace,
        values=trace.values * [factor(own.get(name), changed.get(name)) for name in trace.names],
        times=times,
        units=own | changed,
        resolution=trace.resolution * to_gaps,
        interval=trace.interval and trace.interval * to_gaps,
    )
    window = window_of(trace)
    return as_window(converted, window and window._replace(whole=in_units(window.whole, units)))

"""A trace in memory."""

import difflib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array, Numbers, frozen, numbers, positive_number
from kronmap.traces.calendar import Calendar, time_inside
from kronmap.traces.instants import NO_TIMES, rows_between
from kronmap.traces.statistics import estimators

if TYPE_CHECKING:
    import pandas
    import polars

GAP = "gap"


class Trace:
    """Rows of non-negative numbers. `trace[name]` is a column, and `trace[a:b]` some rows.

    Args:
        values: Rows x columns, or one column. A category is held as its codes.
        names: The columns' names; by default c1, c2, ...
        times: The time of each row, as numbers or `datetime64`.
        labels: For each category column, the label of each code.
        notes: What was guessed or left out when the trace was read.
        utc_offsets: The seconds by which each row's local time is ahead of `times`.
        interval: For counts: the rows are intervals of this length, which start at `times`, and the
            first column counts the arrivals in each.

    Raises:
        TraceError: A value is negative or not finite, or the names do not match the columns.

    Examples:
        >>> trace = km.Trace([[1.0, 20], [3.0, 60], [2.0, 10]], ["gap", "bytes"])
        >>> trace.mean()
        array([ 2., 30.])
    """

    utc_offsets: Array | None = None
    interval: float | None = None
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
    ) -> None:
        try:
            if np.iscomplexobj(values):
                raise TypeError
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
        if table.size and not (table.min() >= 0 and table.max() < np.inf):
            i, k = np.argwhere(~((table >= 0) & (table < np.inf)))[0]
            raise TraceError(
                f"Row {i}, column {self.names[k]!r}: {table[i, k]:g} is not a finite, non-negative"
                " number."
            )
        self.values = frozen(table)
        self.times = None if times is None else frozen(np.array(times))
        if self.times is not None and self.times.shape != (len(table),):
            raise TraceError(f"There are {len(table)} rows but {self.times.size} times.")
        self.labels = {name: tuple(map(str, texts)) for name, texts in (labels or {}).items()}
        for name, texts in self.labels.items():
            if not np.isin(self[name], np.arange(len(texts))).all():
                raise TraceError(f"Column {name!r} must hold codes for its {len(texts)} labels.")
        self.notes = tuple(notes)
        if utc_offsets is not None:
            self.utc_offsets = np.broadcast_to(np.array(utc_offsets, np.int32), len(table))
        self.interval = None if interval is None else positive_number(interval, "interval")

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
        times = None if self.times is None else self.times[key]
        return Trace(
            self.values[key],
            self.names,
            times=times,
            labels=self.labels,
            notes=self.notes,
            utc_offsets=None if self.utc_offsets is None else self.utc_offsets[key],
            interval=self.interval,
        )

    def mean(self) -> Array:
        """Return the mean of each column."""
        return np.asarray(self.values.mean(axis=0))

    def var(self) -> Array:
        """Return the unbiased variance of each column."""
        return np.asarray(self.values.var(axis=0, ddof=1))

    def correlation(self, lag: int = 0) -> Array:
        """Return the K x K correlations of column k of a row with column l, `lag` rows later."""
        return estimators.correlation(self.values, lag)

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

        Give dates if the trace has dates, and else numbers on its own clock.
        """
        if self.times is None:
            raise TraceError(NO_TIMES)
        return self._cut(rows_between(self.times, start, end))

    def _cut(self, rows: slice | Array) -> "Trace":
        """Return some rows as a window, which remembers the trace around it."""
        around = self._window or Window(self, np.arange(len(self)), frozenset())
        return as_window(self[rows], around._replace(rows=around.rows[rows]))

    def during(self, hours: Any = None, days: Any = None) -> "Trace":
        """Return the rows in a window that recurs, in the file's own local time.

        The stretches of the window are joined: no gap holds the time between two of them.

        Args:
            hours: From and until, such as `(14, 15)` or `"22:30-6"`.
            days: Names or numbers from Monday's 0, such as `"mon-fri"` or `[5, 6]`.
        """
        if self.times is None or not len(self):
            raise TraceError(NO_TIMES)
        calendar = Calendar.of(self.times)
        seconds = calendar.local(self.times, self.utc_offsets) * calendar.unit
        inside, _ = time_inside(seconds, hours, days)
        if not inside.any():
            raise TraceError("No row lies in those hours and days.")
        chosen = self._cut(inside)
        if GAP not in self.names:
            return chosen
        ends = seconds[inside]
        gaps = chosen[GAP] * calendar.unit
        _, passed = time_inside(np.stack([ends - gaps, ends]), hours, days)
        within = (passed[1] - passed[0]) / calendar.unit
        is_cut = within < chosen[GAP] - 1e-3 / calendar.unit
        joined = chosen.assign(gap=np.where(is_cut, within.clip(0), chosen[GAP]))
        return as_window(joined, window_of(chosen))

    def assign(self, **columns: ArrayLike) -> "Trace":
        """Return the trace with these columns added or replaced. Text becomes a category."""
        table = {name: self[name] for name in self.names}
        labels = {name: texts for name, texts in self.labels.items() if name not in columns}
        for name, given in columns.items():
            values = np.asarray(given)
            if values.shape not in ((), (len(self),)):
                raise TraceError(
                    f"Column {name!r} has shape {values.shape}; the trace has {len(self)} rows."
                )
            if values.dtype.kind in "USO":
                texts, values = np.unique(values.astype(str), return_inverse=True)
                labels[name] = tuple(texts)
            table[name] = np.broadcast_to(values, len(self))
        stacked = np.column_stack(list(table.values()))
        changed = with_values(self, stacked, list(table), labels)
        window = self._window
        return as_window(changed, window and window._replace(assigned=window.assigned | {*columns}))

    def _table(self) -> dict[str, Array]:
        if self.times is None:
            table = {}
        else:
            table = {time_name(self): self.times}
        for name in self.names:
            table[name] = self[name]
            if name in self.labels:
                table[name] = np.array(self.labels[name], object)[self[name].astype(np.int64)]
        return table

    def to_polars(self) -> "polars.DataFrame":
        """Return a Polars frame: the times if there are any, then the columns, with labels."""
        import polars as pl

        table = self._table()
        return pl.DataFrame({k: v.tolist() if v.dtype == object else v for k, v in table.items()})

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a pandas frame like `to_polars`. This needs pandas to be installed."""
        import pandas as pd

        return pd.DataFrame(self._table())


class Window(NamedTuple):
    """The trace that a window was cut from, its rows there, and the columns assigned since."""

    whole: Trace
    rows: Array
    assigned: frozenset[str]


def window_of(trace: Trace) -> Window | None:
    """Return where a result of `between` or `during` came from."""
    return trace._window  # noqa: SLF001


def as_window(trace: Trace, window: Window | None) -> Trace:
    """Mark a trace that has just been made as a window."""
    trace._window = window  # noqa: SLF001
    return trace


def default_names(count: int) -> list[str]:
    """Return the names of columns that have none."""
    return [f"c{k + 1}" for k in range(count)]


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
    """Find a column by its index or its name, or say which there are."""
    if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
        return int(key) % len(names)
    if isinstance(key, str):
        alike = [k for k, name in enumerate(names) if name.casefold() == key.casefold()]
        if key in names or len(alike) == 1:
            if key in names:
                return names.index(key)
            return alike[0]
    close = difflib.get_close_matches(str(key), names, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    shown = ", ".join(names[:30]) + ", ..." * (len(names) > 30)
    raise error(f"There is no column {key!r}; the columns are {shown}.{hint}")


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


def with_values(
    trace: Trace, values: Array, names: Sequence[str], labels: Mapping[str, Sequence[str]]
) -> Trace:
    """Return a trace of other columns, at the same times."""
    return Trace(
        values,
        names,
        times=trace.times,
        labels=labels,
        notes=trace.notes,
        utc_offsets=trace.utc_offsets,
        interval=trace.interval,
    )

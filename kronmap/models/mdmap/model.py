"""The multi-dimensional Markovian arrival process: a list of columns, and one coupling.

Source: Blume, Buchholz and Scherbaum, "Markovian Arrival Processes in Multi-Dimensions", which is
called the MDMAP paper here.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, TraceError, warn
from kronmap.linalg.arrays import Array, Matrix, Numbers, Seed, numbers, real_array, whole_number
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.description import NotebookDisplay, figures_of, model_statistics
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.arrivals import arrival_process
from kronmap.models.mdmap.clock import Clock, changed_clock, offset_at
from kronmap.models.mdmap.clocked import Clocked, scaled_column
from kronmap.models.mdmap.columns import Branches, Column, Subgenerator, renamed
from kronmap.models.mdmap.couplings.base import Coupling, StateChain, bind
from kronmap.models.mdmap.couplings.explicit import coupling_of_matrix, explicit_coupling
from kronmap.models.mdmap.day_paths import DayPath
from kronmap.models.mdmap.inference.forecasts import forecast_paths
from kronmap.models.mdmap.inference.regimes import Filtered, Posterior
from kronmap.models.mdmap.seasonal import Seasonal
from kronmap.models.mdmap.stationary import BLOCK_VALUES, Stationary
from kronmap.models.processes.marked import BatchMAP, MarkedMAP
from kronmap.models.processes.process import MAP, remember_marginal
from kronmap.traces.blanks import known_values, patched
from kronmap.traces.frames import has_named_columns
from kronmap.traces.resolution import dithered
from kronmap.traces.streams import RowStream
from kronmap.traces.synthetic import DrawnColumns, stamped_trace
from kronmap.traces.trace import (
    GAP,
    Trace,
    check_names,
    checked_resolution,
    checked_units,
    column_index,
    default_names,
    in_units,
    recoded,
    trace_with,
)
from kronmap.traces.units import Units, as_duration, factor

ENDLESS = 2**62  # Rows.
_POINTS = 2**22  # Entries of the port matrices that are held at once.
Key = int | str


class MDMAP(NotebookDisplay):
    """K absorbing chains side by side, each giving one column of a row, and their coupling.

    Wherever a method takes a column, it takes its index or its name.

    Args:
        columns: Each is a subgenerator or `km.Branches`.
        coupling: The matrix G over the product of the columns' states (dense or sparse; rows of
            states that cannot exit are ignored), or `km.ProductForm`, `km.TrainForm` or
            `km.Regimes`.
        names: The columns' names; by default c1, c2, ...
        clock: A `Clock`, under which the columns and the coupling run. Statistics are then those
            over whole cycles; joint ones come from a seeded sample, and are good to about 0.01.
            Without a column `gap`, its period counts rows, and a time is a row's number.
        fitted_rows: The length of the trace that it was fitted to, which `size_queue` gives its
            range for.
        units: The unit of each column of times whose unit is known, as in a `Trace`.
        resolution: That of the stamps which it was fitted to. It knows nothing of shorter bursts.
        ranges: For some columns, the least and the largest value of that trace.

    Raises:
        InvalidModelError: The coupling does not fit the columns, or has more than one stationary
            state.

    Examples:
        >>> gap = km.Branches([0.1, 2.0], [1, 1])
        >>> size = km.Branches([100, 900], [4, 4])
        >>> busy_or_calm = km.Regimes([[0.9, 0.1], [0.1, 0.9]], [np.eye(2), np.eye(2)])
        >>> model = km.MDMAP([gap, size], busy_or_calm, names=["gap", "size"])
        >>> model.correlation(lag=1).round(2)
        array([[0.25, 0.35],
               [0.35, 0.49]])
    """

    def __init__(
        self,
        columns: Sequence[Any],
        coupling: Coupling | Matrix,
        *,
        names: Sequence[str] | None = None,
        clock: Clock | None = None,
        fitted_rows: int | None = None,
        units: Units | None = None,
        resolution: float | str = 0,
        ranges: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        given = [
            c if isinstance(c, Column) else Subgenerator(c, f"columns[{k}]")
            for k, c in enumerate(columns)
        ]
        if not given:
            raise InvalidModelError("An MDMAP needs at least one column.")
        if names is None:
            own = [column.name for column in given]
            if all(own) and len(set(own)) == len(own):
                names = own
            else:
                names = default_names(len(given))
        self._names = check_names(names, len(given), InvalidModelError)
        self._columns = tuple(renamed(c, name) for c, name in zip(given, self._names, strict=True))
        if not isinstance(coupling, Coupling):
            coupling = coupling_of_matrix(coupling, given)
        even = Stationary(self._columns, coupling)
        has_seasons = isinstance(clock, Clock) and GAP not in self._names
        self._rows = even if clock is None else (Seasonal if has_seasons else Clocked)(even, clock)
        self._describe(fitted_rows, units or {}, resolution)
        self._ranges = _checked_ranges(ranges or {}, self.names)

    def _describe(self, fitted_rows: int | None, units: Units, resolution: float | str) -> None:
        """Keep what is known of the trace that the model stands for."""
        self._fitted_rows = None
        if fitted_rows is not None:
            self._fitted_rows = whole_number(fitted_rows, "fitted_rows", 1)
        known = self._rows.with_own_unit(units)
        self._units = checked_units(known, self.names, InvalidModelError)
        self._resolution = checked_resolution(resolution, self._units.get(GAP), InvalidModelError)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column."""
        return self._names

    @property
    def columns(self) -> tuple[Column, ...]:
        """The columns."""
        return self._columns

    @property
    def coupling(self) -> Coupling:
        """The coupling."""
        return self._rows.coupling

    def __repr__(self) -> str:
        shown = ", ".join(self.names[:6]) + ", ..." * (len(self.names) > 6)
        clock = "" if self.clock is None else f", {repr(self.clock)[1:].split(':')[0].lower()}"
        return f"<MDMAP of {len(self.names)} column(s) ({shown}): {self.coupling!r}{clock}>"

    @property
    def clock(self) -> Clock | None:
        """The daily or weekly cycle, if there is one."""
        return self._rows.clock

    @property
    def fitted_rows(self) -> int | None:
        """The length of the trace that the model was fitted to, if there was one."""
        return self._fitted_rows

    @property
    def units(self) -> dict[str, str]:
        """The unit of each column whose unit of time is known."""
        return dict(self._units)

    @property
    def resolution(self) -> float:
        """The step of the coarse stamps that the model was fitted to; 0 for exact ones."""
        return self._resolution

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The least and the largest value that the fitted trace has in each column of amounts."""
        return dict(self._ranges)

    @property
    def shifts(self) -> dict[str, float]:
        """For each column that can be negative, the number that is added to its time."""
        return {column.name: column.shift for column in self.columns if column.shift}

    def at(self, time: Any) -> "MDMAP":
        """Return the stationary model that holds at a time; without a clock, this one.

        A date without an offset is local time, but a `datetime64` is UTC, as a trace's times are.
        """
        return self._with_rows(self._rows.at(time))

    def _with_rows(self, rows: Stationary) -> "MDMAP":
        if rows is self._rows:
            return self
        facts: dict[str, Any] = {"units": self.units, "resolution": self.resolution}
        return MDMAP(rows.columns, rows.coupling, clock=rows.clock, **facts)

    def _index(self, key: Key) -> int:
        return column_index(self.names, key, InvalidModelError)

    def initial(self, *, format: str = "array", tol: float = 1e-6) -> Array | TensorTrain:
        """Return the stationary vector over the product of the columns' states, as rows start.

        With `format="tt"` it is a `TensorTrain`, solved to the residual `tol` where that is needed.
        """
        if format not in ("array", "tt"):
            raise InvalidModelError(f"format must be 'array' or 'tt', not {format!r}.")
        if format == "tt":
            return self._rows.chain.train(tol)
        return self._rows.chain.joint(range(len(self.names))).ravel()

    def marginal(self, k: Key) -> Distribution:
        """Return one column's distribution: a `PH`, unless the column has positive constants."""
        return self._marginals[self._index(k)]

    @cached_property
    def _marginals(self) -> list[Distribution]:
        seen = self._rows.statistics
        return [column.distribution(seen.joint([k])) for k, column in enumerate(seen.columns)]

    def mean(self) -> Array:
        """Return the mean of each column."""
        return np.array([self._rows.mean(k) for k in range(len(self.names))])

    def var(self) -> Array:
        """Return the variance of each column."""
        return np.array([marginal.var() for marginal in self._marginals])

    def correlation(self, lag: int = 0) -> Array:
        """Return the K x K correlations of column k of a row with column l, `lag` rows later.

        Those of a constant column are NaN.
        """
        if lag < 0:
            return self.correlation(-lag).T
        return np.asarray(self._correlations([whole_number(lag, "lag")])[0])

    def _correlations(self, lags: Sequence[int]) -> Array:
        deviations = np.sqrt(np.maximum(self.var(), 0))
        centred = [
            (column.port_moments(1) - mean * column.port_moments(0)) / (deviation or 1.0)
            for column, mean, deviation in zip(
                self._rows.statistics.columns, self.mean(), deviations, strict=True
            )
        ]
        matrices = self._rows.statistics.crosses(centred, lags)
        if 0 in lags:
            np.fill_diagonal(matrices[0], 1.0)
        return np.where(np.outer(deviations > 0, deviations > 0), matrices, np.nan)

    def joint_moment(self, k: Key, l: Key, orders: Sequence[int] = (1, 1), lag: int = 0) -> float:
        """Return E[X_k^m X_l^n] for `orders` (m, n), with column l taken `lag` rows later."""
        k = self._index(k)
        l = self._index(l)
        if np.shape(orders) != (2,):
            raise InvalidModelError(f"orders must be two whole numbers, not {orders!r}.")
        m, n = (whole_number(order, "An order") for order in orders)
        if k == l and lag == 0:
            return float(self.marginal(k).moment(m + n))
        left = self._rows.statistics.columns[k].port_moments(m)
        right = self._rows.statistics.columns[l].port_moments(n)
        return float(self._rows.statistics.expect(k, l, left[None], right[None], lag)[0])

    def joint_cdf(self, k: Key, l: Key, x: ArrayLike, y: ArrayLike, lag: int = 0) -> Numbers:
        """Return P(X_k <= x, X_l <= y), with column l taken `lag` rows later. Vectorised."""
        if self._index(k) == self._index(l) and lag == 0:
            return self.marginal(k).cdf(np.minimum(x, y))
        return self._at_points(k, l, x, y, lag, _cdf_ports)

    def joint_pdf(self, k: Key, l: Key, x: ArrayLike, y: ArrayLike, lag: int = 0) -> Numbers:
        """Return the joint density of X_k and X_l, `lag` rows later; constants as in `loglik`."""
        if self._index(k) == self._index(l) and lag == 0:
            raise InvalidModelError("A column has no joint density with itself in the same row.")
        return self._at_points(k, l, x, y, lag, _density_ports)

    def conditional_pdf(self, k: Key, l: Key, x: ArrayLike, y: ArrayLike, lag: int = 0) -> Numbers:
        """Return the density at `y` of column l, `lag` rows after column k had the value `x`."""
        given = np.asarray(x, float)
        index = self._index(k)
        by_state = _density_ports(self._rows.statistics.columns[index], given.ravel()).sum(axis=2)
        alone = by_state @ self._rows.statistics.joint([index])
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = self.joint_pdf(k, l, x, y, lag) / alone.reshape(given.shape)
            return numbers(ratio, np.shape(ratio))

    def _at_points(
        self, k: Key, l: Key, x: ArrayLike, y: ArrayLike, lag: int, ports: Any
    ) -> Numbers:
        k = self._index(k)
        l = self._index(l)
        xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        out = np.empty(xs.size)
        first = self._rows.statistics.columns[k]
        second = self._rows.statistics.columns[l]
        step = max(1, min(256, _POINTS // max(first.states, second.states) ** 2))
        for i in range(0, len(out), step):
            left = ports(first, xs.ravel()[i : i + step])
            right = ports(second, ys.ravel()[i : i + step])
            out[i : i + step] = self._rows.statistics.expect(k, l, left, right, lag)
        return np.where(np.isnan(xs) | np.isnan(ys), np.nan, out.reshape(xs.shape))[()]

    def project(self, columns: Sequence[Key], *, aggregate: bool = False) -> "MDMAP":
        """Return the model of some columns, in the order given.

        It is exact at every lag: what the other columns remember becomes hidden memory. With
        `aggregate=True` that memory is averaged out, as in equation (11) of the MDMAP paper,
        which keeps the marginals and lag 0; lag 1 too where entries fix their exits; and no more.
        A clock is kept if the gap is.
        """
        ks = [self._index(key) for key in ([columns] if np.ndim(columns) == 0 else columns)]  # type: ignore[arg-type]
        if not ks or len(set(ks)) < len(ks):
            raise InvalidModelError("project needs one or more different columns.")
        names = [self.names[k] for k in ks]
        if isinstance(self._rows, Clocked) and GAP not in names:
            return without_clock(self).project(ks, aggregate=aggregate)
        kept = [self.columns[k] for k in ks]
        coupling = self._rows.chain.project(ks)
        rows = self._rows
        if aggregate:
            coupling = bind(coupling, kept).aggregate()
            rows = rows_of(without_bands(self))
        return described_like(self, MDMAP(kept, coupling, clock=rows.clock_for(names)))

    def to_map(self, k: Key = 0, *, marks: Key | None = None) -> MAP | BatchMAP | MarkedMAP:
        """Return column k as the gaps of a `MAP`, with sparse matrices where they are large.

        If its gaps can be zero, the result is a `BatchMAP`. With `marks`, a discrete or category
        column, it is a `MarkedMAP`. A MAP knows no time of day: of a model with a clock it keeps
        the gaps' distribution, and roughly their short memory, and warns.
        """
        if marks is not None and self.columns[self._index(marks)].kind == "continuous":
            raise InvalidModelError(f"Column {marks!r} is continuous, so it cannot mark arrivals.")
        if self.clock is not None:
            warn(
                "A MAP cannot hold this model's cycle, so a queue on it lacks the peaks. Use"
                " km.workload_queue on the model itself, or take one hour with model.at(time)."
            )
        part = without_clock(self, coarse=True).project([k] if marks is None else [k, marks])
        process = arrival_process(explicit_coupling(chain_of(part)), part.columns)
        if isinstance(process, MAP):
            remember_marginal(process, cast(PH, part.marginal(0)))
        return process

    def loglik(self, rows: ArrayLike | Trace) -> float:
        """Return the log-likelihood of consecutive rows. A cell that is NaN is summed out.

        The columns of a trace or a frame are matched by name, and converted to the model's units.
        Under a clock the rows need their times. Without them, or if the clock mixes a category,
        the answer is that of a stationary model with the same marginals.
        """
        values, trace = _given_rows(self, rows)
        given = self._rows.evened(values, trace)
        if np.isnan(values).any():
            return float(Posterior(given).loglik().sum())
        total = given.rows.chain.loglik(given.values) - float(given.log_stretches().sum())
        return total if total > -1e100 else -np.inf  # The kernels' stand-in for a density of zero.

    def filter(self, data: Any) -> Filtered:
        """Return the chances of each row's regime, and its log-likelihood given the rows before.

        It takes rows as `loglik` does.
        """
        return Posterior(self._rows.evened(*_given_rows(self, data))).filtered()

    def forecast(
        self, history: Any, steps: int = 1, paths: int = 1000, *, rng: Seed = None
    ) -> Array:
        """Draw the rows that follow a history, as an array of paths x steps x columns.

        Under a clock they go on from the history's last time, if it has times.
        """
        shape = whole_number(paths, "paths", 1), whole_number(steps, "steps", 1), len(self.names)
        rows = np.empty((sample_size(shape[0] * shape[1], shape[2]), shape[2]))
        given = _given_rows(self, history)
        forecast_paths(self._rows, *given, rows.reshape(shape), np.random.default_rng(rng))
        return next(Stationary.rounded(self._rows, iter([rows]))).reshape(shape)

    def impute(self, data: Any, rng: Seed = None) -> Array:
        """Return rows of the model's columns, with each blank replaced by its mean given all else.

        A category gets its likeliest code. With `rng`, the blanks are drawn together instead. A
        column that a trace or a frame lacks is blank throughout.
        """
        values, trace = _given_rows(self, data, may_lack=True)
        given = self._rows.evened(values, trace)
        posterior = Posterior(given)
        if rng is None:
            return np.where(np.isnan(values), given.stretched(posterior.expected()), values)
        drawn = given.stretched(posterior.drawn(np.random.default_rng(rng)))
        return np.where(np.isnan(values), next(given.rows.rounded(iter([drawn]))), values)

    def _blocks(self, rng: Seed, count: int, start: Any) -> Iterator[Array]:
        generator = np.random.default_rng(rng)
        rows = self._rows.on_days(generator, count, start)
        return rows.rounded(rows.blocks(generator, count, rows.phase_at(start)))

    def sample(self, n: int, *, rng: Seed = None, start: Any = None) -> Array:
        """Draw `n` consecutive rows, as an n x K array, starting in the stationary state.

        Under a clock they begin at the time `start`, with the levels of those dates; or else at a
        random point of the long run. A column of whole numbers is rounded.
        """
        n = sample_size(n, len(self.names))
        return RowStream(self._blocks(rng, n, start)).take(n)

    def rows(self, *, rng: Seed = None, start: Any = None) -> Iterator[Array]:
        """Yield rows without end, for a simulator to consume. `iter(model)` does the same."""
        for block in self._blocks(rng, ENDLESS, start):
            yield from block

    def __iter__(self) -> Iterator[Array]:
        return self.rows()

    def generate(
        self, n: int | None = None, *, duration: Any = None, start: Any = None, rng: Seed = None
    ) -> Trace:
        """Draw a trace, with names, labels and time stamps.

        Args:
            n: The number of rows.
            duration: In place of `n`, the time to fill: a number in the unit of the gaps, a
                `timedelta`, or text such as `"90m"`.
            start: When the trace starts: a number (0 by default) or a date. Stamps need a
                column named `gap`; if its unit is unknown, it counts as seconds. A model with a
                clock gives the load of that time, with its trend; by default that of the long run.
            rng: A seed or a `Generator`.
        """
        rows = rows_to_generate(n, duration, len(self.names))
        generator = np.random.default_rng(rng)
        means = np.array([self._rows.even_mean(k) for k in range(len(self.names))])
        expected: float | None = rows
        if rows is None and isinstance(self._rows, Clocked):
            expected = as_duration(duration, self.units.get(GAP)) / means[self._index(GAP)]
        drawn = self._rows.on_days(generator, expected or 0, start)
        start = self._rows.start_or_any(start, generator)
        labels = {column.name: column.labels for column in self.columns if column.labels}
        blocks = drawn.rounded(drawn.blocks(generator, rows or BLOCK_VALUES, drawn.phase_at(start)))
        columns = DrawnColumns(self.names, means, labels, self.units, list(self.shifts))
        if isinstance(drawn, Seasonal):
            series = stamped_trace(blocks, columns, rows, duration, None, 0)
            return trace_with(series, times=start + np.arange(len(series)))
        return stamped_trace(blocks, columns, rows, duration, start, offset_at(self.clock, start))


def _checked_ranges(
    ranges: Mapping[str, ArrayLike], names: Sequence[str]
) -> dict[str, tuple[float, float]]:
    ends = {name: real_array(own, "ranges", 1).tolist() for name, own in ranges.items()}
    if any(
        name not in names or len(own) != 2 or not own[0] <= own[1] for name, own in ends.items()
    ):
        raise InvalidModelError(
            "ranges must map names of columns to their least and largest value."
        )
    return {name: (low, high) for name, (low, high) in ends.items()}


def with_ranges(model: MDMAP, ranges: Mapping[str, ArrayLike]) -> MDMAP:
    """Return the model with these ranges, as far as it has their columns."""
    marked = copy.copy(model)
    own = {name: ends for name, ends in ranges.items() if name in model.names}
    marked._ranges = _checked_ranges(own, model.names)  # noqa: SLF001
    return marked


def rows_to_generate(n: int | None, duration: Any, columns: int) -> int | None:
    """Check the length that `generate` is given."""
    if (n is None) == (duration is None):
        raise InvalidModelError("Give either a number of rows or a duration.")
    return None if n is None else sample_size(n, 2 * columns)


def blocks_of(
    model: MDMAP, rng: np.random.Generator, size: int, phase: float, *, rounded: bool = False
) -> Iterator[Array]:
    """Yield a model's rows from a `phase` of its cycle on, in blocks of at most about `size`."""
    blocks = rows_of(model).blocks(rng, size, phase, size)
    return rows_of(model).rounded(blocks) if rounded else blocks


def fitted_to(model: MDMAP, rows: int | None, units: Units, resolution: float) -> MDMAP:
    """Return the model with these facts about its trace, and with all that it has computed."""
    marked = copy.copy(model)
    own = {name: unit for name, unit in units.items() if name in model.names}
    marked._describe(rows, own, resolution if GAP in model.names else 0)  # noqa: SLF001
    return marked


def described_like(original: MDMAP, model: MDMAP) -> MDMAP:
    """Return a model that was made from an `original`, with what that knows of its trace."""
    described = fitted_to(model, original.fitted_rows, original.units, original.resolution)
    return with_ranges(described, original.ranges)


def model_in_units(model: MDMAP, units: Units) -> MDMAP:
    """Convert the columns whose unit is known, and is another than in `units`."""
    own = model.units
    changed = {name: unit for name, unit in units.items() if own.get(name, unit) != unit}
    if not changed:
        return model
    factors = {name: factor(own[name], unit) for name, unit in changed.items()}
    to_gaps = factors.get(GAP, 1.0)
    clock = model.clock and changed_clock(
        model.clock,
        period=model.clock.period * to_gaps,
        origin=model.clock.origin * to_gaps,
        unit=model.clock.unit / to_gaps,
    )
    return MDMAP(
        [scaled_column(column, factors.get(column.name, 1)) for column in model.columns],
        model.coupling,
        clock=clock,
        fitted_rows=model.fitted_rows,
        units=own | changed,
        resolution=model.resolution * to_gaps,
        ranges={name: np.multiply(own, factors.get(name, 1)) for name, own in model.ranges.items()},
    )


def matching_columns(model: MDMAP, rows: Any) -> Trace:
    """Return rows as the model describes them: with its columns, its codes and its units.

    Columns are found by name; by place if the rows have none of the model's names.
    """
    if not isinstance(rows, Trace) and not has_named_columns(rows):
        return Trace(rows, model.names, units=model.units, signed=list(model.shifts))
    given = {name.casefold() for name in (rows.names if isinstance(rows, Trace) else rows.columns)}
    has_names = not given.isdisjoint(name.casefold() for name in model.names)
    if isinstance(rows, Trace):
        trace = rows
    else:
        has_all = set(model.names) <= set(rows.columns)
        trace = Trace(rows, model.names, signed=list(model.shifts)) if has_all else Trace(rows)
    if not has_names and len(trace.names) == len(model.names):
        trace = _by_place(trace, model.names)
    if not _has_batches(model):
        trace = dithered(trace).trace
    own = [trace.names[column_index(trace.names, name, TraceError)] for name in model.names]
    pairs = list(zip(own, model.columns, strict=True))
    matched = trace_with(
        trace,
        values=np.column_stack([recoded(trace, name, column.labels) for name, column in pairs]),
        names=model.names,
        signed=[c.name for name, c in pairs if name in trace.signed],
        blanks={c.name: trace.blanks[name] for name, c in pairs if name in trace.blanks},
        labels={c.name: (*c.labels, "(other)") for c in model.columns if c.labels},
        units=model.units | {c.name: trace.units[name] for name, c in pairs if name in trace.units},
    )
    return in_units(matched, model.units)


def shown_rows(model: MDMAP, rows: Any) -> Trace:
    """Return `matching_columns` with the blanks drawn by the model, which fits them in."""
    matched = matching_columns(model, rows)
    if not matched.blanks or rows_of(model).chain.as_regimes() is None:
        return matched
    return trace_with(matched, values=model.impute(matched, rng=0), blanks={})


def _by_place(trace: Trace, names: Sequence[str]) -> Trace:
    """Return a trace whose columns have other names."""
    new = dict(zip(trace.names, names, strict=True))
    blanks = {new[name]: mask for name, mask in trace.blanks.items()}
    signed = [new[name] for name in trace.signed]
    return trace_with(trace, names=names, labels={}, units={}, signed=signed, blanks=blanks)


def _given_rows(model: MDMAP, data: Any, *, may_lack: bool = False) -> tuple[Array, Trace]:
    """Return rows as `matching_columns` does, with NaN for each blank."""
    trace = patched(data, model.names, list(model.shifts))
    if not len(trace):
        raise TraceError("There are no rows.")
    given = {name.casefold() for name in trace.names}
    lacking = [name for name in model.names if name.casefold() not in given]
    if may_lack and 0 < len(lacking) < len(model.names):
        trace = trace_with(
            trace,
            values=np.pad(trace.values, [(0, 0), (0, len(lacking))]),
            names=[*trace.names, *lacking],
            blanks=trace.blanks | dict.fromkeys(lacking, np.ones(len(trace), bool)),
        )
    matched = matching_columns(model, trace)
    for name in set(matched.signed) - set(model.shifts):
        if matched[name].min() < 0:
            raise TraceError(f"Column {name!r} has negative values, but the model's has none.")
    return known_values(matched), matched


def row_logliks(model: MDMAP, rows: Any) -> Array:
    """Return the log-likelihoods of `MDMAP.filter`, without the memory for its regimes."""
    return Posterior(rows_of(model).evened(*_given_rows(model, rows))).loglik()


def _has_batches(model: MDMAP) -> bool:
    """Tell whether a gap can be zero. Such a model takes equal stamps as they are."""
    gap = model.columns[model.names.index(GAP)] if GAP in model.names else None
    return isinstance(gap, Branches) and not gap.means.all()


def rows_of(model: MDMAP) -> Stationary:
    """Return a model's stationary rows, within its clock if it has one."""
    return model._rows  # noqa: SLF001


def without_clock(model: MDMAP, *, coarse: bool = False) -> MDMAP:
    """Return a stationary model with the marginals of whole cycles."""
    return model._with_rows(rows_of(model).stand_in(coarse))  # noqa: SLF001


def without_bands(model: MDMAP) -> MDMAP:
    """Return the model with every regime at every hour, and the same means in each."""
    if model.clock is None or model.clock.bands is None:
        return model
    clock = cast(Clocked, rows_of(model)).without_bands()
    return described_like(model, MDMAP(model.columns, model.coupling, clock=clock))


def along(model: MDMAP, path: DayPath) -> MDMAP:
    """Return the model of a path of its clock's days."""
    return model._with_rows(cast(Clocked, rows_of(model)).along(path))  # noqa: SLF001


def on_days(model: MDMAP, rng: np.random.Generator, rows: float, start: Any = None) -> MDMAP:
    """Return the model with the levels drawn, of enough days for so many rows from `start`."""
    return model._with_rows(rows_of(model).on_days(rng, rows, start))  # noqa: SLF001


def over_dates(model: MDMAP, trace: Any) -> MDMAP:
    """Return the model of the days of a trace, to set beside it."""
    rows = rows_of(model)
    if not isinstance(rows, Clocked) or not isinstance(trace, Trace):
        return model
    dated = rows.over(in_units(trace, model.units), np.random.default_rng(0))
    return model._with_rows(dated)  # noqa: SLF001


def chain_of(model: MDMAP) -> StateChain:
    """Return the chain of entry and exit states, for methods that know no clock."""
    return rows_of(model).stand_in().chain


@figures_of.register
def _figures(model: MDMAP) -> dict[str, Any]:
    return {
        "names": model.names,
        "kinds": [column.kind for column in model.columns],
        "states": [column.states for column in model.columns],
        "coupling": repr(model.coupling),
        "clock": None if model.clock is None else repr(model.clock)[1:-1],
        "units": model.units,
        "resolution": model.resolution,
        **model_statistics(model),
    }


def _cdf_ports(column: Column, x: Array) -> Array:
    ports = column.port_cdfs(np.where(np.isfinite(x), np.maximum(x, column.shift), 0.0))
    ports[x < column.shift] = 0.0
    ports[x == np.inf] = column.port_moments(0)
    return ports


def _density_ports(column: Column, x: Array) -> Array:
    inside = np.isfinite(x) & (x >= column.shift)
    densities, log_scale = column.port_densities(np.where(inside, x, 0.0))
    return np.asarray(densities * (np.exp(log_scale) * inside)[:, None, None])


def correlations_at(model: MDMAP, lags: Sequence[int]) -> Array:
    """Return the correlation matrix for each of some rising lags, which share their work."""
    return model._correlations(lags)  # noqa: SLF001

"""Numbers that are instants: dates as digits, epoch numbers, and readings of any clock."""

from dataclasses import replace

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells import dates, patterns
from kronmap.io.logs.cells.columns import Cells, Fault, TypedTable
from kronmap.io.logs.cells.numbers import TwoReadingsError
from kronmap.io.logs.cells.patterns import FEWEST_STEPS, FEWEST_TO_SEE_A_SHAPE
from kronmap.io.logs.times.instants import Times, fault_text
from kronmap.traces import names
from kronmap.traces.instants import epoch_unit

_NARROW = 0.01


def digit_dates(typed: TypedTable, name: str, asked: bool) -> Cells | None:
    """Read whole numbers such as 240301 or 20240301093000 as dates, if all of them are."""
    cells = typed[name]
    if cells.kind != "number" or not cells.filled or not np.isfinite(cells.glimpse).all():
        return None
    usual = float(np.median(cells.glimpse))
    says_date = not {"date", "day"}.isdisjoint(names.words(name))
    is_short = 1e4 < usual < 1e6
    if not (says_date if is_short else usual > 1.9e7):
        return None
    if not asked and names.hint(name) not in ("time", "calendar", "none"):
        return None
    if not _reads_as_dates(typed, _digits(cells, cells.data.drop_nulls().head(200))):
        return None
    try:
        found = dates.read_digit_dates(_digits(cells, None), typed.table.spelling)
    except TwoReadingsError as error:
        fault = Fault.of(name, error)
        raise TraceError(fault_text(typed, replace(cells, fault=fault))) from None
    if found is None or len(found.nanoseconds.drop_nulls()) < 0.99 * cells.filled:
        return None
    return Cells(name, "date", found.nanoseconds, fault=cells.fault, doubt=found.doubt)


def _digits(cells: Cells, some: pl.Series | None) -> pl.Series:
    """Write the numbers out; or only `some` of them."""
    if some is None and cells.digits is not None:
        return cells.digits.str.replace(r"\.0$", "")
    numbers = cells.data if some is None else some
    return numbers.cast(pl.String).str.replace(r"\.0$", "")


def _reads_as_dates(typed: TypedTable, digits: pl.Series) -> bool:
    try:
        found = dates.read_digit_dates(digits, typed.table.spelling)
    except TwoReadingsError:
        return True
    return found is not None and found.nanoseconds.null_count() <= 0.01 * len(digits)


def numeric_times(cells: Cells, is_first: bool) -> Times | None:
    """Judge numbers by their size, their name and their order."""
    name = cells.name
    values = cells.glimpse
    hint = names.hint(name)
    if hint in ("identifier", "code", "amount"):
        return None
    order = patterns.order_of(cells.exact_glimpse)
    epoch = None
    if cells.kind == "number":
        epoch = epoch_unit(values)
    is_named = hint == "time" or (hint == "none" and names.stage(name) != "none")
    is_narrow = patterns.spread(values) < _NARROW * np.median(values)  # No duration is.
    is_unnamed = (hint == "none" or is_narrow) and order.along >= FEWEST_STEPS
    if epoch and (is_named or is_unnamed):
        return Times((name,), cells, f"it counts {epoch.name} since 1970")
    if order.along == 0:
        return None
    if hint == "time":
        return _named_times(cells, order, is_first)
    if abs(patterns.constant_step(values) or 0) == 1 and len(values) > 3:
        return None  # A row counter.
    if order.against == 0:
        is_short = is_first and order.ups > 3 and len(values) <= FEWEST_STEPS and hint == "none"
        rises = is_short or (order.along >= FEWEST_STEPS and (order.ups > 0 or is_first))
    else:
        rises = order.along >= 20 * order.against and patterns.follows_rows(values)
    if rises:
        return Times((name,), cells, "it is in order", guessed=True)
    return None


def _named_times(cells: Cells, order: patterns.Order, is_first: bool) -> Times | None:
    """Judge numbers with a name like "time", which a duration may have too."""
    name = cells.name
    values = cells.glimpse
    if names.is_surely_time(name):
        return Times((name,), cells, "by its name")
    if order.against == 0:
        enough = order.along >= FEWEST_STEPS
        in_order = enough or (len(values) <= 2 * FEWEST_STEPS and (order.ups > 0 or is_first))
    else:
        one_slip = order.against == 1 and order.along >= 2 and names.is_only_time(name)
        in_stretches = order.mostly and order.along >= 4 * FEWEST_STEPS
        nearly = order.along >= 1.5 * order.against and patterns.follows_rows(values)
        in_order = one_slip or in_stretches or nearly
    if in_order:
        return Times((name,), cells, "by its name and its order")
    varied = len(np.unique(values)) >= FEWEST_TO_SEE_A_SHAPE
    if varied and names.is_only_time(name) and patterns.is_spread_evenly(values):
        return Times((name,), cells, "by its name and its even spread", guessed=True)
    return None

"""Whether a column's values can be fitted: they must be there, be finite, and not be negative."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.rows.blocks import RowChoice, row_numbers
from kronmap.io.logs.table import option
from kronmap.linalg.arrays import Array

# The shares of blanks that are filled. A duration is probably the work, so it is kept for longer.
_FILLED_AMOUNT = 0.1
_FILLED_DURATION = 0.5
_FEWEST_TO_BE_CONSTANT = 4


class Flaw(NamedTuple):
    """Why a column cannot be used.

    Attributes:
        row: The row that shows it, if one does.
        cure: What to tell a user who asked for the column.
        overrule: An option that makes the column usable.
    """

    cause: str
    row: int | None = None
    cure: str = ""
    overrule: str = ""


EMPTY = Flaw("it has no values", cure="Do not ask for the column")
_CORRECT = "Correct it, or do not ask for the column"


def value_flaw(cells: Cells, values: pl.Series, rows: RowChoice) -> Flaw | None:
    """Find an unreadable, negative or infinite value among `values`, which are those of `rows`."""
    fault = cells.fault
    if fault is not None and cells.kind != "text":  # A row of units or of totals is no arrival.
        failed = fault.rows[np.isin(fault.rows, row_numbers(rows))]
        fault = replace(fault, rows=failed) if len(failed) else None
    if fault is not None:
        return Flaw(fault.cause, fault.row, "" if fault.options else _CORRECT, fault.options)
    if values.null_count() == len(values):
        return EMPTY
    if _is_in_range(values):
        return None
    position = ((values < 0) | (values == np.inf)).arg_true()[0]
    value = values[position]
    what = "negative" if value < 0 else "infinite"
    return Flaw(f"{value:g} is {what}", int(rows[position]), _CORRECT)


def _is_in_range(values: pl.Series) -> bool:
    is_finite = values.dtype.is_integer() or math.isfinite(values.sum()) or values.is_finite().all()
    return bool(is_finite and values.min() >= 0)  # type: ignore[operator]


def is_flawless(cells: Cells, rows: Array) -> bool:
    """Tell quickly that a column has no blank and no flaw in `rows`. False leaves that open."""
    if cells.fault or cells.data.null_count() or cells.data.gather(rows[:64]).n_unique() < 2:
        return False
    return _is_in_range(cells.data)


def constant_flaw(values: pl.Series) -> Flaw | None:
    """Find that all rows have one value."""
    filled = len(values) - values.null_count()
    if filled < _FEWEST_TO_BE_CONSTANT or values.head(64).drop_nulls().n_unique() > 1:
        return None
    if values.min() != values.max():
        return None
    keep = option("--kind", f"{values.name}=discrete")
    cause = f"it is constant: every row has {values.drop_nulls()[0]:g}"
    return Flaw(cause, cure=f"Do not ask for the column, or keep it with {keep}", overrule=keep)


def may_fill(values: pl.Series, is_duration: bool) -> bool:
    """Tell whether the blanks are few enough to be filled."""
    share = _FILLED_DURATION if is_duration else _FILLED_AMOUNT
    return values.null_count() <= max(1, share * len(values))


def filled(values: pl.Series) -> pl.Series:
    """Fill blanks with the column's own values at even quantiles, in a fixed random order.

    That keeps the distribution. It weakens correlations by about the share of blanks.
    """
    blanks = values.is_null().arg_true()
    known = np.sort(values.drop_nulls().to_numpy())
    quantiles = (np.arange(len(blanks)) + 0.5) / len(blanks)
    donors = known[(quantiles * len(known)).astype(np.int64)]
    return values.clone().scatter(blanks, np.random.default_rng(0).permutation(donors))

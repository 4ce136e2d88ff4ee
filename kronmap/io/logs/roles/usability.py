"""Whether a column's values can be fitted: they must be there, finite and rightly signed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.rows.blocks import RowChoice, row_numbers
from kronmap.io.logs.table import option
from kronmap.linalg.arrays import Array
from kronmap.traces.blanks import stand_in_ranks

# The shares of blanks that are filled. What is probably the work is kept for longer.
_FILLED_AMOUNT = 0.1
_FILLED_WORK = 0.5
# The shares of cells that count as blanks. More than that is what the column holds.
_UNREADABLE = 0.1
_NEGATIVE = 0.02
_FEWEST_TO_BE_CONSTANT = 4


class Flaw(NamedTuple):
    """Why a column cannot be used.

    Attributes:
        row: The row that shows it, if one does.
        cure: What to tell a user who asked for the column.
        overrule: An option that makes the column usable.
        is_loss: Whether the column holds anything that would be missed.
    """

    cause: str
    row: int | None = None
    cure: str = ""
    overrule: str = ""
    is_loss: bool = True


EMPTY = Flaw("it has no values", cure="Do not ask for the column", is_loss=False)
_CORRECT = "Correct it, or do not ask for the column"


class CheckedValues(NamedTuple):
    """A column's values with its bad cells as blanks.

    Attributes:
        flaw: Its first bad cell, or what is wrong with the whole column.
        is_usable: Whether the bad cells are few.
    """

    values: pl.Series
    flaw: Flaw | None
    is_usable: bool


def checked(
    cells: Cells, values: pl.Series, rows: RowChoice, is_work: bool, is_signed: bool
) -> CheckedValues:
    """Find the unreadable, negative and infinite cells among `values`, those of `rows`."""
    fault = cells.fault
    if fault is not None and cells.kind != "text":  # A row of units or of totals is no arrival.
        failed = fault.rows[np.isin(fault.rows, row_numbers(rows))]
        fault = replace(fault, rows=failed) if len(failed) else None
    flaw = None
    if fault is not None:
        flaw = Flaw(fault.cause, fault.row, "" if fault.options else _CORRECT, fault.options)
        if cells.kind == "text" or len(fault.rows) > max(1, _UNREADABLE * len(values)):
            return CheckedValues(values, flaw, False)
    if values.null_count() == len(values):
        return CheckedValues(values, flaw or EMPTY, False)
    if is_in_range(values):
        return CheckedValues(values, flaw, True)

    is_bad = (((values < 0) & (not is_signed)) | (values.abs() == np.inf)).fill_null(False)
    if not is_bad.any():
        return CheckedValues(values, flaw, True)
    position = is_bad.arg_true()[0]
    what = "negative" if values[position] < 0 and not is_signed else "infinite"
    out_of_range = Flaw(f"{values[position]:g} is {what}", int(rows[position]), _CORRECT)
    bad = values.filter(is_bad)
    share = _UNREADABLE if is_work else _NEGATIVE
    if bad.n_unique() == 1:  # A value such as -1 stands for one that was not measured.
        share = _FILLED_WORK if is_work else _FILLED_AMOUNT
    if len(bad) > max(1, share * len(values)) or len(bad) == values.count():
        return CheckedValues(values, out_of_range, False)
    return CheckedValues(values.set(is_bad, None), flaw or out_of_range, True)


def is_in_range(values: pl.Series) -> bool:
    """Tell whether a column has values, and none is negative or infinite."""
    column = pl.first()
    ends = values.to_frame().select(least=column.min(), most=column.max()).row(0)
    return values.count() > 0 and 0 <= ends[0] <= ends[1] < math.inf


def is_flawless(values: pl.Series, rows: Array) -> bool:
    """Tell quickly that a column has no blank and no flaw in `rows`. False leaves that open."""
    if values.null_count() or values.gather(rows[:64]).n_unique() < 2:
        return False
    return is_in_range(values)


def constant_flaw(values: pl.Series) -> Flaw | None:
    """Find that all rows have one value."""
    filled = len(values) - values.null_count()
    if filled < _FEWEST_TO_BE_CONSTANT or values.head(64).drop_nulls().n_unique() > 1:
        return None
    if values.min() != values.max():
        return None
    keep = option("--kind", f"{values.name}=discrete")
    cause = f"it is constant: every row has {values.drop_nulls()[0]:g}"
    return Flaw(
        cause,
        cure=f"Do not ask for the column, or keep it with {keep}",
        overrule=keep,
        is_loss=False,
    )


def may_fill(blanks: int, rows: int, is_work: bool) -> bool:
    """Tell whether the blanks are few enough to be filled."""
    return blanks <= max(1, (_FILLED_WORK if is_work else _FILLED_AMOUNT) * rows)


def filled(values: pl.Series, donors: pl.Series) -> pl.Series:
    """Give the blanks stand-ins from the `donors`, which keep the distribution."""
    blanks = values.is_null().arg_true()
    known = donors.drop_nulls().sort()
    return values.clone().scatter(blanks, known.gather(stand_in_ranks(len(blanks), len(known))))

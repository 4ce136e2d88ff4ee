"""The rows that are no requests, or that the user does not want."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.roles.asked import find_column
from kronmap.io.logs.table import Table

_LISTED_VALUES = 12
_STEP = r"^\d+([_+]\d+)?\.(batch|extern|interactive|\d+|[a-z\d]*\+)$"
_STEP_NAMES = ["batch", "extern", "interactive", "interacti+"]
_OF_JOBS_ONLY = ("user", "partition", "timelimit")  # sacct leaves these blank for a step.
JOB_COLUMNS = ("jobid", "jobidraw", "jobname", *_OF_JOBS_ONLY)


def selected_rows(table: Table, choice: Choice) -> Table:
    """Keep the rows that `where` and the format ask for, and leave out the steps of jobs."""
    conditions = {k: v for k, v in table.format.where.items() if k in table.frame.columns}
    conditions |= {find_column(table, name): values for name, values in choice.where.items()}
    for name, values in conditions.items():
        table = _where(table, name, values, may_be_empty=choice.is_part)
    return _without_job_steps(table)


def _text(series: pl.Series) -> pl.Series:
    return series.cast(pl.String, strict=False).str.strip_chars().fill_null("")


def _where(table: Table, name: str, values: Any, may_be_empty: bool) -> Table:
    """Keep the rows whose cell has one of the values, as text or as a number."""
    is_one = isinstance(values, str) or not isinstance(values, Iterable)
    wanted = ["" if own is None else str(own).strip() for own in ([values] if is_one else values)]
    text = _text(table.frame[name])
    matches = text.is_in(wanted)
    for value in wanted:
        if value.lower() in ("true", "false"):
            matches |= text.str.to_lowercase() == value.lower()
        with suppress(ValueError):
            if abs(float(value)) < 2**53:
                matches |= text.cast(pl.Float64, strict=False).eq_missing(float(value))
    listed = " or ".join(map(repr, wanted))
    if not matches.any() and not may_be_empty:
        found = text.value_counts(sort=True, name=f"{name} rows").to_series().head(_LISTED_VALUES)
        raise TraceError(
            f"{table.source}: no row has {listed} in column {name!r}. Its commonest values are"
            f" {', '.join(repr(value[:40]) for value in found)}. Choose among them with --where."
        )
    if matches.all():
        return table
    note = f"{matches.sum():,} of {len(matches):,} rows kept: those with {listed} in {name!r}."
    return table.rows_where(matches, note)


def _without_job_steps(table: Table) -> Table:
    """Leave out the steps, such as 1234.batch, that Slurm's `sacct` lists after each job.

    Where the id is absent or cut short, a step shows by its name, or by what it leaves blank.
    """
    columns = {series.name.lower(): series for series in table.frame}
    ids = columns.get("jobid", columns.get("jobidraw"))
    if ids is None and not table.format.is_batch:
        return table
    is_step = pl.repeat(False, table.frame.height, eager=True)
    is_open = ~is_step
    if ids is not None and ids.dtype != pl.String:
        return table
    if ids is not None:
        is_step = _text(ids).str.contains(_STEP)
        is_open = _text(ids).str.ends_with("+")
    if "jobname" in columns:
        is_step |= is_open & _text(columns["jobname"]).is_in(_STEP_NAMES)
    blanks = [_text(columns[name]) == "" for name in _OF_JOBS_ONLY if name in columns]
    for is_blank in blanks:
        is_step |= is_open & is_blank & (not is_blank.all())
    if not is_step.any() or is_step.all():
        return table
    note = (
        f"{is_step.sum():,} of {len(is_step):,} rows left out: they are steps of jobs that have a"
        " row of their own."
    )
    return table.rows_where(~is_step, note)

"""Slurm's `sacct` lists each job, and then each of its steps. A step is no arrival."""

from dataclasses import replace

import polars as pl

from kronmap.io.logs.table import Table

JOB_COLUMNS = ("jobid", "jobidraw")
_STEP = r"^\s*\d+([_+]\d+)?\.(batch|extern|interactive|\d+|[a-z]+\+)\s*$"


def without_job_steps(table: Table) -> Table:
    """Leave out rows such as 1234.batch and 1234.0, if the table has the jobs too."""
    for series in table.frame:
        if series.name.lower() in JOB_COLUMNS and series.dtype == pl.String:
            is_step = series.str.contains(_STEP).fill_null(False)
            if is_step.any() and not is_step.all():
                note = (
                    f"{is_step.sum():,} of {len(is_step):,} rows left out: by {series.name!r}, they"
                    " are steps of jobs that have a row of their own."
                )
                return replace(table.rows_where(~is_step), notes=[*table.notes, note])
    return table

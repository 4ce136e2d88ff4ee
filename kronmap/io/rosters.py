"""A schedule as CSV, with a row for each period."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from kronmap.io.atomic import replacing
from kronmap.io.sources import Location
from kronmap.queues.schedule import HOUR, Schedule, period_name
from kronmap.traces.instants import FIRST_MONDAY


def write_roster(
    path: Location, needed: Schedule, bought: Sequence[int], start: str | None, hours: float | None
) -> None:
    """Write the periods of so many `hours` from a local date; without a date, those of a cycle."""
    count = len(bought)
    if start is None or hours is None:
        numbers = np.arange(count + 1)
        edges = [period_name(needed, k % count) for k in range(count + 1)]
    else:
        first = int(np.datetime64(start, "s").astype(np.int64)) - FIRST_MONDAY
        # A log ends a moment before its last period does.
        ends = np.array([first, first + hours * HOUR]) / needed.every
        numbers = np.arange(math.floor(ends[0] + 0.1), math.ceil(ends[1] - 0.1) + 1)
        seconds = np.rint(numbers * needed.every).astype(np.int64) + FIRST_MONDAY
        edges = np.strings.replace(seconds.astype("M8[s]").astype(str), "T", " ").tolist()
    periods = numbers[:-1] % count
    table = {
        "start": edges[:-1],
        "end": edges[1:],
        "servers": np.array(bought)[periods],
        "needed": needed.servers[periods],
    }
    with replacing(path) as stream:
        pl.DataFrame(table).write_csv(stream)

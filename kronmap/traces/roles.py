"""Guessing which column holds the arrival times, and which columns are not data."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from kronmap.traces.cells import Cells, exact_ticks

Role = Literal["data", "time", "counter", "even", "identifier", "rising"]

_TIME_WORDS = {"time", "timestamp", "ts", "t", "date", "datetime", "epoch", "arrival", "arrivals",
               "submit", "start", "created", "at", "clock", "stamp"}  # fmt: skip
_ID_WORDS = {"id", "uuid", "guid", "index", "idx", "unnamed", "rowid", "pid"}
_LONG, _PART = 2**16, 4096
_FEWEST_STEPS = 8  # A random column rises this often in a row once in 360,000 traces.


def words(name: str) -> list[str]:
    """Split a name in snake case or camel case."""
    return re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def named_like_time(cells: Cells) -> bool:
    """Tell whether the type or the name suggests time stamps."""
    return cells.kind == "date" or bool(_TIME_WORDS.intersection(words(cells.name)))


def role(cells: Cells, first: bool) -> Role:
    """Judge a column of numbers or dates. A mostly ordered one is a time, so its fault shows."""
    data = cells.data
    if len(data) > _LONG:  # Most long columns show what they are in a small part.
        head = _judge(replace(cells, data=data.head(_PART), text=None), first)
        if head == "time" and data.is_sorted():
            return head
        thinned = replace(cells, data=data.gather_every(len(data) // _PART), text=None)
        if head == "data" == _judge(thinned, first) and thinned.data.n_unique() > 2 * _FEWEST_STEPS:
            return head
    return _judge(cells, first)


def _judge(cells: Cells, first: bool) -> Role:
    values = cells.data.drop_nulls().to_numpy()
    if (
        cells.text is not None
        and len(values)
        and np.isfinite(values).all()
        and np.ptp(values) < 1e-6 * abs(values[0])
    ):
        values = exact_ticks(cells, cells.data.is_not_null().arg_true().to_numpy())[0]
    steps = np.diff(values.astype(np.int64) if values.dtype.kind == "u" else values)
    name, named = words(cells.name), named_like_time(cells)
    ups, downs = int((steps > 0).sum()), int((steps < 0).sum())
    if _ID_WORDS.intersection(name[-1:]) and cells.kind != "date":
        return "counter" if ups and (steps == 1).all() else "identifier"
    if ups + downs == 0:
        return "even" if cells.kind == "date" else "data"
    if len(steps) >= (2 if named else 3) and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return "counter" if abs(steps[0]) == 1 and not named else "even"
    if cells.kind == "date":
        return "time"
    along, against = max(ups, downs), min(ups, downs)
    if against == 0:
        if named and (along >= _FEWEST_STEPS or len(steps) < 2 * _FEWEST_STEPS):
            return "time" if ups or along >= _FEWEST_STEPS or first else "data"
        if along < _FEWEST_STEPS:
            return "time" if first and ups and len(steps) < _FEWEST_STEPS and along > 3 else "data"
        return "time" if ups or first else "rising"
    # With a few rows out of place, times still follow the row number closely; a duration does not.
    thinned = values[:: len(values) // 4096 + 1]
    ranks = np.argsort(np.argsort(thinned, kind="stable"))
    order = abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1])
    if named:
        few = against == 1 and along >= 2 and set(name) <= _TIME_WORDS
        return "time" if few or (along >= 1.5 * against and order > 0.9) else "data"
    return "time" if along >= 20 * against and along >= _FEWEST_STEPS and order > 0.9 else "data"

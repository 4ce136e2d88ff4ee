"""What a column that holds no instants is: a duration, an amount, a category or an identifier."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import Cells
from kronmap.traces import names

Role: TypeAlias = Literal[
    "arrival time",
    "part of a time",
    "start time",
    "end time",
    "other time",
    "gap",
    "duration",
    "amount",
    "category",
    "identifier",
    "unusable",
]
MOST_LABELS = 256  # Of a category; a column with more is an identifier.


class Meaning(NamedTuple):
    """A role, and the reason for it."""

    role: Role
    reason: str


def plain_meaning(cells: Cells) -> Meaning:
    """Return the role by the type alone, for a column that the user or the format has chosen."""
    if cells.kind == "text":
        return _text(cells)
    if cells.kind in ("date", "clock"):
        return Meaning("other time", "it holds dates or times of day")
    if cells.kind == "duration":
        return Meaning("duration", "by its type")
    if names.hint(cells.name) == "duration":
        return Meaning("duration", "by its name")
    return Meaning("amount", "it holds numbers")


def guessed_meaning(cells: Cells, rows_follow_time: bool) -> Meaning:
    """Also tell numbers that name something from numbers that measure it."""
    plain = plain_meaning(cells)
    values = cells.glimpse
    if cells.kind != "number" or not cells.filled or not np.isfinite(values).all():
        return plain
    hint = names.hint(cells.name)
    is_whole = np.array_equal(values, np.rint(values))
    step = patterns.constant_step(values)
    says_nothing = hint not in ("duration", "amount")
    if step and len(values) > (3 if says_nothing else patterns.FEWEST_STEPS):
        return Meaning("identifier", "a row counter" if abs(step) == 1 else "evenly spaced")
    if hint == "identifier":
        return Meaning("identifier", "an identifier, by its name")
    if hint == "position":
        return Meaning("identifier", "an address or a position, by its name")
    if hint in ("code", "calendar") and is_whole:
        return _named_by(cells, "a code, by its name")
    if says_nothing and patterns.are_http_statuses(values):
        return Meaning("category", "it holds HTTP status codes")
    if says_nothing and is_whole and patterns.are_serial_numbers(values):
        return Meaning("identifier", "each row has a serial number of its own")
    if hint == "none" and patterns.are_block_addresses(values):
        return Meaning("identifier", "it holds addresses on a disk")
    order = patterns.order_of(values)
    if rows_follow_time and order.against == 0 and order.along >= patterns.FEWEST_STEPS:
        return Meaning("identifier", "it is in order, like a time or a running total")
    return plain


def _text(cells: Cells) -> Meaning:
    if cells.fault or not cells.filled:
        return Meaning("unusable", "it has no values")
    return _named_by(cells, "text")


def _named_by(cells: Cells, reason: str) -> Meaning:
    if len(set(cells.glimpse.tolist())) > MOST_LABELS:
        return Meaning("identifier", f"{reason}, with over {MOST_LABELS} different values")
    return Meaning("category", reason)

"""A table as a reader found it, before anything is known about what its columns mean."""

import re
import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import polars as pl

#: Names a row in a message, as in "requests.csv, line 412".
Place: TypeAlias = Callable[[int], str]


@dataclass(frozen=True)
class Spelling:
    """What the user has said about cells that could be read in two ways."""

    decimal: str | None = None
    dayfirst: bool | None = None
    yearfirst: bool = False


@dataclass
class Table:
    """Named columns of any type.

    Attributes:
        source: The name of the file in messages.
        notes: What the reader guessed or left out.
        time: The column of arrival times, where the format defines it.
        data: The columns that are fitted by default, where the format defines them.
        plain: Columns of text in which the format makes the point the decimal mark.
    """

    frame: pl.DataFrame
    source: str
    place: Place
    spelling: Spelling = field(default_factory=Spelling)
    notes: list[str] = field(default_factory=list)
    time: str | None = None
    data: Sequence[str] | None = None
    plain: Collection[str] = ()

    def line(self, row: int) -> str:
        """Name a row without its file."""
        return self.place(int(row)).removeprefix(f"{self.source}, ")

    def rows_where(self, wanted: pl.Series) -> "Table":
        """Return some of the rows. They keep their places in messages."""
        numbers = wanted.arg_true()

        def place(row: int) -> str:
            return self.place(numbers[row])

        return replace(self, frame=self.frame.filter(wanted), place=place)


def unique_names(names: Sequence[str]) -> list[str]:
    """Name the nameless columns by their place, and number repeated names."""
    result: dict[str, None] = {}
    for k, given in enumerate(names):
        result[unused_name(given.strip() or f"c{k + 1}", result)] = None
    return list(result)


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """Return `wanted`, with a number behind it if it is taken."""
    name = wanted
    count = 1
    while name in taken:
        count += 1
        name = f"{wanted}_{count}"
    return name


def option(flag: str, value: str) -> str:
    """Write an option for a message, so that it can be pasted into a shell."""
    is_plain = re.fullmatch(r"[-\w=,.+]+", value)
    return f"{flag} {value if is_plain else shlex.quote(value)}"

"""A table as a reader found it, before anything is known about what its columns mean."""

import re
import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import polars as pl

from kronmap.io.logs.conventions import Convention, convention_of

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
        convention: What its format says about the columns, if the reader knows.
        plain: Columns of text in which the format makes the point the decimal mark.
    """

    frame: pl.DataFrame
    source: str
    place: Place
    spelling: Spelling = field(default_factory=Spelling)
    notes: list[str] = field(default_factory=list)
    convention: Convention | None = None
    plain: Collection[str] = ()

    @property
    def format(self) -> Convention:
        """What its format says: as the reader knows, or as the names of the columns show."""
        if self.convention is None:
            self.convention = convention_of(self.frame.columns)
        return self.convention

    def line(self, row: int) -> str:
        """Name a row without its file."""
        return self.place(int(row)).removeprefix(f"{self.source}, ")

    def rows_where(self, wanted: pl.Series, *notes: str) -> "Table":
        """Return some of the rows, with these further notes. They keep their places in messages."""
        numbers = wanted.arg_true()

        def place(row: int) -> str:
            return self.place(numbers[row])

        return replace(
            self, frame=self.frame.filter(wanted), place=place, notes=[*self.notes, *notes]
        )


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

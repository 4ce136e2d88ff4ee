"""The columns that the user has asked for, found in the table."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from kronmap.errors import TraceError
from kronmap.io.logs.choice import AUTO, Choice, name_list
from kronmap.io.logs.table import Table
from kronmap.traces.trace import GAP, column_index


@dataclass(frozen=True)
class ResolvedChoice:
    """A `Choice` with the names as the table spells them.

    Attributes:
        listed: The only columns to take, in their order; None leaves that to us.
        kinds: Columns that are asked for by giving their kind.
        errors: One for each name that is unknown.
    """

    listed: list[str] | None
    kinds: dict[str, str]
    excluded: set[str]
    needed: set[str]
    errors: list[str]

    @classmethod
    def of(cls, choice: Choice, names: Sequence[str], source: str) -> "ResolvedChoice":
        """Look the names up. `gap` may be asked for before it exists."""
        errors: list[str] = []

        def found(wanted: Iterable[str]) -> dict[str, str]:
            spelled = {}
            for name in wanted:
                try:
                    spelled[name] = names[column_index(names, name, TraceError)]
                except TraceError as error:
                    if name != GAP:
                        errors.append(f"{source}: {error}")
            return spelled

        needed = set(found(choice.needed).values())
        errors.clear()  # Whoever needs a column says best what it was for.
        listed = None
        if choice.columns is not None:
            listed = list(dict.fromkeys(found(name_list(choice.columns)).values()))
        kinds = {name: choice.kinds[given] for given, name in found(choice.kinds).items()}
        excluded = set(found(name_list(choice.exclude)).values())
        return cls(listed, kinds, excluded, needed, errors)

    def asks_for(self, name: str) -> bool:
        """Tell whether the column is named by `columns` or by `kinds`."""
        return name in self.kinds or name in (self.listed or ())

    def may_be_times(self, names: Sequence[str]) -> list[str]:
        """Return the columns that the user has not said to be something else."""
        settled = {GAP, *self.kinds, *self.excluded, *self.needed}
        return [name for name in names if name not in settled]


def find_columns(table: Table, wanted: str | Collection[str]) -> list[str]:
    """Find the columns of a time: one name, several, or several with commas between them."""
    names = table.frame.columns
    if isinstance(wanted, str):
        if wanted in names:
            wanted = [wanted]
        else:
            wanted = [name.strip() for name in wanted.split(",")]
    elif not isinstance(wanted, Collection):
        wanted = [wanted]
    try:
        return [names[column_index(names, name, TraceError)] for name in wanted]
    except TraceError as error:
        raise TraceError(f"{table.source}: {error}") from None


def find_column(table: Table, wanted: str) -> str:
    """Return a column's name as the table spells it."""
    return find_columns(table, [wanted])[0]


def given_arrivals(table: Table, choice: Choice) -> list[str] | None:
    """Return the columns of the arrival times, if the user or the format has named them."""
    time = table.format.time if choice.time == AUTO else choice.time
    if time is None:
        return None
    return find_columns(table, time) or None

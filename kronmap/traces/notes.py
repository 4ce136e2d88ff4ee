"""The notes of a trace that matter beyond its reading. They are text, like all the others."""

from collections.abc import Collection, Iterable

from kronmap.errors import warn


class Loss(str):
    """Says which of the user's data was left out or made up. In Python it is also a warning."""


class Caveat(str):
    """Says why the log cannot show what a service needs. It comes before any answer.

    Attributes:
        work: The column that must not be the work, if the caveat is on that alone.
    """

    work: str | None = None

    def on_work(self, name: str) -> "Caveat":
        """Return the caveat, for questions that take this column as the work."""
        caveat = Caveat(self)
        caveat.work = name
        return caveat


def losses(notes: Iterable[str]) -> list[str]:
    """Return the notes on what was left out or made up."""
    return [str(note) for note in notes if isinstance(note, Loss)]


def warn_of_losses(notes: Iterable[str]) -> None:
    """Give one warning for all that was left out or made up, if anything was."""
    if lost := losses(notes):
        warn("\n".join(lost))


def caveats(notes: Iterable[str], work: Collection[str]) -> list[str]:
    """Return the caveats on a question whose work is in these columns."""
    return [str(note) for note in notes if isinstance(note, Caveat) and note.work in (None, *work)]


class Patience(str):
    """Says how long requests wait before they give up.

    Attributes:
        wait: The column of the waits that show it.
        mean: In that column's unit.
    """

    wait = ""
    mean = 0.0

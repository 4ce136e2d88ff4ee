"""Units of time. Whatever is converted from one to another is converted here."""

import datetime
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kronmap.errors import InvalidModelError, TraceError

#: The unit of each column, where it is known.
Units: TypeAlias = Mapping[str, str]

#: The length of each unit. Whole numbers keep the factors between them exact.
NANOSECONDS = {
    "ns": 1,
    "us": 10**3,
    "ms": 10**6,
    "s": 10**9,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "d": 86_400 * 10**9,
}
_SPELLINGS = {
    "ns": "nanoseconds nanosecond nanos nano nsec",
    "us": "microseconds microsecond micros usec usecs \u00b5s \u03bcs",
    "ms": "milliseconds millisecond millis msec msecs",
    "s": "seconds second secs sec",
    "min": "minutes minute mins m",
    "h": "hours hour hrs hr",
    "d": "days day",
}
_BY_SPELLING = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}
_WEEKS = ("w", "week", "weeks")
_TERM = r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([^\W\d]*)\s*"


def unit_named(text: str) -> str | None:
    """Return the unit that a word such as "hours" or "µs" stands for."""
    return _BY_SPELLING.get(text.strip().lower())


def checked_unit(text: Any, error: type[Exception]) -> str:
    """Return the unit that the user has named."""
    unit = unit_named(text) if isinstance(text, str) else None
    if unit is None:
        raise error(f"{text!r} is no unit of time. The units are {', '.join(NANOSECONDS)}.")
    return unit


def unit_word(unit: str) -> str:
    """Spell a unit out, in the plural."""
    return _SPELLINGS[unit].split()[0]


def unit_symbol(unit: str) -> str:
    """Write a unit as it stands behind a number."""
    return "µs" if unit == "us" else unit


def factor(source: str | None, target: str | None) -> float:
    """Return what turns values in one unit into another. Unknown units are taken to be alike."""
    if source is None or target is None:
        return 1.0
    return NANOSECONDS[source] / NANOSECONDS[target]


def seconds_in(unit: str | None) -> float:
    """Return the length of a unit. On a calendar, an unknown one counts as a second."""
    return factor(unit, "s")


def unit_of(seconds: float, tolerance: float = 1e-9) -> str | None:
    """Return the unit that is so many seconds long, if there is one."""
    fitting = (u for u in NANOSECONDS if math.isclose(seconds_in(u), seconds, rel_tol=tolerance))
    return next(fitting, None)


class Length(NamedTuple):
    """A length of time as the user wrote it: nanoseconds if it came with a unit, else a number."""

    amount: float
    has_unit: bool

    def measured_in(self, unit: str) -> float:
        """Return the length in the unit of the gaps, which a bare number has already."""
        return self.amount / NANOSECONDS[unit] if self.has_unit else self.amount


def written_length(value: Any) -> Length | None:
    """Read a number, a `timedelta`, or text such as "20s" or "1h30m". Return None for all else."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return Length(float(np.timedelta64(value) / np.timedelta64(1, "us")) * 1e3, True)
    if isinstance(value, int | float | np.number):
        return Length(float(value), False)
    text = value.strip().lower() if isinstance(value, str) else ""
    terms = re.findall(_TERM, text[:64])
    if not terms or re.sub(_TERM, "", text):
        return None
    if len(terms) == 1 and not terms[0][1]:
        return Length(float(text), False)
    total = 0.0
    for number, word in terms:
        unit = "d" if word in _WEEKS else unit_named(word)
        if unit is None:
            return None
        total += float(number) * NANOSECONDS[unit] * (7 if word in _WEEKS else 1)
    return Length(total, True)


def as_time(value: Any, unit: str | None, what: str) -> float:
    """Return a target or a patience in the `unit` of the gaps. Only a bare number needs none."""
    length = written_length(value)
    if length is None:
        raise InvalidModelError(
            f"{what} must be a number, or a time such as 20s, 500ms or 2h, not {value!r:.60}."
        )
    if length.has_unit and unit is None:
        raise InvalidModelError(
            f"{what} is {value}, but the unit of the gaps is unknown. Name it when the log is read,"
            " as in --unit gap=s or units={'gap': 's'}; or give a number in that unit."
        )
    return length.measured_in(unit or "s")


def as_duration(value: Any, unit: str | None = None) -> float:
    """Return a positive stretch of the calendar in `unit`; by default in seconds."""
    length = written_length(value)
    if length is None or not 0 < length.amount < np.inf:
        raise TraceError(
            f"The duration {value!r} is not a positive number, or one like 90s, 15m, 2h, 7d."
        )
    return length.measured_in(unit or "s")

"""What a column's name says about its meaning. Only English names are understood."""

import re
from functools import lru_cache
from typing import Literal, TypeAlias

#: What a column of numbers with this name would be.
Hint: TypeAlias = Literal[
    "identifier", "position", "code", "calendar", "duration", "amount", "time", "none"
]
#: Which moment in a request's life a column of times with this name would be.
Milestone: TypeAlias = Literal["arrival", "start", "end", "none"]


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_IDENTIFIER = _words("id uid gid pid tid ppid uuid guid index idx unnamed rowid seq hash key")
_NUMBERING = _words("number no nr")
_ADDRESS = _words("address addr ip lbn lba offset sector inode phone")
_COORDINATE = _words("lat latitude lon lng longitude coordinate")
_CODE = _words(
    "code status state type kind flag class category label zone zip postcode region district"
    " borough port protocol proto op opcode method mode version priority partition qos user group"
    " account customer client tenant agent vendor host server node machine device thread channel"
    " gender sex"
)
_NUMBERED = _CODE | _words("job task row line order ticket case call serial sequence block disk")
_CALENDAR = _words("year month week weekday dow day hour")
_AMOUNT = _words(
    "num n nb count total size bytes bits kb mb gb len length tokens per amount mem memory"
    " cpus cores nodes threads packets price cost fare distance"
)
_DURATION = _words(
    "duration dur elapsed latency delay rtt ttft wait waiting interval inter interarrival iat"
    " delta taken limit timeout walltime wallclock runtime"
)
# These make a duration of the word "time", or alone.
_ACTIVITY = _words(
    "service ser work response resp run running exec execution processing cpu wall talk hold handle"
    " handling think queue q idle connect wrap total"
)
_STAGES: dict[Milestone, frozenset[str]] = {
    "end": _words(
        "end ended finish finished stop stopped exit close closed complete completed completion"
        " done dropoff drop deletion deleted departure resolved available termination terminated"
        " response discharge"
    ),
    "start": _words(
        "start started begin began scheduled dispatch dispatched answer answered pickup"
    ),
    "arrival": _words(
        "arrival arrivals arrive arrived submit submitted submission create created creation open"
        " opened received entry queued enqueued"
    ),
}
_STAMP = _words("timestamp ts datetime epoch stamp unix at")
_TIME = _STAMP | _words("time t date clock")
# Stages that name a time by themselves. "Open" may be a price, and "received" a number of bytes.
_MOMENT = _words("arrival arrivals submit created start begin end finish departure")
_UNIT = _words("s sec secs seconds ms us ns utc")
_SPELLED_UNIT = _words("sec secs seconds ms minutes")
_WORDS_IN_ID = re.compile(r"valid|solid|fluid|liquid|rapid|humid|hybrid|lipid|(pa|gr|o|ac)id$")
_KNOWN = _TIME.union(_IDENTIFIER, _CODE, _NUMBERED, _DURATION, _ACTIVITY, *_STAGES.values())
_SHORTEST_PART = 2


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name in snake case or camel case, or made of two known words, as "starttime" is."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return tuple(part for word in re.findall(r"[a-z]+", spaced.lower()) for part in _parts(word))


def _parts(word: str) -> tuple[str, ...]:
    if word not in _KNOWN:
        for cut in range(_SHORTEST_PART, len(word) - _SHORTEST_PART + 1):
            if word[:cut] in _KNOWN and word[cut:] in _KNOWN:
                return word[:cut], word[cut:]
        if word.endswith("id") and len(word) > 4 and not _WORDS_IN_ID.search(word):
            return word[:-2], "id"
    return (word,)


def hint(name: str) -> Hint:
    """Say what the name suggests. The last word counts most: "start_zone" is no time."""
    said = _head(name)
    if not said:
        return "none"
    last = said[-1]
    counts = not _AMOUNT.isdisjoint(said) or words(name)[:2] in (("number", "of"), ("no", "of"))
    is_numbering = last in _NUMBERING and not counts and _NUMBERED.issuperset(said[-2:-1])
    if last in _IDENTIFIER or said[0] == "id" or said == ["index", "level"] or is_numbering:
        return "identifier"
    if last in _COORDINATE or (last in _ADDRESS and not counts and _TIME.isdisjoint(said)):
        return "position"
    if _is_duration(name):
        return "duration"
    if counts:
        return "amount"
    if last in _CODE:
        return "code"
    if last in _CALENDAR:
        return "calendar"
    if _TIME.union(_MOMENT).isdisjoint(said):
        return "none"
    return "time"


def _head(name: str) -> list[str]:
    """Return the words that say what a column is: not those in brackets, or after "of"."""
    said = [word for word in words(re.sub(r"(?<=\w) *[(\[].*", "", name)) if word != "raw"]
    if "of" in said[1:]:
        return said[: said.index("of")]
    return said


def _is_duration(name: str) -> bool:
    said = set(words(name))
    if said & _STAMP or "date" in said:
        return False
    if {"time", "to"} <= said:
        return True
    if said & _DURATION:
        return "limit" not in said or "time" in said
    is_moment = stage(name) != "none" and "response" not in said
    is_timed = bool(said & _UNIT) or "time" in said or said <= {"service", "work"}
    has_only_a_unit = bool(said & _SPELLED_UNIT and subject(name)) and not said & {"time", "per"}
    return (bool(said & _ACTIVITY) and is_timed and not is_moment) or (
        has_only_a_unit and not is_moment
    )


def stage(name: str) -> Milestone:
    """Say which moment the name suggests."""
    said = words(name)
    return next((key for key, known in _STAGES.items() if not known.isdisjoint(said)), "none")


def subject(name: str) -> tuple[str, ...]:
    """Return the words that say whose time it is: "ser" of both ser_start and ser_exit."""
    generic = _TIME.union(_UNIT, *_STAGES.values())
    return tuple(word for word in words(name) if word not in generic)


def is_only_time(name: str) -> bool:
    """Tell whether the name says "time", and nothing else."""
    return hint(name) == "time" and not subject(name)


def is_surely_time(name: str) -> bool:
    """Tell whether the name cannot be that of a duration, as "time" and "arrival" can."""
    said = set(words(name))
    if hint(name) != "time":
        return False
    is_moment = stage(name) in ("arrival", "start") and not said & {"arrival", "arrivals", "pickup"}
    return bool(said & (_STAMP - {"ts"})) or (is_moment and "time" in said and not subject(name))

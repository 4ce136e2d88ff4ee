"""What a column's name says about its meaning. Only English names are understood."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Literal, TypeAlias

from kronmap.traces.units import unit_named

#: What a column of numbers with this name would be.
Hint: TypeAlias = Literal[
    "identifier", "position", "code", "calendar", "duration", "amount", "time", "none"
]
#: Which moment in a request's life a column of times with this name would be.
Milestone: TypeAlias = Literal["arrival", "start", "end", "none"]
#: What has one value of such a column. An actor, such as a user, makes many requests.
Identity: TypeAlias = Literal["ticket", "request", "actor", "other"]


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
    " delta taken took limit timeout walltime wallclock runtime stay los sojourn turnaround dwell"
    " aht cct acw asa"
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
# These name a unit wherever they stand. Others, such as "min" or "hour", may mean something else.
_SPELLED_UNIT = _words(
    "nanos nanoseconds usec usecs micros microseconds ms msec msecs millis milliseconds sec secs"
    " seconds mins minutes hrs hours days"
)
_AVERAGE = _words("avg average mean")
_RESOURCE = _words("processors procs nprocs cpus ncpus cores gpus memory mem ram")
_WAIT = _words("wait waiting waited queue queued queueing queuing q")
_LIMIT = _words(
    "limit timeout requested estimated expected sla cpu interval inter interarrival iat"
)
_TICKET = _words("ticket incident case issue")
_REQUEST = _TICKET | _words("request req job call order transaction txn trip ride visit encounter")
_ACTOR = _words(
    "user client customer caller patient person agent driver host server node ip device account"
    " tenant vendor group batch thread session trace parent process station vehicle bike"
)
_EVENTS: dict[Milestone, frozenset[str]] = {
    "end": _words("leave leaves left depart departs departed out logout checkout resolve release"),
    "arrival": _words("arrives enter enters entered in login checkin admit admitted new enqueue"),
}
_WORDS_IN_ID = re.compile(r"valid|solid|fluid|liquid|rapid|humid|hybrid|lipid|(pa|gr|o|ac)id$")
_KNOWN = _TIME.union(
    _IDENTIFIER, _CODE, _NUMBERED, _DURATION, _ACTIVITY, _SPELLED_UNIT, *_STAGES.values()
)
_SHORTEST_PART = 2


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """Split a name in snake case or camel case, or made of two known words, as "starttime" is."""
    name = re.sub("[\u00b5\u03bc]s", " usec", name)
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
    is_timed = bool(said & (_UNIT | _AVERAGE)) or "time" in said or said <= {"service", "work"}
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
    generic = _TIME.union(_UNIT, _SPELLED_UNIT, *_STAGES.values())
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


def unit(name: str, siblings: Collection[str] = ()) -> str | None:
    """Return the unit of time that a name gives: `latency_ms`, `Stay (min)` or `hours_open`.

    A rate such as `bytes/s` has none. Beside a `latency_max`, `latency_min` has none either.
    """
    said = words(name)
    if not said or "per" in said or re.search(r"/ ?[^\W\d]+\W*$", name):
        return None
    spelled = [word for word in said if word in _SPELLED_UNIT]
    if spelled:
        return unit_named(spelled[-1])
    *rest, last = said
    is_timed = hint(" ".join(rest)) == "duration" or not _ACTIVITY.isdisjoint(rest)
    if last == "min":
        is_least = any(words(other) == (*rest, "max") for other in siblings)
        return "min" if rest and not is_least else None
    is_bracketed = name.rstrip().endswith((")", "]")) and last != "m"
    is_clock = hint(" ".join(rest)) == "time" and last in ("s", "h", "us", "ns", "nano")
    return unit_named(last) if is_timed or is_bracketed or is_clock else None


def is_wait(name: str) -> bool:
    """Tell whether a duration with this name is spent in a queue."""
    said = set(words(name))
    return bool(said & _WAIT) and not said & {"length", "size", "depth", "count", "id", "name"}


def is_resource(name: str) -> bool:
    """Tell whether a column with this name is what a job holds, such as its cores."""
    said = set(words(name))
    return bool(said & _RESOURCE) and not said & {"time", "id", "name", "type"}


def is_elapsed(name: str) -> bool:
    """Tell whether a duration with this name is time that a request took: no limit, nor a gap."""
    return _LIMIT.isdisjoint(words(name)) and name != "gap"


def identity(name: str) -> Identity | None:
    """Say what a column with this name identifies, if anything."""
    said = set(words(name))
    nouns = said - _IDENTIFIER - _NUMBERING - {"name", "concept", "ref", "reference", "num"}
    is_identifier = hint(name) == "identifier"
    if not is_identifier and not (nouns and (nouns <= _REQUEST or nouns <= _ACTOR)):
        return None
    if nouns & _ACTOR:
        return "actor"
    if nouns & _TICKET:
        return "ticket"
    return "request" if nouns & _REQUEST else "other"


def event_stage(event: str) -> Milestone:
    """Say which moment of a request an event such as "arrive" or "check out" is."""
    said = words(event)
    return next((key for key, known in _EVENTS.items() if not known.isdisjoint(said)), stage(event))

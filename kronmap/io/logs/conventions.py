"""What the logs of known programs mean: one entry for each, and no code.

An entry is found by its `marks`. Those are columns of a table, or groups of the entry's `pattern`.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

Stamps: TypeAlias = Literal["start", "end"]


@dataclass(frozen=True)
class Convention:
    """What a format says about its columns. The general rules decide all that it leaves open.

    Attributes:
        name: The program or the format.
        marks: Regular expressions, each of which some column's name must match.
        pattern: For a log of text, the regular expression whose named groups are the columns.
        time: The column of the stamps.
        stamps: Whether a row is stamped when its request arrives, or when it is done.
        zone: That of dates without an offset.
        data: The columns that are fitted by default.
        units: The unit of each column whose name matches a regular expression.
        total: The column that holds the time from a request's arrival to its end.
        waits: The columns that hold waits, where their names would mislead.
        where: The rows that are requests, by default.
        case: The column whose rows with one value are one request.
        is_mixed: Whether lines of other kinds stand between the requests.
        is_batch: Whether this is a scheduler's list of the jobs that were active in some window.
        is_load_test: Whether its requests come from threads that wait for each answer.
    """

    name: str = ""
    marks: Sequence[str] = ()
    pattern: str = ""
    time: str | None = None
    stamps: Stamps | None = None
    zone: str | None = None
    data: Sequence[str] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    total: str | None = None
    waits: Sequence[str] | None = None
    where: Mapping[str, Sequence[str]] = field(default_factory=dict)
    case: str | None = None
    is_mixed: bool = False
    is_batch: bool = False
    is_load_test: bool = False

    def unit(self, column: str) -> str | None:
        """Return the unit that the format gives a column."""
        return next((unit for key, unit in self.units.items() if re.fullmatch(key, column)), None)


_QUOTED = r'"(?:[^"\\]|\\.)*"'
_CLF_DATE = r"\d\d?/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?(?: [-+]\d{4})?"
_ISO_DATE = r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[-+]\d\d:?\d\d)"
_REQUEST = r'"(?P<method>[A-Z]*) ?(?P<path>[^ "?\\]*)(?:.*?[^\\])??"'
_OTHER_FIELDS = rf'(?: +(?:{_QUOTED}|[^ "]+(?:{_QUOTED})?))*?'


def _access_log(name: str, tail: str, unit: str | None, stamps: Stamps) -> Convention:
    """Describe the Common Log Format with a `tail` that holds the response time.

    All after the time is optional, as a line that is cut short there is an arrival all the same.
    """
    timed = ["response_time"] if tail else []
    return Convention(
        name,
        marks=timed or ["status"],
        pattern=(
            rf"^[^\[]*?(?P<client>\S+) \S+ \S+ \[(?P<time>{_CLF_DATE})\]"
            rf"(?: {_REQUEST} (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)(?:{tail}| |$))?"
        ),
        time="time",
        stamps=stamps,
        data=["bytes", *timed],
        units={"response_time": unit} if unit else {},
    )


_NGINX_KEY = r"(?:rt=|request_time=)?"
_LAST_NUMBER = rf"(?: {_QUOTED})* +(?P<response_time>(?P<_hundreds>\d{{3,}})|\d+)(?: {_QUOTED})*$"
_AWS_REQUEST = (
    r"(?P<balancer>\S+) (?P<client>\S+):\d+ (?P<target>\S+) (?P<request_processing_time>[-\d.]+)"
    r" (?P<target_processing_time>[-\d.]+) (?P<response_processing_time>[-\d.]+)"
    r" (?P<status>\d+|-) (?P<target_status>\d+|-) (?P<received_bytes>\d+) (?P<sent_bytes>\d+)"
    rf" {_REQUEST}"
)
_AWS = Convention(
    marks=["target_processing_time"],
    data=["received_bytes", "sent_bytes", "target_processing_time"],
    units={".*_processing_time": "s"},
    total="target_processing_time",
)

#: The formats of text, the most particular first. Groups that start with "_" are no columns.
LINES = (
    Convention(
        "HAProxy",
        marks=["response_time"],
        # The timers are TR/Tw/Tc/Tr/Ta for HTTP, and Tw/Tc/Tt for TCP.
        pattern=(
            rf"^(?:.*\]: )?(?P<client>\S+):\w+ \[(?P<time>{_CLF_DATE})\] (?P<frontend>\S+)"
            r" (?P<backend>[^ /]+)/(?P<server>\S+)"
            r" (?:(?P<receive_time>-?\d+)/)?(?P<queue_time>-?\d+)/"
            r"(?P<connect_time>-?\d+)/(?:(?P<server_time>-?\d+)/)?\+?(?P<response_time>-?\d+)"
            rf' (?:(?P<status>-?\d+) )?\+?(?P<bytes>\d+) (?:[^"]*{_REQUEST})?'
        ),
        time="time",
        stamps="start",
        data=["bytes", "response_time"],
        units={".*_time": "ms"},
        total="response_time",
        is_mixed=True,
    ),
    Convention(
        "Envoy",
        marks=["response_time"],
        # Istio adds up to three fields behind the flags.
        pattern=(
            rf"^\[(?P<time>{_ISO_DATE})\] {_REQUEST} (?P<status>\d+) (?P<flags>\S+)"
            rf"(?: (?:{_QUOTED}|[^\d ]\S*))* (?P<received_bytes>\d+) (?P<bytes>\d+)"
            r' (?P<response_time>\d+|-) (?P<upstream_time>\d+|-) "'
        ),
        time="time",
        stamps="start",
        data=["bytes", "response_time"],
        units={".*_time": "ms"},
        total="response_time",
        is_mixed=True,
    ),
    replace(_access_log("Traefik", r".* (?P<response_time>\d+)ms$", "ms", "start"), is_mixed=True),
    _access_log(
        "Apache",
        rf"{_OTHER_FIELDS} \**\d+/(?P<response_time>\d+)\**(?: |$)",  # %T/%D
        "us",
        "start",
    ),
    _access_log(
        "nginx", rf"{_OTHER_FIELDS} {_NGINX_KEY}(?P<response_time>\d+\.\d+)(?: |$)", "s", "end"
    ),
    # In quotes, only milliseconds tell a time from "$gzip_ratio", which has two decimals.
    _access_log(
        "nginx", rf'{_OTHER_FIELDS} {_NGINX_KEY}"(?P<response_time>\d+\.\d{{3}})"', "s", "end"
    ),
    # %D is in microseconds. No server answers in under a hundred of them, so less is another unit.
    replace(_access_log("Apache", _LAST_NUMBER, "us", "start"), marks=["_hundreds"]),
    _access_log("an access log", _LAST_NUMBER, None, "start"),
    _access_log("an access log", "", None, "start"),
    replace(
        _AWS,
        name="an AWS Application Load Balancer",
        pattern=(
            rf"^(?P<type>[a-z][a-z\d]+) (?P<time>{_ISO_DATE}) {_AWS_REQUEST}"
            rf'(?:.*" \S+ (?P<request_creation_time>{_ISO_DATE}))?'
        ),
        stamps="end",
    ),
    replace(
        _AWS,
        name="an AWS Classic Load Balancer",
        pattern=rf"^(?P<time>{_ISO_DATE}) {_AWS_REQUEST}",
        stamps="start",
    ),
    Convention(
        "PostgreSQL",
        marks=["duration"],
        # A "plan:" of auto_explain repeats its statement's duration.
        pattern=(
            r"^[<\[ ]*(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?(?: [A-Z]{3,4}\b| [-+]\d+)?"
            r"|\d{10}\.\d+).*?LOG: +(?:\d{5}: )?duration: (?P<duration>[\d.]+) ms"
            r"(?:$| +(?P<step>statement|execute|parse|bind|fastpath))"
        ),
        time="time",
        stamps="end",
        data=["duration"],
        units={"duration": "ms"},
        is_mixed=True,
    ),
    Convention(
        "Gatling",
        marks=["end"],
        # Older versions have a scenario and a user before the group.
        pattern=(
            r"^REQUEST\t(?:.*\t)?(?P<group>[^\t]*)\t(?P<name>[^\t]*)\t(?P<start>\d{13})"
            r"\t(?P<end>\d{13})\t(?P<status>OK|KO)"
        ),
        time="start",
        is_mixed=True,
    ),
)

_K6 = Convention("k6", stamps="end")
_K6_REQUESTS = ["http_req_duration"]

#: The formats that the names of the columns show, in a table of any kind.
TABLES = (
    replace(
        _K6,
        marks=["metric", r"data\.time", r"data\.value"],
        time="data.time",
        data=["data.value"],
        units={r"data\.value": "ms"},
        where={"type": ["Point"], "metric": _K6_REQUESTS},
    ),
    replace(
        _K6,
        marks=["metric_name", "timestamp", "metric_value"],
        time="timestamp",
        data=["metric_value"],
        units={"metric_value": "ms"},
        where={"metric_name": _K6_REQUESTS},
    ),
    Convention(
        "HAR",
        marks=["startedDateTime", "time"],
        time="startedDateTime",
        data=["time"],
        units={r"time|timings\..*": "ms"},
        total="time",
        waits=["timings.blocked"],  # Its "wait" is the server's own time.
    ),
    Convention("Jaeger", ["spanID", "startTime", "duration"], units={"duration": "us"}),
    Convention(
        "Zipkin",
        ["traceId", "id", "timestamp", "duration", r"localEndpoint\..*"],
        units={"duration": "us"},
    ),
    Convention(
        "Caddy",
        marks=["ts", "duration", r"request\.(method|uri|host)"],
        time="ts",
        stamps="end",
        data=["size", "duration"],
        units={"duration": "s"},
        is_mixed=True,
    ),
    Convention(
        "Traefik",
        marks=["Start(UTC|Local)", "Duration"],
        data=["DownstreamContentSize", "Duration"],
        units={".*Duration|Overhead": "ns"},
        total="Duration",
    ),
    Convention(
        "Envoy",
        marks=["start_time", "duration", "response_flags"],
        units={"duration|upstream_service_time": "ms"},
    ),
    Convention(
        "nginx",
        marks=["request_time", "remote_addr|body_bytes_sent|time_local|time_iso8601|msec"],
        stamps="end",
        units={"request_time|upstream_.*_time": "s"},
        total="request_time",
    ),
    replace(_AWS, name="an AWS Application Load Balancer", data=None, stamps="end"),
    Convention(
        "CloudFront",
        marks=["time-taken", "x-edge-location"],
        stamps="end",
        zone="UTC",
        units={"time-taken|time-to-first-byte": "s"},
    ),
    Convention(
        "IIS",
        ["time-taken", "(c|s|cs|sc)-.*"],
        stamps="end",
        zone="UTC",
        units={"time-taken": "ms"},
    ),
    Convention(
        "JMeter",
        marks=["timeStamp", "elapsed", "label|threadName|allThreads|grpThreads"],
        units={"elapsed|Latency|Connect|IdleTime": "ms"},
        total="elapsed",
        is_load_test=True,
    ),
    Convention(
        "Slurm",
        marks=["Submit", "JobID(Raw)?|JobName|Elapsed(Raw)?|NCPUS|AllocCPUS|State|Start"],
        units={"ElapsedRaw|CPUTimeRAW": "s", "TimelimitRaw": "min"},
        is_batch=True,
    ),
    Convention("XES", ["case:concept:name", "time:timestamp"], case="case:concept:name"),
    # A logger writes a duration once it is known, and stamps the line as it writes it.
    Convention("a logger", ["level(name)?|severity", "msg|message"], stamps="end", is_mixed=True),
)


def convention_of(columns: Sequence[str]) -> Convention:
    """Return the convention that these columns show, or else the one that says nothing."""

    def is_shown(convention: Convention) -> bool:
        return all(any(map(re.compile(mark).fullmatch, columns)) for mark in convention.marks)

    return next(filter(is_shown, TABLES), Convention())

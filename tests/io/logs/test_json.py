"""Each document holds four requests, 0, 7, 10 and 30 s after a start, of 1, 2, 4 and 5 s."""

import json

import numpy as np
import pytest
from logs import notes, seconds

import kronmap as km

ROWS = [(0, 1), (7, 2), (10, 4), (30, 5)]
EPOCH = 1_772_442_000


def iso(second):
    return f"2026-03-02T09:00:{second:02}Z"


def lines(documents):
    return "".join(json.dumps(document) + "\n" for document in documents)


RECORDS = [{"at": iso(t), "seconds": d} for t, d in ROWS]


def span(t, d, name="GET /a"):
    return {
        "traceId": f"aa{t}",
        "spanId": f"bb{t}{name}",
        "name": name,
        "kind": 2,
        "startTimeUnixNano": f"{(EPOCH + t) * 10**9}",
        "endTimeUnixNano": f"{(EPOCH + t + d) * 10**9}",
        "attributes": [{"key": "http.method", "value": {"stringValue": "GET"}}],
        "events": [{"timeUnixNano": f"{(EPOCH + t) * 10**9 + k}", "name": "log"} for k in range(3)],
    }


def resource(service, spans):
    attributes = [{"key": "service.name", "value": {"stringValue": service}}]
    return {
        "resource": {"attributes": attributes},
        "scopeSpans": [{"scope": {"name": "s"}, "spans": spans}],
    }


def jaeger(t, d):
    spans = [
        {
            "traceID": f"t{t}",
            "spanID": f"s{t}{process}",
            "operationName": "get",
            "processID": process,
            "startTime": (EPOCH + t) * 10**6 + delay,
            "duration": d * 10**6 - 2 * delay,
            "tags": [{"key": "span.kind", "type": "string", "value": "server"}],
            "logs": [{"timestamp": (EPOCH + t) * 10**6, "fields": []}] * 3,
        }
        for process, delay in (("p1", 0), ("p2", 900))
    ]
    processes = {"p1": {"serviceName": "web", "tags": []}, "p2": {"serviceName": "db", "tags": []}}
    return {"traceID": f"t{t}", "spans": spans, "processes": processes}


def k6(t, d):
    yield {"type": "Metric", "metric": "http_req_duration", "data": {"thresholds": ["p(95)<9"]}}
    for metric, value in (("http_reqs", 1), ("http_req_duration", 1000.0 * d), ("data_sent", 99)):
        yield {
            "type": "Point",
            "metric": metric,
            "data": {"time": iso(t + d), "value": value, "tags": None},
        }


HAR = [
    {
        "startedDateTime": iso(t),
        "time": 1000 * d,
        "timings": {"blocked": -1, "wait": 900 * d},
        "request": {
            "method": "GET",
            "headers": [{"name": f"h{k}", "value": "x"} for k in range(9)],
        },
    }
    for t, d in ROWS
]
CADDY = [
    {
        "level": "info",
        "ts": EPOCH + t + d + 0.25,
        "msg": "handled request",
        "duration": d,
        "size": 7,
        "request": {"method": "GET", "headers": {"Accept": ["*/*"]}},
    }
    for t, d in ROWS
]
OTLP = [
    resource("web", [span(*row) for row in ROWS]),
    resource("db", [span(t, 1, "q") for t, _ in ROWS]),
]
JAEGER = json.dumps({"data": [jaeger(*row) for row in ROWS], "errors": None})
DOCUMENTS = {
    "a list": (json.dumps(RECORDS), "seconds", {}),
    "wrapped": (json.dumps({"items": RECORDS}), "seconds", {}),
    "pretty": (
        json.dumps({"total": 4, "data": {"items": RECORDS}, "links": [{"a": 1}] * 9}, indent=1),
        "seconds",
        {},
    ),
    "pages": (lines({"page": k, "items": RECORDS[k : k + 2]} for k in (0, 2)), "seconds", {}),
    "one after another": ("".join(json.dumps(own, indent=1) for own in RECORDS), "seconds", {}),
    "nested lines": (lines({"type": "Point", "data": own} for own in RECORDS), "data.seconds", {}),
    "by columns": (
        json.dumps({key: [own[key] for own in RECORDS] for key in RECORDS[0]}),
        "seconds",
        {},
    ),
    "pandas": (
        json.dumps({key: dict(enumerate(own[key] for own in RECORDS)) for key in RECORDS[0]}),
        "seconds",
        {},
    ),
    "rows": (
        json.dumps({"columns": ["at", "seconds"], "data": [[iso(t), d] for t, d in ROWS]}),
        "seconds",
        {},
    ),
    "a part": (json.dumps({"a": RECORDS * 2, "b": {"c": RECORDS}}), "seconds", {"part": "b.c"}),
    "HAR": (
        json.dumps({"log": {"pages": [{"startedDateTime": iso(0)}] * 5, "entries": HAR}}),
        "time",
        {},
    ),
    "k6": (lines(line for row in ROWS for line in k6(*row)), "data.value", {}),
    "Caddy": (
        lines([{"level": "info", "ts": EPOCH - 9, "msg": "started"}, *CADDY]),
        "duration",
        {},
    ),
    "a logger": (
        lines(
            {"level": "info", "msg": "done", "time": iso(t + d), "took_ms": 1000 * d}
            for t, d in ROWS
        ),
        "took_ms",
        {},
    ),
    "OTLP": (json.dumps({"resourceSpans": OTLP}), "duration", {"where": {"service.name": "web"}}),
    "OTLP lines": (
        lines({"resourceSpans": [own]} for own in OTLP),
        "duration",
        {"where": {"name": "GET /a"}},
    ),
    "OTLP traces": (json.dumps({"resourceSpans": OTLP}), "duration", {"case": "traceId"}),
    "Jaeger": (JAEGER, "duration", {"where": {"serviceName": "web"}}),
    "Jaeger traces": (JAEGER, "duration", {"case": "traceID"}),
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_the_records_are_found_wherever_they_lie(read, name):
    content, work, options = DOCUMENTS[name]
    trace = read(content, "t.json", **options)
    assert seconds(trace, "gap") == pytest.approx([7, 3, 20])
    assert seconds(trace, work) == pytest.approx([2, 4, 5])


def test_each_span_is_a_request(read):
    assert len(read(JAEGER)) == len(read(json.dumps({"resourceSpans": OTLP}))) == 7


def test_a_long_file_whose_fields_come_late_and_change_their_type(read, rng):
    times = np.cumsum(rng.integers(1, 99, 9000)).tolist()
    records = [
        {"t": t, "a": {"x": k % 7 if k < 8000 else f"{k % 7}.0"}} for k, t in enumerate(times)
    ]
    records[-1]["late"] = {"y": 1}
    text = lines(records).splitlines(keepends=True)
    text[5000:5000] = ["\n", "panic: oops\n"]
    trace = read("".join(text) + '{"t": 9')
    assert np.array_equal(trace.values.T, [np.diff(times), np.arange(1, 9000) % 7])
    assert "2 line(s) are cut off or no JSON, and were left out (first: line 5002)" in notes(trace)
    assert "'late.y' left out" in notes(trace)


def test_what_python_writes_for_a_missing_number(read):
    assert "line 3" in notes(
        read(lines({"gap": k + 1, "x": x} for k, x in enumerate([1, 5, np.nan, 2])))
    )


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (json.dumps({"items": RECORDS}, indent=1)[:-20], {}, "cut off"),
        (
            json.dumps({"items": RECORDS}, indent=1).replace(": 4", ": four"),
            {},
            "line 14.*malformed",
        ),
        (json.dumps({"items": RECORDS}), {"part": "rows"}, "no list 'rows'; it has: items"),
        ("[]", {}, "no list of records"),
        ('{"a": 1}\n' + "text\n" * 9, {}, "line 2.*--pattern"),
    ],
    ids=range(5),
)
def test_the_message_is_true(read, content, options, words):
    with pytest.raises(km.TraceError, match=words):
        read(content, **options)


@pytest.mark.parametrize("inner", ["[" * 10**5, '{"a":' * 70 + "1" + "}" * 70], ids=range(2))
def test_nesting_has_a_limit_far_into_a_file_too(read, inner):
    with pytest.raises(km.TooLargeError, match="--limit nesting"):
        read('{"gap": 1}\n' * 120_000 + f'{{"gap": {inner}}}\n')


def test_fields_without_number_are_refused(read):
    with pytest.raises(km.TooLargeError, match="--limit columns"):
        read(lines({"gap": 1, f"k{k}": 1} for k in range(500)), limits=km.Limits(columns=100))

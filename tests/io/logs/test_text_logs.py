import datetime
import re

import pytest
from logs import access_line, notes, seconds

import kronmap as km

SECONDS, SIZES = [3, 1, 10, 14, 30, 31], ["2030", "7", "-", "512", "99", "4096"]
REQUESTS = [
    "GET /a HTTP/1.1",
    "-",
    r"GET /say?\"hi\" HTTP/1.1",
    r"\x16\x03",
    "",
    "POST /[1] HTTP/2",
]
WANTED = [[2, 2030], [7, 0], [4, 512], [16, 99], [1, 4096]]


def log(tail=lambda k: "", host="203.0.113.9"):
    return "".join(
        f'{host} - bob [01/Mar/2024:10:05:{second:02} +0100] "{request}" 200 {size}{tail(k)}\n'
        for k, (second, request, size) in enumerate(zip(SECONDS, REQUESTS, SIZES, strict=True))
    )


def combined(k):
    return f' "https://example.org/{k}" "agent 5.0 (X11; rv:1.5 ) 7"'


@pytest.mark.parametrize(
    "content",
    [
        log(),
        log(combined),
        log(combined, "example.org:443 2001:db8::1"),
        log(lambda k: combined(k) + ' "-"'),
    ],
)
def test_common_and_combined_give_gap_and_bytes(read, content):
    trace = read(content, "access.log")
    assert trace.names == ("gap", "bytes")
    assert trace.values.tolist() == WANTED
    assert str(trace.times[0]).startswith("2024-03-01T09:05:03")


@pytest.mark.parametrize(
    ("form", "unit"),
    [(" {}", 1), (" 0.00{}", 1e-3), (" rt=0.{} uct=0.9", 0.1), (" 812 0.{} [up] 10.0.0.1:80", 0.1)],
)
def test_a_trailing_response_time(read, form, unit):
    trace = read(log(lambda k: combined(k) + form.format(k + 1)))
    assert trace["response_time"] / unit == pytest.approx([1, 3, 4, 5, 6])


def test_a_line_cut_short_is_an_arrival_if_it_has_its_time(read):
    start = "203.0.113.9 - - [01/Mar/2024:10:05:"
    trace = read(
        log(combined)
        + f'{start}40 +0100] "GET / HTTP/1.1" 200 5 "-" "ag\n{start}50 +0100] "GE\n{start}'
    )
    assert trace["gap"].tolist()[-2:] == [9, 10]
    assert trace["bytes"][-2] == 5
    assert "line 9" in " ".join(trace.notes)


def test_the_method_and_the_status_can_be_asked_for(read):
    trace = read(log(), kinds={"status": "category"})
    assert trace.labels == {"status": ("200",)}


def test_an_iis_log(read):
    header = "#Software: IIS\n#Fields: date time s-ip cs-method sc-status sc-bytes time-taken\n"
    rows = (f"2024-03-01 10:05:{s:02} 10.0.0.1 GET 200 {s * 7 % 11} {s % 4}\n" for s in SECONDS)
    assert read(header + "".join(rows)).names == ("gap", "sc-bytes", "time-taken")


def each_request(form):
    """Write requests 0, 7, 10 and 30 s after a start, of 100, 200, 400 and 500 ms."""
    lines = []
    for k, (second, ms) in enumerate([(0, 100), (7, 200), (10, 400), (30, 500)]):
        start = datetime.datetime(2026, 3, 2, 9, 0, second)
        end = start + datetime.timedelta(milliseconds=ms)
        epoch = 1_772_442_000_000 + 1000 * second
        line = form.format(
            start=start, end=end, ms=ms, s=ms / 1000, size=900 + k * k, a=epoch, b=epoch + ms
        )
        lines.append(re.sub(r"(\.\d{3})000\b", r"\1", line) + "\n")
    return "".join(lines)


CLF = '192.0.2.1 - - [{start:%d/%b/%Y:%T} +0000] "GET /a?b=1 HTTP/1.1" 200 {size} "-" "curl/8.1"'
AWS = '192.0.2.1:28 10.0.0.1:80 0.000 {s} 0.000 200 200 34 {size} "GET http://a/ HTTP/1.1" "c" - -'
ENVOY = '[{start:%FT%T}.000Z] "GET /a HTTP/2" 200 - %s0 {size} {ms} 7 "-" "c" "id" "a" "b:80"'
HAPROXY = "Mar  2 09:00:00 lb haproxy[7]: 192.0.2.1:400 [{start:%d/%b/%Y:%T}.000] web app/a "
IIS = "#Software: IIS\n#Fields: date time s-ip cs-method sc-status time-taken\n"
FORMATS = {
    "HAProxy": (
        HAPROXY + '0/0/1/98/{ms} 200 {size} - - ---- 1/1/0/0/0 0/0 {{a}} "GET / HTTP/1.1"',
        "response_time",
    ),
    "HAProxy for TCP": (HAPROXY + "0/1/{ms} {size} -- 1/1/0/0/0 0/0", "response_time"),
    "Traefik": (CLF + ' 17 "web@docker" "http://10.0.0.2:80" {ms}ms', "response_time"),
    "Apache's %T/%D": (CLF + " 0/{ms}000", "response_time"),
    "Apache's %D": (CLF + " {ms}000", "response_time"),
    "Envoy": (ENVOY.replace("%s", ""), "response_time"),
    "Istio": (ENVOY.replace("%s", 'via_upstream - "-" '), "response_time"),
    "Classic ELB": ("{start:%FT%T}.000001Z lb " + AWS, "target_processing_time"),
    "early ALB": (
        "https {end:%FT%T.%f}Z app/lb/1 " + AWS + ' arn "Root=1"',
        "target_processing_time",
    ),
    "ALB": (
        "h2 {end:%FT%T.%f}Z app/lb/1 "
        + AWS
        + ' arn "Root=1" "-" "-" 0 {start:%FT%T.%f}Z "forward"',
        "target_processing_time",
    ),
    "PostgreSQL": (
        "{end:%F %T.%f} CET [7] me@db LOG:  duration: {ms}.000 ms  statement: select a,\n\tb\n"
        "{end:%F %T.%f} CET [7] me@db LOG:  duration: {ms}.000 ms  plan:",
        "duration",
    ),
    "Gatling": ("USER\tbuyers\tSTART\t{a}\nREQUEST\t\thome\t{a}\t{b}\tOK\t ", "duration"),
    "Gatling 2": ("REQUEST\tbuyers\t7\tshop\thome\t{a}\t{b}\tKO\tfound 500", "duration"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_known_formats(read, name):
    form, work = FORMATS[name]
    trace = read(each_request(form), "t.log")
    assert seconds(trace, "gap") == pytest.approx([7, 3, 20], abs=1e-3)
    assert seconds(trace, work) == pytest.approx([0.2, 0.4, 0.5])


def test_iis_stamps_ends_in_utc_and_counts_milliseconds(read):
    rows = "".join(
        f"2026-03-02 09:00:{end} 10.0.0.1 GET 200 {ms}\n"
        for end, ms in [(10, 9000), (12, 4000), (31, 500)]
    )
    trace = read(IIS + rows, zone="Asia/Tokyo")
    assert trace.values.tolist() == [[7, 4000], [22.5, 500]]
    assert trace.units["time-taken"] == "ms"
    assert len(trace.during(hours=(18, 19))) == 2


def test_a_gzip_ratio_is_no_response_time_and_a_small_number_has_no_unit(read):
    assert read(each_request(CLF + ' "{s:.1f}5"')).names == ("gap", "bytes")
    assert read(each_request(CLF + ' "{s:.3f}" "2.50"')).units["response_time"] == "s"
    times = [datetime.datetime(2026, 3, 2, 9, k * k) for k in range(5)]
    assert read("".join(access_line(time, f" {time.minute % 3}") for time in times)).units == {
        "gap": "s"
    }


@pytest.mark.parametrize("compiled", [False, True])
def test_a_pattern_reads_any_log(read, compiled):
    content = each_request("starting\n{start:%F %T} INFO (main) served /a in {ms} ms")
    pattern = r"^(?P<time>\S+ \S+) (INFO|WARN) .* in (?P<took_ms>\d+)"
    trace = read(
        content,
        pattern=re.compile(pattern.lower().replace(r"\s", r"\S").replace("?p", "?P"), re.I)
        if compiled
        else pattern,
    )
    assert trace.values.tolist() == [[7, 200], [3, 400], [20, 500]]
    assert "4 of 8 lines left out" in notes(trace)


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        (r"(?P<a>\d", "unclosed group"),
        (r"(?<=a)(?P<b>.)", "look-behind"),
        (r"(\d+)", "no named group"),
        ("(?P<a>xyz)", "no line matches.*'hello 1'"),
    ],
)
def test_a_wrong_pattern_is_explained(read, pattern, words):
    with pytest.raises(km.TraceError, match=words):
        read("hello 1\nworld 2\n", pattern=pattern)


def test_free_text_names_the_pattern(read):
    with pytest.raises(km.TraceError, match="--pattern"):
        read("the server has started\nit took=12ms to answer bob\nand then it stopped\n")

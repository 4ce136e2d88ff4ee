import pytest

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

"""What the commands say and refuse about units, stamps and load tests."""

import warnings

import numpy as np
import polars as pl
import pytest
from logs import dates, fewest_servers, poisson

import kronmap as km


@pytest.fixture
def log(rng, tmp_path):
    """Two requests a second of 1.5 s, with a column in ms and in ns that does not say so."""
    arrivals, work = poisson(rng, 900, 0.5), rng.exponential(1.5, 900)
    frame = pl.DataFrame(
        {"time": dates(arrivals), "service": 1000 * work, "fine": 1e9 * work, "same": 0.4}
    )
    frame.with_columns(kind=pl.Series(["a", "b,c", "d"] * 300)).write_csv(tmp_path / "t.csv")
    return fewest_servers(arrivals[1:], work[1:], 0.2), work[1:].mean() / np.diff(arrivals).mean()


@pytest.mark.slow
def test_a_plan_takes_units_and_times(command, log):
    plan = command("plan t.csv --work service --unit service=ms --target wait:p95=200ms --json")
    assert (plan["replayed"], plan["target"]["target"], plan["unit"]) == (log[0], 0.2, "s")
    assert plan["preface"] == []


@pytest.mark.slow
def test_an_assumed_unit_comes_before_the_answer(command, log, tmp_path):
    lines = command("plan t.csv --work same --target p95=2s --report r.html").split("\n\n")
    first = " ".join(lines[0].split())
    assert "'same' is unknown, so it was taken to be seconds" in first
    assert "400 milliseconds" in first
    assert lines[1].startswith("Plan 2 servers")
    page = (tmp_path / "r.html").read_text()
    assert page.index("taken to be seconds") < page.index("Plan 2 servers")
    assert command("queue t.csv --work same").startswith("The unit of 'same' is unknown")


@pytest.mark.parametrize("line", ["plan t.csv --target p95=2", "queue t.csv"])
def test_an_absurd_load_of_an_unknown_unit_is_refused(command, log, line):
    assert "--unit fine=ms" in command(f"{line} --work fine", 2)


def test_a_weight_or_a_utilization_needs_no_unit(command, log):
    row = command("queue t.csv --work fine=1e-9 --servers 6 --json")["rows"][0]
    assert row["utilization"] == pytest.approx(log[1] / 6)
    assert command("queue t.csv --work fine --utilization 0.5 --json")["preface"] == []


def test_laws_take_times_and_an_old_model_takes_a_unit(command, log):
    km.save(km.MDMAP([[[-0.002]]], np.ones((1, 1)), names=["gap"]), "m.json")
    line = "queue m.json --service exponential:0.25s --json"
    assert "--unit gap=s" in command(line, 2)
    assert command(f"{line} --unit gap=ms")["rows"][0]["wait"]["mean"] == pytest.approx(
        250, rel=1e-3
    )
    by_text, by_number = (
        command(f"queue t.csv --work same --patience {patience} --json")["rows"][0]["abandoned"]
        for patience in ("1500ms", "1.5")
    )
    assert by_text == by_number > 0


def test_where_and_the_other_options_of_a_log(command, log):
    def rows(options):
        return command(f"inspect t.csv --json {options}")["rows"] + 1

    assert [rows("--where kind=a"), rows("--where kind=a,d"), rows("""--where 'kind="b,c"'""")] == [
        300,
        600,
        300,
    ]
    assert rows("--case kind") == 3
    found = command("inspect t.csv --json --resolution 1min --unit service=ms,fine=ns --zone UTC")
    assert (found["resolution"], found["units"]) == (
        60,
        {"gap": "s", "service": "ms", "fine": "ns"},
    )


def test_a_sample_lasts_as_long_as_it_should(command, rng):
    stamps = 1_772_438_400_000 + np.cumsum(rng.integers(1, 36, 2000))
    pl.DataFrame({"time": stamps}).write_csv("ms.csv")
    command("fit ms.csv --regimes 1 -o m.json")
    command("sample m.json --duration 2m --start 2026-06-01T09:00 --seed 1 -o drawn.csv")
    drawn = pl.read_csv("drawn.csv", try_parse_dates=True)
    assert drawn.height == pytest.approx(120_000 / 18, rel=0.03)
    assert str(drawn["time"][-1]).startswith("2026-06-01 09:01:59")


@pytest.mark.slow
def test_a_plan_in_python_is_that_of_the_command(command, log):
    shown = command("plan t.csv --work service --unit service=ms --target wait:p95=200ms --json")
    trace = km.read_trace("t.csv", units={"service": "ms"})
    with warnings.catch_warnings(action="ignore"):
        plan = km.plan(trace, work=trace.names.index("service"), target="wait:p95=200ms")
    assert (plan.servers, list(plan.range)) == (shown["servers"], shown["range"])
    assert (plan.replayed, plan.schedule) == (log[0], None)
    assert plan.to_dict().keys() == shown.keys()


def test_options_in_a_file_act_as_typed_and_the_command_line_overrules_them(command, log, tmp_path):
    (tmp_path / "q.toml").write_text(
        'work = "service"\nunit = {service = "ms"}\nservers = [4, 6]\narrival_scale = 0.5\n'
        'where = {kind = ["a", "d"]}\ncapacity = 7\nno-sort = true\n'
    )
    typed = "--work service --unit service=ms --servers 4 6 --arrival-scale 0.5 --where kind=a,d"
    configured = command("queue t.csv --config q.toml --capacity 6 --json")
    assert configured == command(f"queue t.csv {typed} --capacity 6 --json")


@pytest.mark.parametrize(("text", "message"), [
    ("capcity = 3", "q.toml: queue has no option 'capcity'. Did you mean 'capacity'?"),
    ("preemptive = 1", "q.toml: preemptive takes true or false"),
    ("capacity = 2.5", "'--capacity'"),
    ("work =", "q.toml is no TOML file"),
])  # fmt: skip
def test_a_faulty_file_of_options_is_refused(command, tmp_path, text, message):
    (tmp_path / "q.toml").write_text(text)
    assert message in command("queue t.csv --config q.toml", 2)

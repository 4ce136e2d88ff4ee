import os
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT, python

import kronmap as km

SPEC = """R0 = [[1, 0.6], [0.6, 1]]
[columns.gap]
distribution = "expon"
mean = 2
[columns.work]
distribution = "lognorm"
s = 0.5
"""


@pytest.fixture
def run(command, example_fit):
    km.write_trace(example_fit[0], "t.csv")
    km.save(example_fit[1], "m.json")
    return command


def test_fit_show_and_sample_agree(run):
    fit = run(
        "fit t.csv --columns gap,bytes --regimes 4 --until 2026-01-05T09:01 -o new.json --json"
    )
    assert fit["names"] == ["gap", "bytes"]
    assert fit["rows"] < 4000
    run("sample new.json -n 3e5 -o s.csv --seed 1")
    shown, drawn = run("show new.json --json"), km.read_trace("s.csv")
    assert drawn.mean() == pytest.approx(shown["mean"], rel=0.03)
    assert drawn.correlation(1) == pytest.approx(np.array(shown["R1"]), abs=0.02)
    assert run("check new.json s.csv --json")["mean"]["trace"] == pytest.approx(drawn.mean())
    assert "R1" in run("show new.json")


@pytest.mark.slow
def test_queue_tables_and_targets(run):
    rows = run("queue t.csv --work service=2,bytes=1e-6 --servers 1 2 --arrival-scale 1,4 --json")[
        "rows"
    ]
    assert [(row["servers"], row["utilization"] < 1) for row in rows] == [
        (1, False),
        (1, False),
        (2, True),
        (2, False),
    ]
    assert rows[1]["wait"]["mean"] > rows[0]["wait"]["mean"] > rows[2]["wait"]["mean"]
    assert not run("queue m.json --work service=20 --json")["rows"][0]["stable"]
    assert rows[2]["wait"]["mean"] > rows[2]["independent"]["wait"]["mean"]
    assert "projected" in run("queue m.json --service constant:0.01")
    assert (
        run("queue t.csv --work service --target wait:p99=0.01 --json")["rows"][0]["achieved"]
        <= 0.01
    )


@pytest.mark.slow
def test_queues_with_rules(run, rng):
    trace = km.read_trace("t.csv")
    tiers = np.where(rng.random(len(trace)) < 0.2, "gold", "free")
    km.write_trace(trace.assign(tier=tiers), "tiers.csv")
    options = {
        "work": "service",
        "priority": ["gold"],
        "patience": 0.05,
        "capacity": 6,
        "copies": 2,
    }
    wanted = km.workload_queue(km.read_trace("tiers.csv", kinds={"tier": "category"}), **options)
    line = "queue tiers.csv --work service --by tier --priority gold"
    (row,) = run(f"{line} --patience 0.05 --capacity 6 --copies 2 --json")["rows"]
    assert (row["loss"], row["abandoned"]) == (wanted.loss, wanted.abandoned)
    assert row["classes"]["gold"]["abandoned"] < row["classes"]["free"]["abandoned"]

    (row,) = run(f"{line} --target wait:p99=0.1 --json")["rows"]
    assert row["value_by_class"]["gold"] < row["value_by_class"]["free"]
    (row,) = run(
        "queue m.json --work service --target abandoned=2% --patience exponential:0.1"
        " --trace t.csv --json"
    )["rows"]
    assert row["range"][0] <= row["replayed"] <= row["range"][1]
    assert "abandoned" in run(
        "queue t.csv --work service --schedule 1,2 --every 10s --patience 0.1"
    )


def test_a_window_on_the_command_line_inherits_its_backlog(run):
    trace = km.read_trace("t.csv")
    waits = km.workload_queue(trace, work="service").wait.values
    first = int(waits.argmax())
    (row,) = run(f"queue t.csv --work service --from {trace.times[first]} --json")["rows"]
    assert row["wait"]["mean"] == pytest.approx(waits[first:].mean())


@pytest.mark.slow
def test_a_cycle_is_fitted_sampled_and_backtested(run):
    truth = km.MDMAP([[[-1 / 200]]], np.ones((1, 1)), names=["gap"], clock=km.Clock(86400, [1, 3]))
    week = truth.generate(duration="8d", start="2024-03-04", rng=0)
    km.write_trace(week, "week.csv")

    run("fit week.csv --regimes 2 -o timed.json")
    run("sample timed.json --duration 8h --start 2024-06-03T14:00 -o s.csv --seed 1")
    assert len(km.read_trace("s.csv")) == pytest.approx(1.5 * 8 * 3600 / 200, rel=0.25)
    run("fit week.csv --regimes 2 --cycle none -o flat.json")
    assert km.load("flat.json").clock is None

    window = run("fit week.csv --regimes 2 --hours 13-23 --days mon-fri --json")
    assert window["rows"] == len(week.during(hours=(13, 23), days="mon-fri"))

    judged = run("backtest week.csv --seed 1 --json")
    assert judged["factors"]["model"] < 1.3
    assert judged["wrong_hour"] < 0.1


def test_counts_are_fitted_as_arrivals(run, rng, tmp_path):
    lines = [f"{60 * minute},{count}" for minute, count in enumerate(rng.poisson(600, 200))]
    (tmp_path / "c.csv").write_text("\n".join(["time,requests", *lines]))
    assert "shorter than the interval" in run("fit c.csv --counts requests -o c.json")
    assert km.load("c.json").mean() == pytest.approx([0.1], rel=0.01)
    assert "hits" in run("fit c.csv --counts hits", status=2)


@pytest.mark.slow
def test_build_export_and_bench(run, tmp_path):
    (tmp_path / "s.toml").write_text(SPEC)
    assert run("build s.toml -o b.json --json")["targets_met"]
    assert km.load("b.json").mean() == pytest.approx([2, np.exp(0.125)])
    run("export b.json -o b.mat")
    assert run("show b.mat --json")["rate"] == pytest.approx(0.5)
    assert run("bench 3x4^3 --json")["rows"][0]["ratio"] > 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit nowhere.csv", "nowhere.csv"),
        ("fit t.csv --columns byte", "Did you mean"),
        ("fit t.csv --kind bytes", "COL=KIND"),
        ("fit t.csv -o no/m.json", "folder"),
        ("fit t.csv -o t.csv", "is the input"),
        ("fit t.csv --limit columns=2", "limit"),
        ("show t.csv", "no model file"),
        ("sample m.json", "-n"),
        ("sample m.json -n 1e15", "MiB"),
        ("queue m.json --work nope", "nope"),
        ("queue t.csv --work service --tenant m.json", "must be models"),
        ("plan t.csv --work service", "--target"),
        ("plan t.csv --work service --target p99=0.001", "work alone"),
        ("queue m.json --work service --target p99", "p99=5"),
        ("build t.csv", "t.csv"),
        ("export m.json -o x.txt", ".mat"),
    ],
)
def test_bad_input_gets_one_line(run, line, words):
    assert words in run(line, 2).splitlines()[-1]


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(28, "No space left on device"), 1), (KeyboardInterrupt(), 130)]
)
def test_an_old_file_survives_a_failed_write(run, tmp_path, monkeypatch, fault, status):
    def fail(_):
        raise fault

    before = (tmp_path / "t.csv").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    run("sample m.json -n 10 -o t.csv", status)
    assert (tmp_path / "t.csv").read_bytes() == before
    assert sorted(os.listdir()) == ["m.json", "t.csv"]


@pytest.mark.slow
def test_pipes(run, tmp_path):
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "kernels")])}
    command = [sys.executable, "-m", "kronmap.cli", "sample", "m.json", "-n", "1e6", "--seed", "1"]
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        assert process.stdout.readline() == b"gap,bytes,service\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert (
        "replayed"
        in python(
            "-m",
            "kronmap.cli",
            "queue",
            "-",
            "--work",
            "service",
            input=(tmp_path / "t.csv").read_text(),
        ).stdout
    )


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "kronmap.cli", "--help")
    assert "fit" in done.stdout
    assert not [name for name in ("numba", "scipy", "numpy", "polars") if name in done.stderr]


def test_solve_prints_the_properties_of_a_prism_model(run, tmp_path):
    queue = "n : [0..N]; [] n<N -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1);"
    (tmp_path / "q.prism").write_text(f"ctmc const int N;\nmodule q {queue} endmodule")
    (tmp_path / "q.props").write_text('"empty": S=? [ n=0 ]\n"rare": S<0.2 [ n=N ]')
    found = run("solve q.prism --const N=2 --property S=?[n=1] --properties q.props --json")
    assert found["states"] == 3
    assert found["results"] == pytest.approx({"S=?[n=1]": 2 / 7, "empty": 4 / 7, "rare": True})
    assert "rare: true" in run("solve q.prism --const N=2 --properties q.props")
    assert "N is undefined" in run("solve q.prism", status=2)

"""A model beside the days that it was fitted to; plans with five seeds; and the time of a plan."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from measuring import DATA, table, timed

import kronmap as km
from kronmap.traces.statistics.questions import typical_factor
from kronmap.traces.trace import picked
from suites.quality import AZURE, WORK
from suites.weeks import LOGS, SHARE

DAYS = 28
SAMPLES = 9
SEEDS = 5
SEEDED = {
    AZURE: (WORK[AZURE], "wait:p99=2"),
    "nasa-ipsc.swf.gz": ("run_time", "wait:p95=60"),
    "bike-trips.csv.gz": ("Trip Duration", "wait:p95=60"),
    "green-taxi.parquet": ("duration", "wait:p95=100"),
}


def own_need(name, work):
    """Fit four weeks from the middle of a log, and draw those dates again."""
    trace = picked(km.read_trace(DATA / name), ["gap", work])
    half = np.timedelta64(DAYS // 2, "D")
    middle = (trace.times[0] + (trace.times[-1] - trace.times[0]) / 2).astype("M8[D]")
    days = (
        trace.between(middle - half, middle + half)[:] if trace.times.dtype.kind == "M" else trace
    )
    mean_work = km.workload_queue(days, work=work, servers=10**6).sojourn.mean()

    def need(rows):
        return km.size_queue(
            rows, work=work, target=0.1 * mean_work, metric="wait", quantile=SHARE
        ).servers

    model = km.fit(days, work=work).model
    drawn = (
        model.generate(duration=days["gap"].sum(), start=days.times[0], rng=k)
        for k in range(SAMPLES)
    )
    return [name, need(days), int(np.median([need(rows) for rows in drawn]))]


def own_needs():
    rows = [own_need(name, work) for name, (counts, work) in LOGS.items() if counts is None]
    factor = typical_factor(np.array([model / log for _, log, model in rows]))
    return (
        table(["log", "its need", "the model's"], rows)
        + f"\nThe typical factor off is {factor:.2f}.\n"
    )


def seeded(name, work, target):
    trace = km.read_trace(DATA / name)
    plans = [km.plan(trace, work=work, target=target, rng=seed) for seed in range(SEEDS)]
    figures = np.array([(plan.servers, *plan.range) for plan in plans]).T
    return [
        name,
        target,
        *(" to ".join(dict.fromkeys([f"{min(x)}", f"{max(x)}"])) for x in figures),
    ]


def seconds(*arguments):
    command = [sys.executable, "-m", "kronmap.cli", "plan", *arguments]
    return min(
        timed(lambda: subprocess.run(command, check=True, capture_output=True))[1] for _ in "12"
    )


def times():
    rows = [["`--example`", seconds("--example")]]
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        options = log, "--work", "service", "--target", "wait:p95=20"
        rows.append(
            ["`--example --report`", seconds("--example", "--report", log.with_suffix(".html"))]
        )
        for count in (10**5, 10**6):
            km.example_trace(count, days=21).to_polars().drop("gap").write_csv(log)
            rows.append([f"{count:,} rows in three weeks", seconds(*options)])
    return table(["`kronmap plan`, once compiled", "seconds"], rows)


def run():
    warnings.simplefilter("ignore")
    header = ["log", "target", "servers", "low end of the range", "high end"]
    seeds = table(header, [seeded(name, *case) for name, case in SEEDED.items()])
    return "\n".join(
        [
            "## The model and its own days\n",
            own_needs(),
            "## Five seeds\n",
            seeds,
            "## Time\n",
            times(),
        ]
    )

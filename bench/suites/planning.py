"""The ranges of `size_queue` beside a replay, and schedules beside Erlang C."""

import warnings

import numpy as np
from measuring import DATA, table

import kronmap as km
from kronmap.planning.erlang import erlang_servers
from kronmap.queues.problem import workload_problem
from kronmap.queues.solvers.simulation.offered import offered
from kronmap.queues.sources.workload import make_workload
from suites.quality import AZURE, WORK

STAFFED = ("bank-calls.txt.gz", "green-taxi.parquet", "genai-requests.csv.gz")
WITHIN = 20
SHARE = 0.8
LEVELS = 1 - np.geomspace(0.5, 1e-9, 240)  # That Erlang C is tuned over.
SEEDS = 4


def ranges():
    trace = km.read_trace(DATA / AZURE)
    options = {"work": WORK[AZURE], "target": 2, "metric": "wait"}
    rows = []
    for seed in range(SEEDS):
        fit = km.fit(trace, work=WORK[AZURE], rng=seed)
        sizing = km.size_queue(fit, trace=trace, **options)
        low, high = sizing.range
        grown = [
            km.size_queue(fit, **options, **{how: 3}).value for how in ("copies", "arrival_scale")
        ]
        rows.append(
            [
                seed,
                sizing.value,
                sizing.error,
                f"{low} to {high}",
                high / low,
                sizing.replayed,
                *grown,
            ]
        )
    header = ["seed of the fit", "servers", "error", "range", "ratio", "replay"]
    return table([*header, "3 copies", "3 times as fast"], rows)


def staffed(name):
    trace = km.read_trace(DATA / name)
    cut = trace.times[0].astype("datetime64[D]") + np.timedelta64(14, "D")
    earlier = trace.between(None, cut)
    later = trace.between(cut)[:]
    work = WORK[name]

    def answered(schedule):
        try:
            return km.workload_queue(later, work=work, servers=schedule).wait.cdf(WITHIN)
        except km.UnstableQueueError:
            return 0.0

    ours = km.staff(km.fit(earlier, work=work), work=work, target=WITHIN, quantile=SHARE)
    workload = make_workload(earlier, work)
    seen = offered(workload_problem(workload, servers=km.Schedule(0 * ours.servers + 10**4)))
    row = [name, f"{ours.server_hours():,.0f}, {answered(ours):.1%}"]
    for loads in (seen.rates * workload.mean_work, seen.loads):

        def erlang(level, loads=loads):
            return km.Schedule(erlang_servers(seen.rates, loads, WITHIN, level))

        matching = next((s for s in map(erlang, LEVELS) if answered(s) >= answered(ours)), None)
        row.append(f"{erlang(SHARE).server_hours():,.0f}, {answered(erlang(SHARE)):.1%}")
        row.append(matching and f"{matching.server_hours():,.0f}")
    return row


def run():
    header = ["trace", "`staff`", "Erlang C", "for the same result"]
    header += ["Erlang C, with each hour's work", "for the same result"]
    with warnings.catch_warnings(action="ignore"):
        return ranges() + "\n" + table(header, [staffed(name) for name in STAFFED])

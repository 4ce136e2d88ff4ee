"""Time-bounded properties beside Storm, from the file to the number, and a stiff year."""

import numpy as np
from cases import stiff_units
from measuring import alone, table, timed
from scipy.stats import gmean

from suites.prism import by_storm, ours

CASES = [
    ("cluster", "N=16,T=2000,t=20", "qos1"),
    ("cluster", "N=16,T=2000,t=20", "repairs"),
    ("cluster", "N=64,T=2000,t=20", "qos2"),
    ("cluster", "N=128,T=2000,t=20", "operational"),
    ("embedded", "MAX_COUNT=16,T=12", "failure_T"),
    ("embedded", "MAX_COUNT=128,T=12", "up_T"),
    ("tandem", "c=127,T=1000,t=0.2", "network"),
    ("tandem", "c=255,T=1000,t=0.2", "first_queue"),
    ("tandem", "c=511,T=1000,t=0.2", "customers_T"),
    ("polling.15", "T=16", "station1_polled"),
    ("polling.15", "T=16", "waiting"),
    ("kanban", "t=4", 'R{"throughput"}=? [ C<=100 ]'),
    ("fms", "n=5", 'R{"productivity"}=? [ C<=100 ]'),
]
YEAR = 8760


def warmed(solve, *case):
    """Solve a smaller case first, so that neither program is timed while it loads its code."""
    for other in ("kanban", "t=4", "P=? [ F<=1 z4=1 ]"), ("cluster", "N=8,T=2000", "qos1"):
        solve(*(other if solve is ours else ("cluster", "N=8,T=2000", "qos1")))
    return solve(*case)


def beside_storm(name, constants, key):
    value, seconds, states, _ = alone(warmed, ours, name, constants, key, threads=1)
    theirs, spent, _ = alone(warmed, by_storm, name, constants, key, threads=1)
    label = f"{name}, {constants.split(',')[0]}: {key if key.isidentifier() else 'C<=100'}"
    return [label, f"{states:,}", f"{value:.7g}", f"{theirs:.7g}", seconds, spent / seconds]


def stiff_year():
    def seconds(count, t):
        return timed(lambda: stiff_units(count).reward({0: [1, 0, 0]}, t))[1]

    seconds(9, None), seconds(9, YEAR)
    return tuple(np.median([[seconds(9, None), seconds(9, YEAR)] for _ in range(3)], axis=0))


def run():
    rows = [beside_storm(*case) for case in CASES]
    rows.append(["geometric mean", *[None] * 4, gmean([row[-1] for row in rows])])
    long_run, year, _ = alone(stiff_year, threads=1)
    header = ["property", "states", "kronmap", "Storm", "seconds", "times Storm"]
    return (
        f"{table(header, rows)}\nNine stiff units of three states take {year:.2g} s at one year,"
        f" {year / long_run:.1f} times their long run.\n"
    )

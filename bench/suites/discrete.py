"""Discrete time: PRISM's chains beside Storm, and distributions and QBDs beside BuTools."""

import json
import tempfile
from pathlib import Path

import numpy as np
from cases import random_dmap
from measuring import alone, table, timed
from scipy.stats import gmean

import kronmap as km
from suites.prism import MODELS, beside_storm, ours, text_of

CASES = [
    ("brp", "N=4096,MAX=20", "p1", "TOPOLOGICAL"),
    ("crowds", "TotalRuns=5,CrowdSize=20", "positive", "TOPOLOGICAL"),
    ("nand", "N=40,K=4", "reliable", "TOPOLOGICAL"),
]
HEADER = ["model", "states", "seconds", "times Storm", "peak MB", "of Storm's", "apart by"]


def herman(count):
    """Return the most steps that are expected until one token is left, and the seconds."""
    step = f"[s] x0=x{count - 1} -> 0.5 : (x0'=0) + 0.5 : (x0'=1);"
    step += f" [s] x0!=x{count - 1} -> (x0'=x{count - 1});"
    copies = (
        f"module p{k} = p0 [x0=x{k}, x{count - 1}=x{k - 1}] endmodule" for k in range(1, count)
    )
    tokens = "+".join(f"(x{k}=x{(k + 1) % count} ? 1 : 0)" for k in range(count))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ring.pm"
        path.write_text(
            f"dtmc module p0 x0 : [0..1]; {step} endmodule {' '.join(copies)}"
            " init true endinit rewards true : 1; endrewards"
        )
        return timed(lambda: km.read_prism(path).check(f"R=? [ F {tokens} = 1 ]")[1])


def published():
    lines = (MODELS / "reference-dtmc.jsonl").read_text().splitlines()
    errors = []
    for case in map(json.loads, lines):
        model = km.read_prism(MODELS / case["file"], case["constants"])
        for key, value in case["results"].items():
            errors.append(abs(model.check(text_of(case["file"], key)) / value - 1))
    return len(errors), max(errors)


def beside_butools(order):
    from line_solver.lib.thirdparty.butools import dmap, dph, mam

    process = random_dmap(np.random.default_rng(order), order)
    D0, D1, alpha = process.D0, process.D1, process.marginal().alpha
    steps, levels = np.arange(200), (0.6 * (D0 + D1), 0.4 * D0, 0.4 * D1)
    M = np.matrix
    jobs = {
        "five moments": (
            lambda: km.DPH(alpha, D0).moment(range(1, 6)),
            lambda: dph.MomentsFromDPH(M(alpha), M(D0), 5),
        ),
        "200 probabilities": (
            lambda: km.DPH(alpha, D0).pmf(steps),
            lambda: dph.PmfFromDPH(M(alpha), M(D0), steps),
        ),
        "20 correlations": (
            lambda: km.DMAP(D0, D1).acf(range(1, 21)),
            lambda: dmap.LagCorrelationsFromDMAP(M(D0), M(D1), 20),
        ),
        "a QBD's first level": (
            lambda: km.QBD(*levels, discrete=True).level(0),
            lambda: mam.QBDSolve(*map(M, levels), M(levels[0] + levels[1]))[0],
        ),
    }
    rows = []
    for label, pair in jobs.items():
        seconds, spent = np.min([[timed(job)[1] for job in pair] for _ in range(7)], axis=0)
        apart = np.abs(np.ravel(pair[0]()) - np.ravel(pair[1]())) / np.maximum(np.abs(pair[0]()), 1)
        rows.append([label, order, 1000 * seconds, spent / seconds, f"{apart.max():.0e}"])
    return (rows,)


def run():
    for case in CASES:  # Compiles the kernels.
        ours(*case[:3])
    herman(13)
    rows = [beside_storm(*case) for case in CASES]
    speed, memory = (gmean([row[k] for row in rows]) for k in (3, 5))
    rows.append(["geometric mean", None, None, speed, None, memory, None])
    rows.append(beside_storm("herman.15", "", "steps", "TOPOLOGICAL"))
    steps, seconds, peak = alone(herman, 21, threads=1)
    count, worst, _ = alone(published, threads=1)
    small = [row for order in (10, 200) for row in alone(beside_butools, order, threads=1)[0]]
    return (
        f"{table(HEADER, rows)}\nHerman's ring of 21 takes {seconds:.0f} s and {peak:,.0f} MB,"
        f" and is {abs(steps / (4 * 21**2 / 27) - 1):.0e} from the closed form. The benchmark set's"
        f" {count} values are within {worst:.0e} of ours.\n\n"
        + table(["job", "order", "ms", "times BuTools", "apart by"], small)
    )

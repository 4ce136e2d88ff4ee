"""Hard models with known answers: kronmap on 10,000, and SciPy and Storm on the first chains."""

import os
import signal
import sys
import tempfile
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from multiprocessing import get_context

import numpy as np
import scipy.sparse as sp
from hard.chains import STATIONARY, RareTarget
from hard.trials import KINDS, drawn, trial
from measuring import table
from scipy.sparse.linalg import spsolve

import kronmap as km

CASES = 10_000
FIRST_SEED = 1_000_000
MOST_STATES = 5_000
LARGE_CASES = 76  # These are drawn with up to 100,000 states instead.
SHARED_CASES = 15  # Of each family of chains, that the peers get too.
PEER_SECONDS = 1
RIGHT = 1e-3


def verdict(kinds, seed):
    is_large = kinds == KINDS and seed - FIRST_SEED < LARGE_CASES
    found = trial(seed, 100_000 if is_large else MOST_STATES, kinds)
    if found.outcome == "answered" and not found.excess <= 10:
        print(seed, found, flush=True)
    return found


def question(family, seed):
    """Return a generator, a mask of states, the start if the mask is a target, and the answer."""
    _, _, rng, states = drawn(seed, MOST_STATES)
    if family in STATIONARY:
        case = STATIONARY[family](rng, states)
        reached = np.flatnonzero(case.vector)
        sizes = [part.order for part in case.model.components]
        mask = case.asked[np.unravel_index(reached, sizes)[case.place]]
        Q = case.model.generator.to_sparse()[reached][:, reached]
        return Q, mask, None, case.vector[reached] @ mask
    case = RareTarget(rng, states)
    ((place, state),) = case.target.items()
    mask = case.model.states()[:, place] == state
    start = int(case.model.initial().argmax())
    return case.model.generator.to_sparse(), mask, start, case.mean_and_deviation()[0]


def by_kronmap(Q, mask, start):
    if start is None:
        return km.stationary(Q) @ mask
    chain = km.Component(np.arange(len(mask)) == start, {}, Q)
    return km.compose([chain]).time_to({0: np.flatnonzero(mask)}).mean()


def by_scipy(Q, mask, start):
    """Sparse LU, with the first state's probability fixed."""
    if start is None:
        x = np.append(1, spsolve(sp.csc_array(Q[1:, 1:].T), -Q[[0], 1:].toarray()[0]))
        return x @ mask / x.sum()
    times = spsolve(sp.csc_array(-Q[~mask][:, ~mask]), np.ones(np.sum(~mask)))
    return times[np.sum(~mask[:start])]


def storm_text(Q, mask, start):
    """Write a chain in Storm's direct encoding."""
    moves = sp.csr_array(Q - sp.diags_array(Q.diagonal())).sorted_indices()
    lines = ["@type: CTMC", "@parameters", "", "@reward_models", ""]
    lines += ["@nr_states", f"{len(mask)}", "@nr_choices", f"{len(mask)}", "@model"]
    for i, (first, end) in enumerate(pairwise(moves.indptr)):
        rates = moves.data[first:end].tolist()
        labels = " init" * (i == start) + " asked" * int(mask[i])
        lines += [f"state {i} !{sum(rates)!r}{labels}", "\taction 0"]
        targets = zip(moves.indices[first:end], rates, strict=True)
        lines += [f"\t\t{j} : {rate!r}" for j, rate in targets]
    return "\n".join(lines) + "\n"


def by_storm(Q, mask, start):
    import stormpy

    signal.alarm(0)  # Writing and reading the file is no part of solving.
    with tempfile.NamedTemporaryFile("w", suffix=".drn") as file:
        file.write(storm_text(Q, mask, start or 0))
        file.flush()
        model = stormpy.build_model_from_drn(file.name)
    signal.alarm(PEER_SECONDS)
    (formula,) = stormpy.parse_properties('LRA=? ["asked"]' if start is None else 'T=? [F "asked"]')
    return stormpy.model_checking(model, formula).get_value(start or 0)


def judged(solver, family, seed):
    *arguments, exact = question(family, seed)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)  # Storm logs there.
    signal.alarm(PEER_SECONDS)  # Ends the process.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = solver(*arguments)
        except Exception as error:
            print(solver.__name__, family, seed, error, file=sys.stderr)
            return "none"
        finally:
            signal.alarm(0)
    if abs(found / exact - 1) < RIGHT:
        return "right"
    return "none" if caught else "wrong"


def tally(solver, family):
    outcomes = Counter()
    for seed in range(SHARED_CASES):
        with ProcessPoolExecutor(1, get_context("fork")) as pool:
            try:
                outcomes[pool.submit(judged, solver, family, seed).result()] += 1
            except BrokenExecutor:
                outcomes["none"] += 1
    return " / ".join(str(outcomes[name]) for name in ("right", "wrong", "none"))


def row(name, verdicts):
    outcomes = Counter(verdict.outcome for verdict in verdicts)
    excesses = [verdict.excess for verdict in verdicts if verdict.outcome == "answered"]
    wrong = sum(not excess <= 10 for excess in excesses)
    shares = f"{outcomes['answered'] / len(verdicts):.1%}"
    return (
        name,
        len(verdicts),
        shares,
        outcomes["warned"],
        outcomes["refused"],
        wrong,
        float(max(excesses)),
    )


def own_table(kinds=KINDS, cases=CASES):
    before = dict(os.environ)
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        seeds = range(FIRST_SEED, FIRST_SEED + cases)
        verdicts = list(pool.map(partial(verdict, kinds), seeds, chunksize=5))
    os.environ.clear()
    os.environ.update(before)
    families = dict.fromkeys(family for family, _ in kinds)
    rows = [row(name, [v for v in verdicts if v.family == name]) for name in families]
    header = [
        "models",
        "cases",
        "no warning",
        "warned",
        "refused",
        "wrong in silence",
        "largest true over stated error",
    ]
    return table(header, [*rows, row("**all**", verdicts)])


def peer_table():
    import stormpy  # noqa: F401  Loaded once, for all the forks.

    families = [*STATIONARY, "rare target"]
    for family in families:
        by_kronmap(*question(family, SHARED_CASES)[:3])  # Loads the compiled code.
    solvers = by_kronmap, by_scipy, by_storm
    rows = [[family, *(tally(solver, family) for solver in solvers)] for family in families]
    return table(["right / wrong in silence / no answer", "kronmap", "SciPy", "Storm"], rows)


def run():
    return f"{own_table()}\n{peer_table()}"

"""PRISM's benchmark models beside Storm, from the file to the number, on one thread."""

import json
import re
import signal
import subprocess
import sys
from functools import partial

import numpy as np
from cases import tandem
from measuring import DATA, alone, table, timed

import kronmap as km

MODELS = DATA.parent / "prism"
STORM_SECONDS = 400
# Of each model, the size nearest to 10^6 states, and the quickest of Storm's solvers for it. Those
# tried were GMMXX, EIGEN, GAUSS_SEIDEL, SOR, POWER and its default, which is sound.
CASES = [
    ("kanban", "t=4", "throughput", "GMMXX"),
    ("fms", "n=7", "productivity", "GMMXX"),
    ("cluster", "N=128,T=2000,t=20", "premium_steady", "GAUSS_SEIDEL"),
    ("tandem", "c=511,T=1000,t=0.2", "customers", "GMMXX"),
    ("polling.15", "T=16", "s1", "GMMXX"),
]
KANBAN_5 = "kanban", "t=5", "throughput", "GMMXX"
SMALL = [
    ("kanban", "t=2", "throughput"),
    ("fms", "n=3", "productivity"),
    ("embedded", "MAX_COUNT=8", "up_time"),
]


def text_of(name, key):
    if not key.isidentifier():
        return key
    lines = (MODELS / f"{name.split('.')[0]}.props").read_text().splitlines()
    return next(line for line in lines if line.startswith(f'"{key}"')).split(":", 1)[1]


def ours(name, constants, key):
    given = {k: json.loads(v) for k, v in re.findall(r"(\w+)=([^,]+)", constants)}

    def solve():
        model = km.read_prism(MODELS / f"{name}.prism", given)
        return model.check(text_of(name, key)), model

    (value, model), seconds = timed(solve)
    return value, seconds, model.order


def by_storm(name, constants, key, setting="GMMXX"):
    import stormpy
    import stormpy.developer

    signal.alarm(STORM_SECONDS)  # Ends the process.
    environment = stormpy.Environment()
    solver = environment.solver()
    kinds = stormpy.developer.EquationSolverType
    if hasattr(kinds, setting):
        solver.set_linear_equation_solver_type(getattr(kinds, setting))
    else:
        solver.set_linear_equation_solver_type(kinds.NATIVE)
        solver.native().method = getattr(
            stormpy.developer.NativeLinearEquationSolverMethod, setting
        )

    def solve():
        program = stormpy.parse_prism_program(
            str(MODELS / f"{name}.prism"), prism_compatibility=True
        )
        given = re.findall("[^,]+", constants)
        own = [item for item in given if program.has_constant(item.split("=")[0])]
        text = text_of(name, key)
        for constant, value in (item.split("=") for item in set(given) - set(own)):
            text = re.sub(rf"\b{constant}\b", value, text)
        program, _ = stormpy.instantiate_constants(program, ",".join(own))
        formulas = stormpy.parse_properties(text, program)
        chain = stormpy.build_model(program, formulas)
        found = stormpy.model_checking(
            chain, formulas[0], only_initial_states=True, environment=environment
        )
        return max(map(found.get_value, chain.initial_states))

    return timed(solve)


def beside_storm(name, constants, key, setting):
    value, seconds, states, peak = alone(ours, name, constants, key, threads=1)
    theirs, spent, their_peak = alone(by_storm, name, constants, key, setting, threads=1)
    difference = f"{abs(theirs / value - 1):.0e}"
    label = f"{name}, {constants.split(',')[0]}".removesuffix(", ")
    return [label, f"{states:,}", seconds, spent / seconds, peak, peak / their_peak, difference]


def whole_command(name, constants, key):
    program = [sys.executable, "-c", "from kronmap.cli import main; main()", "solve"]
    arguments = [MODELS / f"{name}.prism", "--const", constants, "--property", text_of(name, key)]
    runs = [
        timed(lambda: subprocess.run([*program, *arguments], check=True, capture_output=True))[1]
        for _ in range(4)
    ]
    return [f"`kronmap solve`, {name}, {constants}", np.median(runs[1:]), None, None]


def ring(is_closed):
    """Ten stations with 12 jobs, or an open line with about as many states."""
    rates = np.linspace(1, 2, 10)
    services = {k: km.PH.exponential(rate) for k, rate in enumerate(rates)}
    routing = {k: {(k + 1) % 10: 1} for k in services}
    km.closed_network(services, routing, 9)
    tandem(5).throughput("t1")
    if not is_closed:
        return timed(lambda: tandem(6, 8).throughput("t1"))[1], None
    found, seconds = timed(lambda: km.closed_network(services, routing, 12))
    lengths = np.zeros(10)
    for jobs in range(1, 13):  # Mean-value analysis.
        sojourns = (1 + lengths) / rates
        lengths = jobs * sojourns / sojourns.sum()
    error = max(abs(found[k].population.mean() / lengths[k] - 1) for k in found)
    return seconds, f"{error:.0e}"


def published():
    """Return how many counts and values there are, how many counts differ, and the worst error."""
    cases = [json.loads(line) for line in (MODELS / "reference.jsonl").read_text().splitlines()]
    wrong = 0
    errors = []
    for case in cases:
        model = km.read_prism(MODELS / case["file"], case["constants"])
        wrong += model.order != case["states"]
        for key, value in case["results"].items():
            found, seconds = timed(partial(model.check, text_of(case["file"], key)))
            errors.append(abs(found / value - 1))
            print(case["file"], case["constants"], key, errors[-1], seconds, file=sys.stderr)
    return len(cases), len(errors), wrong, max(errors)


def run():
    for case in CASES:  # Compiles the kernels, which serve every model.
        ours(*case[:3])
    rows = [beside_storm(*case) for case in CASES]
    speed, memory = (np.exp(np.mean(np.log([row[k] for row in rows]))) for k in (3, 5))
    rows.append(["geometric mean", None, None, speed, None, memory, None])
    rows.append(beside_storm(*KANBAN_5))
    others = []
    for size in "t=7", "t=8":
        _, seconds, states, peak = alone(ours, "kanban", size, "throughput")
        others.append([f"kanban, {size}: {states:,} states", seconds, peak, None])
    others += [whole_command(*case) for case in SMALL]
    for label, is_closed in ("closed ring, 293,930 states", True), ("open line, 262,144", False):
        seconds, error, peak = alone(ring, is_closed, threads=1)
        others.append([label, seconds, peak, error])
    counts, values, wrong, worst, _ = alone(published)
    header = ["model", "states", "seconds", "times Storm", "peak MB", "of Storm's", "apart by"]
    return (
        f"{table(header, rows)}\n{table(['case', 'seconds', 'peak MB', 'error'], others)}\n"
        f"Of the benchmark set's {counts} state counts, {wrong} differ from ours. Its {values}"
        f" values are within {worst:.0e} of ours.\n"
    )

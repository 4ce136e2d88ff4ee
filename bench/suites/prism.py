"""PRISM's benchmark models beside Storm, from the file to the number, on one thread."""

import json
import signal

from measuring import DATA, timed

import kronmap as km

MODELS = DATA.parent / "prism"
STORM_SECONDS = 400
# File, constants, property, and the quickest of Storm's `SETTINGS` that is right to 1e-6.
CASES = [
    ("kanban", "t=4", "throughput", "default"),
    ("fms", "n=5", "productivity", "default"),
    ("cluster", "N=64,T=2000,t=20", "premium_steady", "default"),
    ("tandem", "c=255,T=1000,t=0.2", "customers", "default"),
    ("polling.15", "T=16", "s1", "default"),
]
SETTINGS = ["default", "GMMXX", "EIGEN", "GAUSS_SEIDEL", "SOR", "POWER"]


def text_of(name, key):
    lines = (MODELS / f"{name.split('.')[0]}.props").read_text().splitlines()
    return next(line for line in lines if line.startswith(f'"{key}"')).split(":", 1)[1]


def ours(name, constants, key):
    given = {k: json.loads(v) for k, v in (item.split("=") for item in constants.split(","))}

    def solve():
        model = km.read_prism(MODELS / f"{name}.prism", given)
        return model.check(text_of(name, key)), model.order

    (value, states), seconds = timed(solve)
    return value, seconds, states


def by_storm(name, constants, key, setting):
    import stormpy
    import stormpy.developer

    signal.alarm(STORM_SECONDS)  # Ends the process.
    environment = stormpy.Environment()
    solver = environment.solver()
    kinds = stormpy.developer.EquationSolverType
    if hasattr(kinds, setting):
        solver.set_linear_equation_solver_type(getattr(kinds, setting))
    elif setting != "default":
        solver.set_linear_equation_solver_type(kinds.NATIVE)
        solver.native().method = getattr(
            stormpy.developer.NativeLinearEquationSolverMethod, setting
        )

    def solve():
        program = stormpy.parse_prism_program(
            str(MODELS / f"{name}.prism"), prism_compatibility=True
        )
        own = [item for item in constants.split(",") if program.has_constant(item.split("=")[0])]
        program, _ = stormpy.instantiate_constants(program, ",".join(own))
        formulas = stormpy.parse_properties(text_of(name, key), program)
        chain = stormpy.build_model(program, formulas)
        found = stormpy.model_checking(
            chain, formulas[0], only_initial_states=True, environment=environment
        )
        return found.get_value(chain.initial_states[0])

    return timed(solve)

"""Putting one hard model to one solver, and judging the answer by the error that it states."""

import warnings
from typing import NamedTuple

import mpmath
import numpy as np

import kronmap as km
from hard.chains import STATIONARY, RareTarget
from hard.queues import FIGURES, QUEUES
from hard.studies import STUDIES
from hard.transients import TRANSIENT, HiddenTransient
from hard.unseen import BEYOND_A_RUN

ROUNDING = 1e-13  # Of the references: the models' rates are rounded to doubles.
SMALL_PROBABILITIES = 1e-6  # The relative error that the manual states for them.
PASSAGE = 1e-8  # The same for a passage time.
FIGURE = 1e-7  # The same for a transient figure.
ROUTES = ("sparse matrix", "operator", "composition", "tensor train")
KINDS = [
    *((family, route) for family in STATIONARY for route in ROUTES),
    *[("rare target", "passage time")] * 4,
    *((family, "queue") for family in QUEUES | BEYOND_A_RUN),
    *((family, "queue") for family in list(QUEUES)[:5]),
]
STUDY_KINDS = [
    *((family, "transient") for family in TRANSIENT),
    *((family, "study") for family in STUDIES),
]


class Verdict(NamedTuple):
    """`outcome` is "answered", "warned" or "refused"; `excess` is true over stated error."""

    family: str
    route: str
    outcome: str
    excess: float
    detail: str


def drawn(seed, most_states, kinds=KINDS):
    """Return the family and the route of a seed, its generator, and its number of states."""
    rng = np.random.default_rng(seed)
    return *kinds[seed % len(kinds)], rng, most_states ** rng.uniform(0.5, 1)


def relative(found, exact):
    return float(np.max(np.abs(np.divide(found, exact) - 1)))


def stationary_excess(case, route):
    exact = case.marginal(case.vector)
    if route == "tensor train":
        train, info = case.model.stationary(format="tt", full_output=True)
        return relative(train.marginal(case.place), exact) / (info.error + ROUNDING), info.method

    vector = case.vector
    if route == "sparse matrix":
        reached = np.flatnonzero(vector)
        matrix = case.model.generator.to_sparse()[reached][:, reached]
        found = np.zeros(len(vector))
        found[reached], info = km.stationary(matrix, full_output=True)
    elif route == "operator" and vector.all():
        found, info = km.stationary(case.model.generator, full_output=True)
    else:
        found, info = case.model.stationary(full_output=True)
    overall = np.abs(found - vector).sum() / (info.error + ROUNDING)
    matters = exact > 1e-18
    small = relative(case.marginal(found)[matters], exact[matters]) / SMALL_PROBABILITIES
    return max(overall, small), info.method


def passage_excess(case):
    time = case.model.time_to(case.target)
    moments = relative([time.mean(), time.std()], case.mean_and_deviation())
    return max(moments, relative(case.cdf(time.median()), 0.5)) / PASSAGE, f"{time.order} phases"


def queue_excess(family, rng):
    with mpmath.workdps(70):
        solve, exact = (QUEUES | BEYOND_A_RUN)[family](rng)
    result = solve()
    errors = {name: relative(FIGURES[name](result), float(value)) for name, value in exact.items()}
    return max(errors.values()) / (
        result.error + ROUNDING
    ), f"{result.solver} {result.error:.0e} {errors}"


def trial(seed, most_states=10**5, kinds=KINDS):
    family, route, rng, states = drawn(seed, most_states, kinds)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", km.KronmapWarning)
        try:
            if route == "queue":
                excess, detail = queue_excess(family, rng)
            elif route == "transient":
                case = HiddenTransient(TRANSIENT[family], rng, 8 * states)
                excess, detail = relative(case.found(), case.exact()) / FIGURE, f"{case.model}"
            elif route == "study":
                excess, detail = float(STUDIES[family](rng, states)), ""
            elif route == "passage time":
                excess, detail = passage_excess(RareTarget(rng, states))
            else:
                excess, detail = stationary_excess(STATIONARY[family](rng, states), route)
        except km.KronmapError as error:
            return Verdict(family, route, "refused", 0.0, str(error))
    doubts = [str(w.message) for w in caught if issubclass(w.category, km.KronmapWarning)]
    if doubts:
        return Verdict(family, route, "warned", excess, doubts[0])
    return Verdict(family, route, "answered", excess, detail)

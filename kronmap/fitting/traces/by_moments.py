"""Fitting a trace column by column, and then the coupling to R0 and R1.

This is the way of Blume, Buchholz and Scherbaum.
"""

import warnings
from functools import partial

import numpy as np

from kronmap.errors import KronmapWarning
from kronmap.fitting.comparison import CORRELATION_TOLERANCE
from kronmap.fitting.couplings.correlations import fit_targets
from kronmap.fitting.couplings.targets import CorrelationTargets
from kronmap.fitting.result import Progress
from kronmap.fitting.traces.em.expectation import LocalRows
from kronmap.fitting.traces.em.run import EMRun, maximise
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import FitProblem, StationaryFit
from kronmap.fitting.traces.tilting.draft import make_draft
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.blanks import known_values

_PASSES = 12  # Few, so that the branches stay narrow enough to carry correlation.
_LAX = 4  # Factors aim far below their tolerance, and would spend terms on sampling noise.


def _marginal_model(problem: FitProblem) -> MDMAP:
    """Fit hyper-Erlang marginals, as a model of one regime."""
    first = start(problem.trial_rows.values, problem.shapes, Labelling(), problem.seed)
    run = EMRun(first, partial(maximise, problem.shapes))
    rows = (
        problem.rows
        if problem.effort.marginals_from_all
        else LocalRows(known_values(problem.trial_rows), problem.shapes)
    )
    for _ in range(_PASSES - 1):
        run.step(rows)
    run.messages = None
    counts = run.step(problem.rows)
    return make_draft(
        problem.shapes, run.model, counts, problem.data.evidence.values["p99"]
    ).model()


def fit_by_moments(
    problem: FitProblem, method: str, regimes: int | None, progress: Progress | None
) -> StationaryFit:
    """Fit the marginals, and couple their branches by a method of `fit_targets`."""
    evidence = problem.data.evidence
    alone = _marginal_model(problem)
    is_category = np.array([column.kind == "category" for column in alone.columns])
    left_free = np.where(is_category | (alone.var() == 0), np.nan, 1.0)
    matrices = [evidence.values[name] * np.outer(left_free, left_free) for name in ("R0", "R1")]
    marginals = [alone.marginal(k) for k in range(len(problem.names))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KronmapWarning)  # The comparison below names the misses.
        fit = fit_targets(
            marginals,
            CorrelationTargets(dict(enumerate(matrices))),
            method=method,
            expand="none",
            rank=regimes,
            tol=CORRELATION_TOLERANCE * (_LAX if method in ("als", "tt") else 1),
            time_limit=problem.budget.remaining(),
            rng=problem.seed,
            progress=progress,
        )
    problem.budget.left()  # Notes if the time has run out.
    model = MDMAP(alone.columns, fit.model.coupling, names=problem.names)
    return StationaryFit(model, fit.converged, fit.history)

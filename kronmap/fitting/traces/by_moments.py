"""The MDMAP paper's way to fit a trace: each column alone, then the coupling to R0 and R1."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronmap.errors import KronmapWarning
from kronmap.fitting.comparison import CORRELATION_TOLERANCE, compare_evidence
from kronmap.fitting.couplings.correlations import fit_targets
from kronmap.fitting.couplings.goals import correlation_targets
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.data import Data
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import Run, maximise
from kronmap.fitting.traces.em.starts import Recipe, start
from kronmap.fitting.traces.tilting.draft import make_draft
from kronmap.models.mdmap.model import MDMAP

_PASSES = 12  # Few, so that the branches stay narrow enough to carry correlation.


def fit_by_moments(
    source: Data, shapes: Sequence[ColumnShape], method: str, seed: int, progress: Progress | None
) -> Fit:
    """Fit hyper-Erlang marginals as a model of one regime, and couple their branches."""
    run, rows = (
        Run(
            start(source.sample.values, shapes, Recipe(1, 0, 1, 1), seed), partial(maximise, shapes)
        ),
        source.rows(shapes),
    )
    for _ in range(_PASSES):
        counts = run.step(rows)
    alone = make_draft(shapes, run.model, counts, source.evidence.values["p99"]).model()
    names = source.sample.names
    numeric = np.where(
        [c.kind == "category" for c in alone.columns] | (alone.var() == 0), np.nan, 1.0
    )
    targets = correlation_targets(
        [source.evidence.values[name] * np.outer(numeric, numeric) for name in ("R0", "R1")]
    )
    marginals = [alone.marginal(k) for k in range(len(names))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", KronmapWarning)  # The comparison below names the misses.
        fit = fit_targets(
            marginals,
            targets,
            method=method,
            expand="none",
            tol=CORRELATION_TOLERANCE,
            rng=seed,
            progress=progress,
        )
    model = MDMAP(alone.columns, fit.model.coupling, names=names)
    return replace(
        fit, model=model, comparison=compare_evidence(model, source.evidence, fitted=True)
    )

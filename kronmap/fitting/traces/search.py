"""The default fit: a regime model from EM, tilted toward the trace's correlations and waits.

Each start goes through `_run_on_all_rows`, `make_draft` and `_tilt`. Starts are tried until one
meets the targets. If none does, the best gets more steps in `_polish`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.fitting.result import Fit
from kronmap.fitting.traces.em.expectation import Counts
from kronmap.fitting.traces.em.run import Run
from kronmap.fitting.traces.replayed import Replayed
from kronmap.fitting.traces.study import Study
from kronmap.fitting.traces.tilting.calibration import calibrate, price
from kronmap.fitting.traces.tilting.draft import Draft, make_draft
from kronmap.fitting.traces.tilting.moment_targets import MomentTargets, moment_targets
from kronmap.fitting.traces.tilting.wait_targets import Waits
from kronmap.fitting.traces.trials import SETTLED, WORKLOAD_COLUMNS, Trial, Trials
from kronmap.traces.trace import GAP

_MOST_WORKS = 2  # Columns whose waits are matched; each costs as much as the rest of the fit.
_FEWEST_PASSES = 3  # Over all rows...
_MOST_PASSES = 10
_FINAL_ROWS = 3e7  # ...by the rows times passes that a start may take.
_MISS = 500  # What a unit beyond the tolerance costs in the choice among starts.
_POLISHED = 2.5  # Residual of the worst target, below which the tilt is not taken up again.
_GOOD_ENOUGH = 3.6  # Residual of the worst target, below which no other start is tried.
_DOING = "matching correlations and waits"


class Outcome(NamedTuple):
    """A finished model.

    Attributes:
        draft: The model.
        untilted: The model before its tilt toward the waits.
        run: The EM that it came from.
        waits: Its wait targets, if the trace is a workload.
        worst: The largest residual of any target, in that target's unit.
        score: The held-out log-likelihood, less what the tilts lost and a price for the misses.
    """

    draft: Draft
    untilted: Draft
    run: Run
    waits: Waits | None
    worst: float
    score: float

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return len(self.draft.flows.rows)


def fit_regimes(study: Study, most: int | None) -> Fit:
    """Fit a model of at most `most` regimes."""
    replayed = _replayed_if_workload(study)
    few_columns = len(study.shapes) <= WORKLOAD_COLUMNS
    moments = moment_targets(study.data.evidence, study.shapes, across=few_columns)

    outcomes: list[Outcome] = []
    for trial in Trials(study, replayed, most):
        study.budget.report(0.4 + 0.13 * len(outcomes), _DOING)
        outcomes.append(_tilt(study, trial, moments, replayed))
        best = max(outcomes, key=lambda outcome: outcome.score)
        overfitted = not replayed and outcomes[-1].score < best.score
        if outcomes[-1].worst < _GOOD_ENOUGH or overfitted or not study.budget.left(0.7):
            break

    if replayed and best.worst > _POLISHED:
        study.budget.report(0.92, _DOING)
        best = _polish(study, outcomes, moments, replayed)
    if best.waits:
        misses = best.waits.misses(best.draft, study.names)
    else:
        misses = []
    return study.result(best.draft.model(study.names), best.run, misses)


def _replayed_if_workload(study: Study) -> Replayed | None:
    """Replay the trace if it may be a workload: it has few columns, and enough rows."""
    evidence = study.data.evidence
    numeric = [
        k
        for k, shape in enumerate(study.shapes)
        if shape.template.kind != "category" and evidence.values["std"][k] > 0
    ]
    fewest_rows = 500 if GAP in study.names else 1000
    too_wide = len(study.names) > WORKLOAD_COLUMNS
    if study.gap not in numeric or too_wide or evidence.rows < fewest_rows:
        return None
    works: Sequence[int | None] = [k for k in numeric if k != study.gap][:_MOST_WORKS]
    return study.data.waits(study.gap, works or [None])


def _run_on_all_rows(study: Study, trial: Trial) -> tuple[Run, Counts]:
    run = Run(trial.run.model, trial.run.update, trial.anchors)
    counts = run.step(study.rows)
    most_passes = np.clip(_FINAL_ROWS / study.rows.count, _FEWEST_PASSES, _MOST_PASSES)
    while run.passes < most_passes:
        settled = run.passes > _FEWEST_PASSES and abs(run.gain) < SETTLED
        if settled or not study.budget.left(0.8):
            break
        counts = run.step(study.rows)
    return run, counts


def _tilt(study: Study, trial: Trial, moments: MomentTargets, replayed: Replayed | None) -> Outcome:
    """Finish one start: tilt it toward the correlations, and then toward the waits as well."""
    run, counts = _run_on_all_rows(study, trial)
    draft = make_draft(study.shapes, run.model, counts, study.data.evidence.values["p99"])

    # A long trace fixes its memory so tightly that bending the mixes toward it would cost the
    # anchored levels their own rates. So there only R0 and R1 bend them.
    long_and_anchored = trial.anchors is not None and trial.anchors.step > 1
    aims = moments.near if long_and_anchored else moments.all
    steps = 12 if replayed else 25
    untilted, residuals, lost = calibrate(
        draft, aims, mixes=True, steps=steps, go_on=study.budget.left
    )
    draft = untilted
    waits = None
    if replayed:
        waits = Waits(untilted, replayed)
        draft, residuals, lost_to_waits = calibrate(
            untilted, [*moments.all, waits], mixes=False, steps=6, go_on=study.budget.left
        )
        lost += lost_to_waits

    worst = float(np.abs(residuals).max(initial=0))
    excess = np.maximum(np.abs(residuals) - 2, 0)
    penalty = float(2 * excess @ excess) + _MISS * max(worst - _GOOD_ENOUGH, 0)
    return Outcome(draft, untilted, run, waits, worst, trial.score - lost - price(draft) * penalty)


def _polish(
    study: Study, outcomes: Sequence[Outcome], moments: MomentTargets, replayed: Replayed
) -> Outcome:
    """Take up the tilt of the best large model again; with few regimes there is little to gain."""
    most = max(outcome.regimes for outcome in outcomes)
    roomy = [outcome for outcome in outcomes if 2 * outcome.regimes > most]
    best = max(roomy, key=lambda outcome: outcome.score)
    waits = Waits(best.draft, replayed)  # With a new simulation to correct it.
    draft, residuals, _ = calibrate(
        best.draft,
        [*moments.all, waits],
        mixes=False,
        steps=10,
        go_on=study.budget.left,
        origin=best.untilted,
    )
    return best._replace(draft=draft, waits=waits, worst=float(np.abs(residuals).max()))

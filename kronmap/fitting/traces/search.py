"""Choosing the size and the start of a regime model, and tilting it to the trace."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmap.fitting.budget import Budget
from kronmap.fitting.evidence import Evidence
from kronmap.fitting.traces.em.expectation import Anchors, LocalRows, Rows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import Run, maximise
from kronmap.fitting.traces.em.starts import Profile, Recipe, anchored_start, start
from kronmap.fitting.traces.tilting.calibration import Target, calibrate, price
from kronmap.fitting.traces.tilting.draft import Draft, make_draft
from kronmap.fitting.traces.tilting.moment_targets import moment_targets
from kronmap.fitting.traces.tilting.wait_targets import Replayed, Waits
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import run_all

WORKLOAD_COLUMNS = 6  # Up to here a trace is taken for a workload, whose model a queue must solve.
WORKLOAD_REGIMES = 32
MOST_REGIMES = 512
_ROWS_PER_REGIME = 12
_HELD_SHARE = 0.15  # Single rows, so that a drifting trace keeps all its periods in both parts.
_TRIAL_PASSES = 24  # Half as many where the slow levels are known.
_FINAL_PASSES = 3, 10  # The fewest and the most...
_FINAL_ROWS = 3e7  # ...by the rows times passes that a start may take.
_SETTLED = 2e-4  # Gain of a pass, in log-likelihood for each row, at which EM stops.
_MISS = 500  # What a unit beyond the tolerance costs in the choice among starts.
_PAUSING = 2.0  # Gaps whose deviation is so many times their mean hold long pauses.
_POLISHED = 2.5  # Residual of the worst target, below which the tilt is not taken up again.
_GOOD_ENOUGH = 3.6  # Residual of the worst target, below which no other start is tried.


class Trial(NamedTuple):
    """EM from one start, scored on the rows that were held out."""

    recipe: Recipe
    run: Run
    score: float
    anchors: Anchors | None  # Of all rows.


def train(
    sample: Array,
    profile: Profile,
    shapes: Sequence[ColumnShape],
    seed: int,
    deadline: float,
    recipe: Recipe,
) -> Trial:
    """Run EM until the prediction of the held-out rows stops improving."""
    held = np.random.default_rng(seed).random(len(sample)) < _HELD_SHARE
    anchors = sampled = None
    if recipe.anchored:
        first, anchors = anchored_start(sample, profile, shapes, recipe, seed)
        sampled = Anchors(anchors.levels[profile.sampled], anchors.allowed)
    else:
        first = start(sample, shapes, recipe, seed)
    rows, run = LocalRows(sample, shapes, held), Run(first, partial(maximise, shapes), sampled)
    scores = [run.step(rows).held_loglik]
    while len(scores) < _TRIAL_PASSES // (1 + recipe.anchored) and time.time() < deadline:
        scores.append(run.step(rows).held_loglik)
        if len(scores) > 8 and scores[-1] < scores[-4] + 3 * _SETTLED * held.sum():
            break
    return Trial(recipe, run, scores[-1] / max(int(held.sum()), 1), anchors)


class Outcome(NamedTuple):
    """A finished model. `residuals` are those of `targets`, in their own units."""

    draft: Draft
    run: Run
    targets: list[Target]
    residuals: Array
    score: float
    untilted: Draft  # Before the tilt toward the waits.


@dataclass
class Search:
    """The search on one trace.

    Attributes:
        sample: The rows on which starts are compared: all, or stretches of a long trace.
        waits: Those of the replayed trace, if it is a workload.
        most: The most regimes.
    """

    sample: Array
    profile: Profile
    rows: Rows
    shapes: Sequence[ColumnShape]
    evidence: Evidence
    waits: Replayed | None
    most: int | None
    seed: int
    budget: Budget
    executor: Any = None

    def best(self) -> Outcome:
        """Try the likeliest start; if it cannot be tilted to the targets, try others."""
        outcomes: list[Outcome] = []
        for trial in self._trials():
            self.budget.report(0.4 + 0.13 * len(outcomes), "matching correlations and waits")
            outcomes.append(self._finish(trial))
            met = np.abs(outcomes[-1].residuals).max(initial=0) < _GOOD_ENOUGH
            overfitted = not self.waits and outcomes[-1].score < max(o.score for o in outcomes)
            if met or overfitted or not self.budget.left(0.7):
                break
        best = max(outcomes, key=lambda outcome: outcome.score)
        if np.abs(best.residuals).max(initial=0) > _POLISHED and self.waits:
            # Further steps gain little where there are few regimes to tilt.
            most = max(len(outcome.draft.flows.rows) for outcome in outcomes)
            roomy = [o for o in outcomes if 2 * len(o.draft.flows.rows) > most]
            best = max(roomy, key=lambda outcome: outcome.score)
            self.budget.report(0.92, "matching correlations and waits")
            targets = best.targets.copy()
            targets[-1] = Waits(best.draft, self.waits)  # With a new simulation to correct it.
            draft, residuals, _ = calibrate(
                best.draft,
                targets,
                mixes=False,
                steps=10,
                go_on=self.budget.left,
                origin=best.untilted,
            )
            best = best._replace(draft=draft, targets=targets, residuals=residuals)
        return best

    def _train(self, recipes: Sequence[Recipe], share: float) -> list[Trial]:
        job = partial(
            train, self.sample, self.profile, self.shapes, self.seed, self.budget.deadline(share)
        )
        return run_all(job, list(dict.fromkeys(recipes)), self.executor)

    def _trials(self) -> Iterator[Trial]:
        n, few = len(self.sample), len(self.shapes) <= WORKLOAD_COLUMNS
        most = max(
            1, min(n // _ROWS_PER_REGIME, self.most or (WORKLOAD_REGIMES if few else MOST_REGIMES))
        )
        short, middle, long = (max(3, round(n**power)) for power in (0.33, 0.47, 0.62))

        def recipe(size: int, levels: int = 1, window: int = 1, stages: int = 1) -> Recipe:
            stages = min(stages, size)
            levels = min(levels, size // stages)
            return Recipe(levels, window * (levels > 1), stages, size // (levels * stages))

        trials: list[Trial] = []
        sizes = sorted({min(size, most) for size in (4, 8, 16, 32, 64, 128)})
        for size in sizes:
            self.budget.report(0.4 * sizes.index(size) / len(sizes), f"trying {size} regimes")
            level = [
                recipe(size),
                recipe(size, 8 if size == 8 else 4, middle if size <= 8 else short),
            ]
            found = self._train(level, 0.4)
            worse = (
                bool(trials) and max(t.score for t in found) < max(t.score for t in trials) - 0.01
            )
            trials += found
            if worse or not self.budget.left(0.3):
                break
        first = max(trials, key=lambda t: t.score - _SETTLED * len(t.run.model.P) / 4)
        yield first
        if self.waits:  # Slow structure of other kinds, which the likelihood hardly rewards.
            gap, levels, values = self.waits.gap, 1 + (most >= 16), self.evidence.values
            staged = recipe(most, stages=16)
            if values["std"][gap] > _PAUSING * values["mean"][gap]:
                staged = Recipe(levels, short, most // levels, 1, (gap, self.waits.works[0]))
            later = [staged, recipe(most, 8, middle), recipe(most, 2, long, 4)]
            later = [other._replace(anchored=True) for other in later]
        else:  # More regimes carry more correlation.
            size = len(first.run.model.P)
            later = [recipe(min(most, size * 2**step)) for step in (1, 2, 3, 4)]
        known = {trial.recipe: trial for trial in trials}
        for other in dict.fromkeys(r for r in later if r != first.recipe):
            yield known.get(other) or self._train([other], 0.7)[0]

    def _finish(self, trial: Trial) -> Outcome:
        run = Run(trial.run.model, trial.run.update, trial.anchors)
        counts = run.step(self.rows)
        while (
            run.passes < np.clip(_FINAL_ROWS / self.rows.count, *_FINAL_PASSES)
            and not (run.passes > 3 and abs(run.gain) < _SETTLED)
            and self.budget.left(0.8)
        ):
            counts = run.step(self.rows)
        draft, targets = (
            make_draft(self.shapes, run.model, counts, self.evidence.values["p99"]),
            moment_targets(self.evidence, self.shapes, len(self.shapes) <= WORKLOAD_COLUMNS),
        )
        # A long trace fixes its memory so tightly that bending the mixes toward it would cost the
        # anchored levels their own rates. So there only R0 and R1 bend them.
        by_mixes = targets[:2] if trial.anchors and self.profile.step > 1 else targets
        draft, residuals, lost = calibrate(
            draft, by_mixes, mixes=True, steps=12 if self.waits else 25, go_on=self.budget.left
        )
        untilted = draft
        if self.waits:
            targets.append(Waits(draft, self.waits))
            draft, residuals, more = calibrate(
                draft, targets, mixes=False, steps=6, go_on=self.budget.left
            )
            lost += more
        excess = np.maximum(np.abs(residuals) - 2, 0)
        missed = max(np.abs(residuals).max(initial=0) - _GOOD_ENOUGH, 0)
        return Outcome(
            draft,
            run,
            targets,
            residuals,
            trial.score - lost - price(draft) * float(2 * excess @ excess + _MISS * missed),
            untilted,
        )

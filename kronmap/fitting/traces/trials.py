"""Choosing the size and the start of a regime model, by how well held-out rows are predicted."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmap.fitting.traces.em.expectation import Anchors, LocalRows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import Run, maximise
from kronmap.fitting.traces.em.starts import Profile, Recipe, anchored_start, start
from kronmap.fitting.traces.replayed import Replayed
from kronmap.fitting.traces.study import Study
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import run_all

WORKLOAD_COLUMNS = 6  # Up to here a trace is taken for a workload, whose model a queue must solve.
WORKLOAD_REGIMES = 32
MOST_REGIMES = 512
SETTLED = 2e-4  # Gain of a pass, in log-likelihood for each row, at which EM stops.
_SIZES = (4, 8, 16, 32, 64, 128)
_ROWS_PER_REGIME = 12
_HELD_SHARE = 0.15  # Single rows, so that a drifting trace keeps all its periods in both parts.
_TRIAL_PASSES = 24  # Half as many where the slow levels are known.
_PAUSING = 2.0  # Gaps whose deviation is so many times their mean hold long pauses.


class Trial(NamedTuple):
    """EM from one start.

    Attributes:
        score: The mean log-likelihood of a row that was held out.
        anchors: The slow levels of all rows, if EM must keep them.
    """

    recipe: Recipe
    run: Run
    score: float
    anchors: Anchors | None

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return len(self.run.model.P)


def _train(
    sample: Array,
    profile: Profile | None,
    shapes: Sequence[ColumnShape],
    seed: int,
    deadline: float,
    recipe: Recipe,
) -> Trial:
    """Run EM until the prediction of the held-out rows stops improving."""
    update = partial(maximise, shapes)
    anchors = None
    most_passes = _TRIAL_PASSES
    if profile is None:
        run = Run(start(sample, shapes, recipe, seed), update)
    else:
        first, anchors = anchored_start(sample, profile, shapes, recipe, seed)
        run = Run(first, update, Anchors(anchors.levels[profile.sampled], anchors.allowed))
        most_passes //= 2

    held = np.random.default_rng(seed).random(len(sample)) < _HELD_SHARE
    rows = LocalRows(sample, shapes, held)
    scores = [run.step(rows).held_loglik]
    while len(scores) < most_passes and time.time() < deadline:
        scores.append(run.step(rows).held_loglik)
        if len(scores) > 8 and scores[-1] < scores[-4] + 3 * SETTLED * held.sum():
            break
    return Trial(recipe, run, scores[-1] / max(int(held.sum()), 1), anchors)


def _recipe(size: int, levels: int = 1, window: int = 1, stages: int = 1) -> Recipe:
    """Return a recipe of at most `size` regimes, with as many clusters as there is room for."""
    stages = min(stages, size)
    levels = min(levels, size // stages)
    if levels == 1:
        window = 0
    return Recipe(levels, window, stages, size // (levels * stages))


class Trials:
    """The starts on one trace, the most promising first. Each is run only when it is asked for.

    Args:
        waits: Those of the replayed trace, if it is a workload.
        most: The most regimes that the user allows.
    """

    def __init__(self, study: Study, waits: Replayed | None, most: int | None) -> None:
        self._study = study
        self._waits = waits
        rows = len(study.sample)
        if len(study.shapes) <= WORKLOAD_COLUMNS:
            default = WORKLOAD_REGIMES
        else:
            default = MOST_REGIMES
        self._most = max(1, min(rows // _ROWS_PER_REGIME, most or default))
        # The windows of the moving averages.
        self._short = max(3, round(rows**0.33))
        self._middle = max(3, round(rows**0.47))
        self._long = max(3, round(rows**0.62))

    def __iter__(self) -> Iterator[Trial]:
        grown = self._growing_sizes()
        first = max(grown, key=lambda trial: trial.score - SETTLED * trial.regimes / 4)
        yield first
        if self._waits:
            later = self._slow_recipes(self._waits)
        else:  # More regimes carry more correlation.
            later = [_recipe(min(self._most, first.regimes * times)) for times in (2, 4, 8, 16)]
        known = {trial.recipe: trial for trial in grown}
        for recipe in dict.fromkeys(later):
            if recipe != first.recipe:
                yield known.get(recipe) or self._run([recipe], 0.7)[0]

    def _run(self, recipes: Sequence[Recipe], share: float) -> list[Trial]:
        """Train recipes that are all anchored or all free, within this share of the time."""
        study = self._study
        profile = study.data.profile if recipes[0].anchored else None
        deadline = study.budget.deadline(share)
        job = partial(_train, study.sample, profile, study.shapes, study.seed, deadline)
        return run_all(job, list(dict.fromkeys(recipes)), study.executor)

    def _growing_sizes(self) -> list[Trial]:
        """Double the regimes until the held-out rows are predicted worse."""
        budget = self._study.budget
        sizes = sorted({min(size, self._most) for size in _SIZES})
        trials: list[Trial] = []
        for i, size in enumerate(sizes):
            budget.report(0.4 * i / len(sizes), f"trying {size} regimes")
            levels = 8 if size == 8 else 4
            window = self._middle if size <= 8 else self._short
            found = self._run([_recipe(size), _recipe(size, levels, window)], 0.4)
            before = max((trial.score for trial in trials), default=-np.inf)
            trials += found
            if max(trial.score for trial in found) < before - 0.01 or not budget.left(0.3):
                break
        return trials

    def _slow_recipes(self, waits: Replayed) -> list[Recipe]:
        """Return starts with slow structure of other kinds, which likelihood hardly rewards."""
        most = self._most
        values = self._study.data.evidence.values
        staged = _recipe(most, stages=16)
        if values["std"][waits.gap] > _PAUSING * values["mean"][waits.gap]:
            levels = 2 if most >= 16 else 1
            staged = Recipe(levels, self._short, most // levels, queue=(waits.gap, waits.works[0]))
        recipes = [staged, _recipe(most, 8, self._middle), _recipe(most, 2, self._long, 4)]
        return [recipe._replace(anchored=True) for recipe in recipes]

"""Choosing the size and the start of a model from EM, by how well held-out rows are predicted."""

import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmap.fitting.evidence import stretches
from kronmap.fitting.traces.em.expectation import LocalRows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import EMRun, maximise
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import WORKLOAD_COLUMNS, FitProblem
from kronmap.linalg.executors import run_all
from kronmap.traces.blanks import known_values
from kronmap.traces.trace import Trace

SETTLED = 2e-4  # Gain of a pass, in log-likelihood for each row, at which EM stops.
ROWS_PER_REGIME = 12
_WORKLOAD_REGIMES = 32
_WORKLOAD_ROWS = 16_384  # Enough to compare starts with so few regimes.
_MOST_REGIMES = 512
_SIZES = (4, 8, 16, 32, 64, 128)
_HELD_SHARE = 0.15  # Single rows, so that a drifting trace keeps all its periods in both parts.
_WORTH_GROWING = -0.003  # A larger change of the held-out score lets the size double again.


class Trial(NamedTuple):
    """EM from one start, and the mean log-likelihood of a row that was held out."""

    recipe: Labelling
    run: EMRun
    score: float

    @property
    def regimes(self) -> int:
        """The number of regimes."""
        return len(self.run.model.P)


def _train(
    sample: Trace,
    shapes: Sequence[ColumnShape],
    seed: int,
    passes: int,
    deadline: float,
    recipe: Labelling,
) -> Trial:
    """Run EM until the prediction of the held-out rows stops improving."""
    run = EMRun(start(sample.values, shapes, recipe, seed), partial(maximise, shapes))
    held = np.random.default_rng(seed).random(len(sample)) < _HELD_SHARE
    rows = LocalRows(known_values(sample), shapes, held)
    scores = [run.step(rows).held_loglik]
    while len(scores) < passes and time.time() < deadline:
        scores.append(run.step(rows).held_loglik)
        if len(scores) > 8 and scores[-1] < scores[-4] + 3 * SETTLED * held.sum():
            break
    return Trial(recipe, run, scores[-1] / max(int(held.sum()), 1))


class Trials:
    """EM with more and more regimes, up to the `most` that the user allows.

    Attributes:
        best: The trial that predicts best, with a small charge for each regime.
    """

    def __init__(self, problem: FitProblem, most: int | None) -> None:
        self._problem = problem
        self._rows = problem.trial_rows
        default = _MOST_REGIMES
        if len(problem.shapes) <= WORKLOAD_COLUMNS:
            self._rows = problem.data.sample[stretches(len(problem.sample), _WORKLOAD_ROWS)]
            default = _WORKLOAD_REGIMES
        self._most = max(1, min(len(self._rows) // ROWS_PER_REGIME, most or default))
        self._known: dict[Labelling, Trial] = {}
        if problem.effort.regimes:
            self.of_size(min(self._most, problem.effort.regimes))
        else:
            self._grow()
        self.best = max(self._known.values(), key=lambda t: t.score - SETTLED * t.regimes / 4)

    def _run(self, recipes: Sequence[Labelling], share: float) -> list[Trial]:
        """Train the recipes that are new, within this share of the time."""
        problem = self._problem
        passes = problem.effort.trial_passes
        deadline = problem.budget.deadline(share)
        job = partial(_train, self._rows, problem.shapes, problem.seed, passes, deadline)
        new = [recipe for recipe in dict.fromkeys(recipes) if recipe not in self._known]
        self._known.update(zip(new, run_all(job, new, problem.executor), strict=True))
        return [self._known[recipe] for recipe in recipes]

    def _grow(self) -> None:
        """Double the regimes until the held-out rows are predicted worse."""
        budget = self._problem.budget
        sizes = sorted({min(size, self._most) for size in _SIZES})
        window = max(3, round(len(self._rows) ** 0.33))
        kinds = [1, 4]  # Of levels. From the third size on, only the better kind is tried.
        before = -np.inf
        for i, size in enumerate(sizes):
            budget.report(0.4 * i / len(sizes), f"trying {size} regimes")
            levels = [min(size, kind) for kind in kinds]
            found = self._run([Labelling(n, window * (n > 1), size // n) for n in levels], 0.4)
            scores = [trial.score for trial in found]
            if max(scores) < before + _WORTH_GROWING or not budget.left(0.3):
                break
            before = max(scores)
            if i:
                kinds = [kinds[int(np.argmax(scores))]]

    def of_size(self, regimes: int) -> Trial:
        """Return the model that starts from so many clusters of single rows."""
        self._problem.budget.report(0.4, f"trying {regimes} regimes")
        return self._run([Labelling(clusters=regimes)], 0.7)[0]

    def larger(self) -> Iterator[Trial]:
        """Yield models with more regimes than the best. Each is run only when it is asked for."""
        factors = self._problem.effort.growths
        sizes = {min(self._most, self.best.regimes * times) for times in factors}
        for size in sorted(sizes):
            if Labelling(clusters=size) != self.best.recipe:
                yield self.of_size(size)

"""The default fit: several starts, of which the objective picks and refines the best."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from kronmap.fitting.traces.em.run import EMRun
from kronmap.fitting.traces.grid.choice import best_grid
from kronmap.fitting.traces.objective import Objective, ScoredModel
from kronmap.fitting.traces.problem import FitProblem, StationaryFit
from kronmap.fitting.traces.slow.counted import (
    LabelledRows,
    clustered,
    counted_draft,
    label,
    pair_count,
)
from kronmap.fitting.traces.slow.hours import BANDS, Hours, find_hours
from kronmap.fitting.traces.slow.levels import LevelCounts, SlowLevels, layouts
from kronmap.fitting.traces.slow.profile import profile_of
from kronmap.fitting.traces.tilting.draft import Draft, make_draft
from kronmap.fitting.traces.tilting.moment_targets import TOLERANCE_UNITS
from kronmap.fitting.traces.trials import ROWS_PER_REGIME, SETTLED, Trial, Trials
from kronmap.models.mdmap.clock import Bands

PAIRED_REGIMES = 96  # Of slow levels times fast regimes. A queue's cost grows with their cube.
_FEWEST_PASSES = 2  # Over all rows...
_FINAL_ROWS = 5e5  # ...by the rows times passes that a start may take.
_MOST_PAIRED = 2  # That are refined.
_EM_REGIMES = 4  # The fast regimes of a paired start...
_CLUSTERS = (3, 5)  # ...or the clusters in their place.
_BANDED_CHOICES = 1  # Of those kinds, so many are tried with bands too, where these are not clear.
_FEWEST_LEVELS = 4
_SKETCH_REGIMES = 48


class _Start(NamedTuple):
    """A model, the EM that it came from, and the score that refining it may reach."""

    draft: Draft
    run: EMRun
    hope: float = np.inf


def _on_all_rows(problem: FitProblem, trial: Trial) -> _Start:
    run = EMRun(trial.run.model, trial.run.update)
    counts = run.step(problem.rows)
    most_passes = max(_FINAL_ROWS / problem.rows.count, _FEWEST_PASSES)
    while run.passes < min(most_passes, problem.effort.final_passes):
        settled = run.passes > _FEWEST_PASSES + 1 and abs(run.gain) < SETTLED
        if settled or not problem.budget.left(0.8):
            break
        counts = run.step(problem.rows)
    return _Start(
        make_draft(problem.shapes, run.model, counts, problem.data.evidence.values["p99"]), run
    )


class _Pairing:
    """Pairs fast regimes with slow levels. Where the hours differ, each band has its own."""

    def __init__(self, problem: FitProblem, fast: Draft, rng: np.random.Generator) -> None:
        assert problem.load is not None
        self._profile = profile = profile_of(problem.data, problem.load)
        self._levels = SlowLevels(profile)
        self.labelled = label(fast, problem.sample, rng)
        self.hours = None
        if problem.clocked is not None:
            few = (
                self.labelled
                if len(fast.flows.rows) <= _EM_REGIMES
                else clustered(self.labelled, _EM_REGIMES, rng)
            )
            self.hours = find_hours(problem.clocked, profile, few)

    @property
    def needs_bands(self) -> bool:
        """Whether the hours clearly differ."""
        return self.hours is not None and self.hours.clear

    def draft(
        self, labelled: LabelledRows, layout: LevelCounts, most: int, hours: Hours | None
    ) -> Draft:
        """Count a layout; a smaller one, if more combinations occur than usual."""
        sampled = self._profile.sampled
        levels = self._levels.of(layout)
        if hours is not None:
            levels = levels * BANDS + hours.of_blocks
        if pair_count(labelled, levels[sampled]) > most and layout.smaller() != layout:
            return self.draft(labelled, layout.smaller(), most, hours)
        draft = counted_draft(labelled, levels, self._profile)
        if hours is None:
            return draft
        of_regimes = np.unique(levels[sampled])[draft.levels] % BANDS
        return replace(draft, bands=Bands(hours.of_slots, of_regimes))


def _paired_starts(
    problem: FitProblem, pairing: _Pairing, run: EMRun, most: int, rng: np.random.Generator
) -> Iterator[_Start]:
    """Pair a few fast regimes, from EM or from clusters, with each layout of slow levels."""
    labelled = pairing.labelled
    counts = sorted({min(count, most // _FEWEST_LEVELS) for count in _CLUSTERS})
    choices = [(len(labelled.draft.flows.rows), labelled)] if problem.is_whole else []
    choices += [(count, clustered(labelled, count, rng)) for count in counts]
    for number, (count, own) in enumerate(choices):
        kinds: list[Hours | None] = [] if pairing.needs_bands else [None]
        if pairing.hours is not None and (pairing.needs_bands or number < _BANDED_CHOICES):
            kinds.append(pairing.hours)
        for hours in kinds:
            for layout in layouts(most // count // (BANDS if hours else 1)) or [LevelCounts()]:
                yield _Start(pairing.draft(own, layout, most, hours), run)


def _ranked_starts(problem: FitProblem, objective: Objective, most: int | None) -> Iterator[_Start]:
    """Yield the starts in the order in which they are refined."""
    trials = Trials(problem, most)
    free = _on_all_rows(problem, trials.best)
    if problem.load is None:  # More regimes carry more correlation.
        yield free
        yield from (_on_all_rows(problem, trial) for trial in trials.larger())
        return
    most = min(most or PAIRED_REGIMES, len(problem.sample) // ROWS_PER_REGIME)
    if most < 2 * _FEWEST_LEVELS or not problem.budget.left(0.5):
        yield free
        return
    rng = np.random.default_rng(problem.seed)

    @cache
    def paired() -> tuple[_Pairing, EMRun]:
        """Use the branches of `free` for a long trace, which saves passes over all rows."""
        size = _EM_REGIMES if most >= _EM_REGIMES * _FEWEST_LEVELS else 2
        fast = _on_all_rows(problem, trials.of_size(size)) if problem.is_whole else free
        return _Pairing(problem, fast.draft, rng), fast.run

    if problem.clocked is None or not paired()[0].needs_bands:
        yield free  # A small model is quick to solve, and learns less by heart.
    problem.budget.report(0.6, "trying slow levels of load")
    starts = [
        start._replace(hope=objective.hope(start.draft))
        for start in _paired_starts(problem, *paired(), most, rng)
    ]
    yield from sorted(starts, key=lambda start: -start.hope)[:_MOST_PAIRED]


def sketch_regimes(problem: FitProblem) -> Draft:
    """Return one paired start as it is counted. It takes a tenth of the time of `fit_regimes`."""
    fast = _on_all_rows(problem, Trials(problem, _EM_REGIMES).best).draft
    most = min(_SKETCH_REGIMES, len(problem.sample) // ROWS_PER_REGIME)
    if problem.load is None or most < _SKETCH_REGIMES:
        return fast
    pairing = _Pairing(problem, fast, np.random.default_rng(problem.seed))
    hours = pairing.hours if pairing.needs_bands else None
    layout = LevelCounts(periods=1 if hours else BANDS, loads=_FEWEST_LEVELS)
    return pairing.draft(pairing.labelled, layout, most, hours)


def fit_regimes(problem: FitProblem, most: int | None) -> StationaryFit:
    """Refine one start after the other, until all statistics are within their tolerances."""
    objective = Objective(problem)
    results: list[tuple[ScoredModel, EMRun]] = []
    for start in _ranked_starts(problem, objective, most):
        if any(scored.score > start.hope for scored, _ in results):
            break
        problem.budget.report(0.6 + 0.06 * len(results), "matching correlations and bursts")
        results.append((objective.refined(start.draft), start.run))
        best, run = max(results, key=lambda result: result[0].score)
        got_worse = results[-1][0] is not best
        if best.worst < TOLERANCE_UNITS or got_worse or not problem.budget.left(0.7):
            break
    grid = best_grid(problem, objective, best, most)
    model = best.draft.model(problem.names) if grid is None else grid.model
    bursts = objective.bursts(best) if grid is None or grid.is_split else None
    found = problem.found(model, run, bursts)
    return found._replace(bands=best.draft.bands)

"""The default fit: several starts, of which the objective picks and refines the best."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kronmap.fitting.traces.em.run import EMRun
from kronmap.fitting.traces.objective import Objective, ScoredModel
from kronmap.fitting.traces.problem import FitProblem, StationaryFit
from kronmap.fitting.traces.slow.counted import (
    LabelledRows,
    clustered,
    counted_draft,
    label,
    pair_count,
)
from kronmap.fitting.traces.slow.levels import LevelCounts, SlowLevels, layouts
from kronmap.fitting.traces.slow.profile import profile_of
from kronmap.fitting.traces.tilting.draft import Draft, make_draft
from kronmap.fitting.traces.tilting.moment_targets import TOLERANCE_UNITS
from kronmap.fitting.traces.trials import ROWS_PER_REGIME, SETTLED, Trial, Trials
from kronmap.linalg.arrays import Array

PAIRED_REGIMES = 96  # Of slow levels times fast regimes. A queue's cost grows with their cube.
_FEWEST_PASSES = 2  # Over all rows...
_FINAL_ROWS = 5e5  # ...by the rows times passes that a start may take.
_MOST_PAIRED = 2  # That are refined.
_EM_REGIMES = 4  # The fast regimes of a paired start...
_CLUSTERS = (3, 5)  # ...or the clusters in their place.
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


def _paired_starts(
    problem: FitProblem, trials: Trials, free: _Start, most: int | None
) -> Iterator[_Start]:
    """Pair a few fast regimes, from EM or from clusters, with each layout of slow levels.

    A long trace gets the clusters only, on the branches of `free`. That saves passes over all rows.
    """
    most = min(most or PAIRED_REGIMES, len(problem.sample) // ROWS_PER_REGIME)
    most_fast = most // _FEWEST_LEVELS
    if problem.load is None or most_fast < 2 or not problem.budget.left(0.5):
        return
    profile = profile_of(problem.data, problem.load)
    rng = np.random.default_rng(problem.seed)
    size = _EM_REGIMES if most_fast >= _EM_REGIMES else 2
    fast = _on_all_rows(problem, trials.of_size(size)) if problem.is_whole else free
    labelled = label(fast.draft, problem.sample, rng)
    counts = sorted({min(count, most_fast) for count in _CLUSTERS})
    choices = [(size, labelled)] if problem.is_whole else []
    choices += [(count, clustered(labelled, count, rng)) for count in counts]
    levels = SlowLevels(profile)
    for count, own in choices:
        for layout in layouts(most // count):
            fitting = _within(own, levels, layout, most)
            yield _Start(counted_draft(own, fitting, profile), fast.run)


def _within(labelled: LabelledRows, levels: SlowLevels, layout: LevelCounts, most: int) -> Array:
    """Return the levels of a layout; fewer, if more combinations occur than usual."""
    found = levels.of(layout)
    if pair_count(labelled, found[levels.profile.sampled]) > most and layout.smaller() != layout:
        return _within(labelled, levels, layout.smaller(), most)
    return found


def _ranked_starts(problem: FitProblem, objective: Objective, most: int | None) -> Iterator[_Start]:
    """Yield the starts in the order in which they are refined."""
    trials = Trials(problem, most)
    free = _on_all_rows(problem, trials.best)
    if problem.load is None:  # More regimes carry more correlation.
        yield free
        yield from (_on_all_rows(problem, trial) for trial in trials.larger())
        return
    yield free  # A small model is quick to solve, and learns less by heart.
    problem.budget.report(0.6, "trying slow levels of load")
    paired = [
        start._replace(hope=objective.hope(start.draft))
        for start in _paired_starts(problem, trials, free, most)
    ]
    yield from sorted(paired, key=lambda start: -start.hope)[:_MOST_PAIRED]


def sketch_regimes(problem: FitProblem) -> Draft:
    """Return one paired start as it is counted. It takes a tenth of the time of `fit_regimes`."""
    trials = Trials(problem, _EM_REGIMES)
    fast = _on_all_rows(problem, trials.best).draft
    most = min(_SKETCH_REGIMES, len(problem.sample) // ROWS_PER_REGIME)
    layout = LevelCounts(periods=most // _EM_REGIMES // 3, loads=_FEWEST_LEVELS)
    if problem.load is None or not layout.periods:
        return fast
    profile = profile_of(problem.data, problem.load)
    labelled = label(fast, problem.sample, np.random.default_rng(problem.seed))
    return counted_draft(labelled, _within(labelled, SlowLevels(profile), layout, most), profile)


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
    return problem.found(best.draft.model(problem.names), run, objective.bursts(best))

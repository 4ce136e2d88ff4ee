"""Whether a grid takes the place of the best small model. Rows that it never saw decide."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kronmap.fitting.evidence import stretches
from kronmap.fitting.traces.grid.branches import narrow_columns
from kronmap.fitting.traces.grid.cells import normal_scores
from kronmap.fitting.traces.grid.factor_start import factor_starts
from kronmap.fitting.traces.grid.factors import covariances, own_variances
from kronmap.fitting.traces.grid.rows import GridRows
from kronmap.fitting.traces.grid.split_start import point_count, split_start, with_narrow
from kronmap.fitting.traces.objective import Objective, ScoredModel
from kronmap.fitting.traces.problem import FitProblem
from kronmap.fitting.traces.slow.counted import label
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.couplings.regimes import regimes_from
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.blanks import known_values

_MOST_REGIMES = 4096
_MOST_MIXES = 2**17  # Regimes times columns.
_MOST_COLUMNS = 128  # With more, the regimes that memory allows are too few.
_FEWEST_REGIMES = 256
_FEWEST_POINTS = 4
_FEWEST_ROWS = 300
_MOST_ROWS = 40_000
_MOST_VALUES = 2**20
_HELD_SHARE = 0.12
_MOST_HELD = 1024
_HELD_STRETCH = 32
_CLEAR = 1.0  # After a start with this advantage, splitting is not tried.
_WORTH = 0.15  # What a grid must add to the score. Its files are larger, and its queues slower.


class GridStart(NamedTuple):
    """A model on a grid. If it `is_split` from the small one, it has that one's queues."""

    model: MDMAP
    is_split: bool


def _held_and_kept(rows: int, columns: int) -> tuple[Array, Array]:
    """Return the numbers of the rows that judge a grid, and of those that it is made from."""
    held = stretches(rows, min(_MOST_HELD, int(_HELD_SHARE * rows)), _HELD_STRETCH)
    most = min(_MOST_ROWS, _MOST_VALUES // columns)
    return held, np.setdiff1d(stretches(rows, most), held)


def _columns_to_split(problem: FitProblem) -> list[int]:
    """Leave out what may be a class, and what the queue of the load would notice."""
    kept = {k for k, shape in enumerate(problem.shapes) if shape.template.kind == "category"}
    if (load := problem.load) is not None:
        kept |= {k for k, own in enumerate(problem.shapes) if own.template.kind == "discrete"}
        kept |= {load.gap, *(column for column, _ in load.needs.values())}
        for work in load.works:
            kept |= {*np.flatnonzero(work)} if np.count_nonzero(work) > 1 else set()
    elif problem.has_gaps:
        kept.add(problem.gap)
    return [k for k in range(len(problem.shapes)) if k not in kept]


def _tie_closely(scores: Array) -> bool:
    """Tell whether some columns say enough of each other, by their normal scores, for a grid."""
    within = covariances(scores)[0]
    return bool(-np.linalg.slogdet(within + np.diag(1 - np.diag(within)))[1] / 2 > 2 * _WORTH)


def _from_factors(problem: FitProblem, rows: GridRows, alone: Draft) -> Iterator[GridStart]:
    for form in factor_starts(rows, alone, np.random.default_rng(problem.seed)):
        model = MDMAP(alone.columns, regimes_from(form), names=problem.names)
        yield GridStart(model, is_split=False)


def _from_splitting(
    problem: FitProblem, rows: GridRows, small: Draft, alone: Callable[[], Draft]
) -> Iterator[GridStart]:
    split = _columns_to_split(problem)
    if len(split) < 2 or not _tie_closely(rows.scores[:, split]) or not problem.budget.left(0.8):
        return
    if point_count(rows, small, [alone().columns[k].states for k in split]) < _FEWEST_POINTS:
        return
    levels = label(small, rows.values, np.random.default_rng(problem.seed)).regimes
    load = problem.load
    works = set() if load is None else {*np.flatnonzero(load.works.any(axis=0))}
    finer = with_narrow(small, alone(), sorted({*split} - works), rows.values, levels)
    coupling = regimes_from(split_start(rows, finer, levels, split))
    yield GridStart(MDMAP(finer.columns, coupling, names=problem.names), is_split=True)


def best_grid(
    problem: FitProblem, objective: Objective, small: ScoredModel, most: int | None
) -> GridStart | None:
    """Return the best grid of at most so many regimes, if it beats the small model."""
    count, K = problem.sample.shape
    most = min(most or _MOST_REGIMES, _MOST_MIXES // K)
    is_suited = 2 <= K <= _MOST_COLUMNS and most >= _FEWEST_REGIMES and count >= _FEWEST_ROWS
    if not is_suited or not problem.budget.left(0.7):
        return None
    problem.budget.report(0.85, "trying thousands of regimes")
    held, kept = _held_and_kept(count, K)
    values, held_rows = problem.sample[kept], known_values(problem.data.sample[held])
    rows = GridRows(values, normal_scores(values), most, *objective.correlations)
    alone = cache(partial(narrow_columns, problem, own_variances(covariances(rows.scores)[0])))
    best, to_beat = None, _WORTH

    def starts() -> Iterator[GridStart]:
        if not problem.has_gaps:
            yield from _from_factors(problem, rows, alone())
        if to_beat < _CLEAR:
            yield from _from_splitting(problem, rows, small.draft, alone)

    with suppress(np.linalg.LinAlgError):  # Rows with too few different values have no factors.
        for grid in starts():
            advantage = objective.advantage(grid.model, small, held_rows, grid.is_split)
            if advantage > to_beat:
                best, to_beat = grid, advantage
    return best

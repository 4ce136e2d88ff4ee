"""Blank and censored cells, drawn from a first model of the trace.

EM itself sums blanks out. But the clock, the correlations and the bursts are measured on whole
rows. A censored value is drawn anew in each of several rounds, which is stochastic EM (Celeux and
Diebolt, 1985).
"""

from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np
from scipy.special import gammainccinv

from kronmap.errors import TraceError
from kronmap.fitting.evidence import stretches
from kronmap.fitting.traces.data import LocalData, TraceData, corrected
from kronmap.fitting.traces.em.expectation import LocalRows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import EMRun, maximise
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import lay_out
from kronmap.fitting.traces.tilting.draft import make_draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.choices import choices, draw
from kronmap.models.mdmap.columns import Branches
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.inference.regimes import Posterior, regime_chain, rows_in
from kronmap.models.mdmap.model import MDMAP, rows_of
from kronmap.models.mdmap.stationary import Evened
from kronmap.traces.blanks import known_values
from kronmap.traces.statistics.estimators import correlation
from kronmap.traces.trace import Trace, mask_of, trace_with

_ROWS = 32_768
_VALUES = 2**20
_REGIMES = 24
_ROWS_PER_REGIME = 100
_PASSES = 24
_ROUNDS = 8  # Of drawing censored values.
_FEWEST_EXACT = 10
_TAIL_SHARE = 0.05  # Of the exact values: those whose hazard rate goes on beyond the last.
_NOTABLE = 0.01  # A smaller share of blanks weakens no correlation that would show.


def _beyond_bounds(x: Array, is_censored: Array, rng: np.random.Generator) -> Array:
    """Draw values above their bounds from the Kaplan-Meier estimate, with an exponential tail."""
    exact = np.sort(x[~is_censored])
    at_risk = len(x) - np.searchsorted(np.sort(x), exact)
    at_risk -= np.arange(len(exact)) - np.searchsorted(exact, exact)  # Equal ones end in turn.
    hazards = np.append(0, np.cumsum(-np.log1p(-1 / (at_risk + 1e-9))))
    bounds = x[is_censored]
    reached = hazards[np.searchsorted(exact, bounds)] + rng.exponential(size=len(bounds))
    count = max(_FEWEST_EXACT, int(_TAIL_SHARE * len(exact)))
    mean_excess = np.maximum(x - exact[-count], 0).sum() / count
    tails = np.maximum(bounds, exact[-1]) + mean_excess * rng.exponential(size=len(bounds))
    within = exact[np.searchsorted(hazards[1:-1], reached)]
    return np.asarray(np.where(reached > hazards[-1], tails, within))


def _from_own_column(seed: int, trace: Trace) -> Trace:
    """Replace the bounds by draws that know nothing of the other columns."""
    values = np.array(trace.values)
    for name, is_censored in trace.censored.items():
        column = values[:, trace.names.index(name)]
        is_known = ~trace.blanks.get(name, np.zeros(len(trace), bool))
        if np.count_nonzero(is_known & ~is_censored) < _FEWEST_EXACT or name in trace.labels:
            raise TraceError(
                f"Column {name!r} needs {_FEWEST_EXACT} amounts that are not censored."
            )
        rng = np.random.default_rng(seed)
        column[is_censored & is_known] = _beyond_bounds(
            column[is_known], is_censored[is_known], rng
        )
    return trace_with(trace, values=values, censored={})


def _above(column: Branches, mixes: Array, bounds: Array, rng: np.random.Generator) -> Array:
    """Draw a value from each mix, given that it is at least its bound."""
    tails = column.tails(bounds)
    weights = mixes * tails
    weights[:, -1] += 1e-300
    branches = draw(choices(weights), np.arange(len(bounds)), rng)
    means, orders = column.means[branches], column.orders[branches]
    levels = tails[np.arange(len(bounds)), branches] * rng.random(len(bounds))
    with np.errstate(invalid="ignore"):
        values = np.where(orders < np.inf, gammainccinv(orders, levels) * means / orders, means)
    return np.where(np.isfinite(values), np.maximum(values, bounds), bounds)


def _drawn(model: MDMAP, seed: int, trace: Trace) -> Trace:
    """Draw a trace's blank and censored cells, given all the others. The blanks stay marked."""
    if not trace.blanks and not trace.censored:
        return trace
    rng = np.random.default_rng([seed, len(trace)])
    rows, known = rows_of(model), known_values(trace)
    is_censored = mask_of(trace, trace.censored) & ~np.isnan(known)
    regimes = Posterior(Evened(rows, known), is_censored).path(rng)
    drawn = rows_in(regime_chain(rows), regimes, rng)
    for k, own in enumerate(is_censored.T):
        if own.any():
            mixes = cast(Regimes, model.coupling).mixes[k][regimes[own]]
            drawn[own, k] = _above(cast(Branches, model.columns[k]), mixes, known[own, k], rng)
    values = np.where(np.isnan(known) | is_censored, next(rows.rounded(iter([drawn]))), known)
    return trace_with(trace, values=values, censored={})


def _first_model(trace: Trace, guess: Trace, shapes: list[ColumnShape], seed: int) -> MDMAP:
    """Run EM on some rows, whose censored cells have a first `guess`."""
    recipe = Labelling(clusters=int(np.clip(len(trace) // _ROWS_PER_REGIME, 2, _REGIMES)))
    run = EMRun(start(guess.values, shapes, recipe, seed), partial(maximise, shapes))
    rounds = _ROUNDS if trace.censored else 1
    for turn in range(rounds):
        rows = LocalRows(known_values(guess), shapes)
        counts = [run.step(rows) for _ in range(_PASSES // rounds)][-1]
        model = make_draft(shapes, run.model, counts, None).model(trace.names)
        guess = _drawn(model, seed + turn, trace) if trace.censored else guess
    return model


def _weakening(model: MDMAP, seed: int, whole: Trace) -> dict[str, Array]:
    """Return what drawn cells take off each correlation, as drawing as many others shows."""
    is_known = ~mask_of(whole, whole.blanks)
    if is_known.mean(axis=0).min() > 1 - _NOTABLE:
        return {}
    elsewhere = {name: np.roll(mask, len(mask) // 3) for name, mask in whole.blanks.items()}
    again = _drawn(model, seed + 1, trace_with(whole, blanks=elsewhere))
    found = {}
    for lag, name in enumerate(("R0", "R1")):
        lost = np.nan_to_num(correlation(whole.values, lag) - correlation(again.values, lag))
        both_known = is_known[: len(whole) - lag].T * 1.0 @ is_known[lag:] / len(whole)
        found[name] = lost / np.maximum(both_known, 0.25)
    return found


def completed(
    data: TraceData, kinds: Mapping[int, str], branches: int | None, seed: int
) -> tuple[TraceData, list[ColumnShape]]:
    """Return the data with every unknown cell drawn, and the layout of its columns."""
    sample = data.sample
    if not sample.blanks and not sample.censored:
        return data, lay_out(data, kinds, branches)
    guess = _from_own_column(seed, sample) if sample.censored else sample
    shapes = lay_out(LocalData(guess) if sample.censored else data, kinds, branches)
    some = stretches(len(sample), min(_ROWS, _VALUES // len(shapes)))
    model = _first_model(sample[some], guess[some], shapes, seed)
    whole = data.changed(partial(_drawn, model, seed))
    return corrected(whole, _weakening(model, seed, whole.sample)), shapes

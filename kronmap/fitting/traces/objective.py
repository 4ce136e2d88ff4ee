"""The one objective of a fit, by which starts are both chosen and refined.

    score = log-likelihood of a row - price * sum of r^2 / 2 over all statistics

Each residual r is the model's statistic less the trace's, in quarters of its tolerance; that is two
standard errors, within stated bounds. Beyond the tolerance, that of a correlation grows with the
cube. Those of the envelope weigh more where they are too low.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from kronmap.fitting.bursts import Bursts, sampled_envelopes
from kronmap.fitting.comparison import allowed_errors
from kronmap.fitting.evidence import Evidence, stretches
from kronmap.fitting.traces.cycle.matching import RemovedClock
from kronmap.fitting.traces.grid.rows import Wanted
from kronmap.fitting.traces.problem import WORKLOAD_COLUMNS, FitProblem
from kronmap.fitting.traces.slow.profile import measured_envelope
from kronmap.fitting.traces.tilting.bucket_targets import Buckets, RoughFluid, forgetful, lopsided
from kronmap.fitting.traces.tilting.calibration import Aim, TiltPoint, calibrate, price, steepened
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.fitting.traces.tilting.moment_targets import (
    TOLERANCE_UNITS,
    Memory,
    RowCorrelation,
    kept_levels,
    moment_targets,
)
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Bands
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.statistics.envelope import (
    BUCKET_FLOOR,
    DRAINS,
    LONGEST,
    Envelope,
    Load,
    typical,
)

_ENVELOPE_TOLERANCES = (0.2, 0.3)  # The bounds, for a logarithm.
_WINDOW_SHARE = 0.8  # Windows are many and alike, so each weighs less than a bucket.
# Solvers give the mean over all samples. Its logarithm may be this far above the trace's, at the
# loads at which one server is run. Beyond that it counts, if the typical mean is less far off.
_LONG_RUN_EXCESS = np.where(np.array(DRAINS) < 3, 0.25, np.inf)
_HIGH_SAMPLE = 0.9  # A bucket of the trace above this quantile of the samples is a shortfall...
_SHORTFALL = 2  # ...which counts again, with this weight.
_SCORED_ROWS = 8192
_LONG_MEMORY = 64  # Rows.
_MOMENT_STEPS = 12
_FIRMNESS = (1, 1 / 16)  # The share of the rows that counts, in the error of a level's mean.
_SAFE = 3.2  # A correlation with this residual stays within its tolerance under a clock.
_RETREAT = 0.4  # The part of a step that is tried after it has failed.
_HOPE = 400  # The misfit that refining a start may take off its envelope.
_GLANCE = 0.35  # The share of the usual samples in a first look.
_MISS = 0.15  # What any miss costs a model beside a grid, however small it is.
_TURNS = 3  # Of sampling and tilting.
_STEPS = 3
_NEAR = 1.5  # Buckets with no larger residual are left as they are.


class ScoredModel(NamedTuple):
    """A model, its envelope if the trace is a workload, its largest residual, and its score."""

    draft: Draft
    envelope: Envelope | None
    worst: float
    score: float


class _SampledEnvelope(NamedTuple):
    """A typical envelope, and the residuals of the buckets that even a high sample stays below."""

    envelope: Envelope
    shortfalls: Array


def _long_run(samples: list[Envelope]) -> Array:
    return np.asarray(np.log(np.mean([np.exp(own.buckets[..., 0]) for own in samples], axis=0)))


def _beyond_tolerance(residuals: Array) -> Array:
    return np.asarray(residuals - residuals.clip(-TOLERANCE_UNITS, TOLERANCE_UNITS))


class Objective:
    """Scores models against the statistics of one trace, and tilts them toward those."""

    def __init__(self, problem: FitProblem) -> None:
        self._problem = problem
        self._aim_at(problem.data.evidence)
        self._rows = problem.sample[stretches(len(problem.sample), _SCORED_ROWS)]
        self._is_whole = problem.is_whole
        # Samples of a long trace may hold only part of a cycle, so they are judged in even time.
        self._clocked = problem.clocked if self._is_whole else None
        self._judge = (self._clocked and problem.real) or problem.data
        if problem.load is not None:
            self._wanted, self._errors = measured_envelope(self._judge, problem.load)
            tolerances = (np.clip(2 * errors, *_ENVELOPE_TOLERANCES) for errors in self._errors)
            buckets, windows = (TOLERANCE_UNITS / own for own in tolerances)
            self._weights = Envelope(buckets, _WINDOW_SHARE * windows)

    def _aim_at(self, evidence: Evidence) -> None:
        few_columns = len(self._problem.shapes) <= WORKLOAD_COLUMNS
        if self._problem.load is not None:  # The envelope measures the longer memory, and better.
            evidence = replace(
                evidence, memory={L: own for L, own in evidence.memory.items() if L < _LONG_MEMORY}
            )
        self._moments = moment_targets(evidence, self._problem.shapes, across=few_columns)

    def _aim_through_clock(self, draft: Draft, clocked: RemovedClock) -> None:
        """Shift the correlations of even time by what the clock leaves them off in real time."""
        problem = self._problem
        inner = draft.model(problem.names)
        outer = clocked.as_traced(clocked.put_back(inner, draft.bands))
        real = clocked.evidence
        values = dict(problem.data.evidence.values)
        errors = dict(problem.data.evidence.errors)
        for lag, name in enumerate(("R0", "R1")):
            shift = inner.correlation(lag) - outer.correlation(lag)
            values[name] = real.values[name] + shift
            errors[name] = real.errors[name]
        self._aim_at(replace(problem.data.evidence, values=values, errors=errors))

    def bursts(self, scored: ScoredModel) -> Bursts | None:
        """Return a model's envelope beside the trace's."""
        problem = self._problem
        if problem.load is None or scored.envelope is None:
            return None
        return Bursts(
            problem.load, problem.data.evidence.rows, self._wanted, self._errors, scored.envelope
        )

    def _charge(self, draft: Draft) -> float:
        """Return Akaike's charge on a row, for each probability that rows have fixed."""
        rows = self._problem.data.evidence.rows
        fixed = sum(np.sum(joint.matrix * rows > 0.5) for joint in (draft.flows, *draft.mixes))
        return float(fixed / rows)

    def _likelihood(self, draft: Draft) -> float:
        return draft.model().loglik(self._rows) / len(self._rows) - self._charge(draft)

    @property
    def correlations(self) -> list[Wanted]:
        """Those within a row and with the next row, with the errors that the verdict allows."""
        errors = self._judge.evidence.errors
        aims = cast(list[RowCorrelation | Memory], self._moments.near)
        return [
            Wanted(aim.wanted, np.where(aim.weights > 0, allowed_errors(errors[name]), np.inf))
            for aim, name in zip(aims, ("R0", "R1"), strict=True)
        ]

    def advantage(self, grid: MDMAP, small: ScoredModel, held: Array, is_split: bool) -> float:
        """Return the score of a grid less that of a small model, on rows that the grid never saw.

        The small model has seen them, so it pays its charge, and the envelopes count too. But a
        grid that `is_split` from it shares both. Only what is beyond its tolerance counts, as a
        small model can follow the trace's own noise.
        """
        draft, load = small.draft, self._problem.load
        may_be_workload = load is not None and len(grid.names) <= WORKLOAD_COLUMNS
        if may_be_workload and not is_split and not self._is_whole:
            return -np.inf  # Samples cannot vouch for the bursts of so long a trace.
        scores = []
        for model in (grid, draft.model(grid.names)):
            errors = [
                TOLERANCE_UNITS * (np.nan_to_num(model.correlation(lag)) - aim.values) / aim.allowed
                for lag, aim in enumerate(self.correlations)
            ]
            misfit = np.sum(steepened(_beyond_tolerance(np.ravel(errors)))[0] ** 2)
            if load is not None and may_be_workload and not is_split:
                samples = self._samples(model, None, load, turn=0, effort=_GLANCE)
                bursts = self._burst_errors(self._envelope(samples))
                misfit += np.sum(lopsided(_beyond_tolerance(bursts))[0] ** 2)
            cost = price(draft) * misfit / 2 + _MISS * (misfit > 0)
            scores.append(model.loglik(held) / len(held) - cost)
        return float(scores[0] - scores[1] + (0 if is_split else self._charge(draft)))

    def _samples(
        self, model: MDMAP, bands: Bands | None, load: Load, turn: int, effort: float
    ) -> list[Envelope]:
        problem = self._problem
        rows = len(problem.sample) if self._is_whole else LONGEST
        if self._clocked:
            model = self._clocked.as_traced(self._clocked.put_back(model, bands, deviations=False))
        means = self._judge.evidence.values["mean"]
        return sampled_envelopes(model, load, rows, means, problem.seed + turn, effort)

    def _envelope(self, samples: list[Envelope]) -> _SampledEnvelope:
        """Sum up samples that are as long as the trace."""
        found = typical(samples)
        wanted = self._wanted.buckets
        long_run = _long_run(samples) - _LONG_RUN_EXCESS
        is_further = long_run - wanted[..., 0] > np.abs(found.buckets - wanted)[..., 0]
        np.copyto(found.buckets[..., 0], long_run, where=is_further)
        high = np.quantile([own.buckets for own in samples], _HIGH_SAMPLE, axis=0)
        return _SampledEnvelope(found, np.minimum(high - wanted, 0) * self._weights.buckets)

    def _sampled(self, draft: Draft, load: Load, turn: int, effort: float) -> _SampledEnvelope:
        """Sample the envelope. Of a long trace, the fluid adds what lies beyond the samples."""
        probe = draft if self._is_whole else forgetful(draft)
        samples = self._samples(probe.model(self._problem.names), draft.bands, load, turn, effort)
        if self._is_whole:
            return self._envelope(samples)
        found = typical(samples)
        found.buckets[..., 0] = np.maximum(found.buckets[..., 0], _long_run(samples))
        fluid = RoughFluid(draft, load)
        whole, short = (np.exp(fluid.values(own.flows.matrix)) for own in (draft, probe))
        buckets = np.maximum(np.exp(found.buckets) + np.nan_to_num(whole - short), BUCKET_FLOOR)
        return _SampledEnvelope(Envelope(np.log(buckets), found.windows[:, :0]), np.zeros(0))

    def _burst_errors(self, sampled: _SampledEnvelope) -> Array:
        kinds = zip(sampled.envelope, self._wanted, self._weights, strict=True)
        residuals = [(found - wanted) * weights for found, wanted, weights in kinds]
        return np.concatenate([*residuals, _SHORTFALL * sampled.shortfalls], axis=None)

    def _scored(self, draft: Draft, correlations: Array, turn: int, effort: float) -> ScoredModel:
        load = self._problem.load
        envelope = None
        errors = np.zeros(0)
        if load is not None:
            sampled = self._sampled(draft, load, turn, effort)
            envelope, errors = sampled.envelope, self._burst_errors(sampled)
        misfit = np.sum(steepened(correlations)[0] ** 2) + np.sum(lopsided(errors)[0] ** 2)
        score = self._likelihood(draft) - price(draft) * misfit / 2
        worst = max(np.abs(own).max(initial=0) for own in (correlations, errors))
        return ScoredModel(draft, envelope, float(worst), float(score))

    def hope(self, draft: Draft) -> float:
        """Guess a start's best score from a few samples. A tilt will mend its correlations."""
        first_look = self._scored(draft, np.zeros(0), turn=0, effort=_GLANCE)
        return first_look.score + _HOPE * price(draft)

    def _in_full(self, draft: Draft, turn: int) -> ScoredModel:
        return self._scored(draft, self._correlations(draft), turn, effort=1.0)

    def _correlations(self, draft: Draft) -> Array:
        return TiltPoint(draft, draft, self._moments.near, mixes=False).errors

    def refined(self, start: Draft) -> ScoredModel:
        """Tilt the mixes and the flows toward the correlations, and then the flows toward all."""
        problem = self._problem
        draft = self._toward_correlations(start, start)
        if problem.clocked is not None:
            self._aim_through_clock(draft, problem.clocked)
            draft = self._toward_correlations(draft, start)
        scored = self._in_full(draft, 1)
        return scored if problem.load is None else self._toward_buckets(scored, problem.load)

    def _toward_correlations(self, draft: Draft, origin: Draft) -> Draft:
        """Hold the means of the slow levels; but less firmly, if that would miss a correlation."""
        problem = self._problem
        # A long trace fixes its memory so tightly that it would bend the mixes too far.
        aims = self._moments.all if self._is_whole else self._moments.near
        steps = problem.effort.tilt_steps or (_MOMENT_STEPS if problem.load else 2 * _MOMENT_STEPS)
        for firmness in _FIRMNESS:
            held = kept_levels(origin, firmness * len(problem.sample))
            draft = calibrate(
                draft,
                aims + held,
                mixes=True,
                steps=steps,
                go_on=problem.budget.left,
                origin=origin,
            )
            if not held or np.abs(self._correlations(draft)).max() < _SAFE:
                break
        return draft

    def _toward_buckets(self, origin: ScoredModel, load: Load) -> ScoredModel:
        """Sample and tilt in turns. After a step that makes the score worse, try a part of it."""
        go_on = self._problem.budget.left
        fluid = RoughFluid(origin.draft, load)
        best = last = origin
        for turn in range(_TURNS):
            assert best.envelope is not None
            errors = (best.envelope.buckets - self._wanted.buckets) * self._weights.buckets
            if np.abs(errors).max() < _NEAR or not go_on():
                break
            if last is best:
                offsets = best.envelope.buckets - fluid(best.draft.flows.matrix).values
                if not np.isfinite(offsets).all():
                    break
                buckets = Buckets(fluid, offsets, self._wanted.buckets, self._weights.buckets)
                aims: list[Aim] = [*self._moments.all, buckets]
                draft = calibrate(
                    best.draft, aims, mixes=False, steps=_STEPS, go_on=go_on, origin=origin.draft
                )
            else:
                draft = _between(best.draft, last.draft)
            last = self._in_full(draft, 2 + turn)
            best = max(best, last, key=lambda scored: scored.score)
        return best


def _between(near: Draft, far: Draft) -> Draft:
    step = np.log(far.flows.matrix / near.flows.matrix)
    return replace(near, flows=near.flows.tilted(_RETREAT * step))

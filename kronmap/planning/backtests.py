"""Judging a method on the later part of a log: by a plan's own question, or by nine others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.bursts import FEWEST_ROWS, gap_of, load_of
from kronmap.fitting.comparison import cycle_pair, misplaced
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.trace_fit import fit
from kronmap.linalg.arrays import Array, Seed
from kronmap.models.description import aligned, number_text
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.clock import tally_under
from kronmap.planning.futures.origins import PlanBacktest
from kronmap.planning.questions import CUSTOMERS, Asked, LogQuestion, checked_confidence
from kronmap.planning.search import Dimensions
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.rules import Rules, with_speeds
from kronmap.queues.sources.columns import NamedColumns
from kronmap.queues.sources.customers import as_distribution, draw_times
from kronmap.queues.sources.workload import trace_or_model
from kronmap.traces.resolution import dithered
from kronmap.traces.statistics.questions import Questions, block_bootstrap, typical_factor
from kronmap.traces.trace import Trace, as_window, window_of
from kronmap_kernels.threads import parallel_map

_SAMPLED_ROWS = 4_000_000
_SAMPLES = (9, 41)  # The fewest and the most.


@dataclass(frozen=True, repr=False)
class Backtest:
    """A model's predictions beside the later rows of its trace. `print` shows the table.

    Waits are in mean works. Each answer has a small floor added: 0.05 for a mean wait, 0.5 for its
    99th percentile, and 0.005 for a loss.

    Attributes:
        fit: That of the earlier part.
        questions: What was asked. A utilization is that of the earlier part.
        actual: The answers of the later part.
        predicted: For `"model"`, `"replay"` and `"bootstrap"`, what each makes of the earlier part.
        low: With `high`, the range that holds 90 % of the model's samples.
        wrong_hour: The share of the later arrivals that the clock puts in another hour of its
            cycle; None without a clock.

    Examples:
        >>> sorted(km.backtest(km.example_trace(2000), work="service", regimes=4).factors)
        ['bootstrap', 'model', 'replay']
    """

    fit: Fit
    questions: list[str]
    actual: Array
    predicted: dict[str, Array]
    low: Array
    high: Array
    wrong_hour: float | None

    @property
    def factors(self) -> dict[str, float]:
        """The typical factor by which each method is off."""
        return {name: typical_factor(own / self.actual) for name, own in self.predicted.items()}

    def __repr__(self) -> str:
        rows = [["", "later part", *self.predicted, "model's 90 % range"]]
        for i, question in enumerate(self.questions):
            answers = [self.actual[i], *(own[i] for own in self.predicted.values())]
            span = f"{number_text(self.low[i], 3)} to {number_text(self.high[i], 3)}"
            rows.append([question, *(number_text(x, 3) for x in answers), span])
        rows.append(["typical factor off", "", *(f"{x:.2f}" for x in self.factors.values()), ""])
        inside = np.sum((self.low <= self.actual) & (self.actual <= self.high))
        lines = ["", f"{inside} of {len(self.actual)} answers lie in the model's range."]
        if self.wrong_hour is not None:
            lines.append(f"The clock puts {self.wrong_hour:.1%} of the arrivals in another hour.")
        return "\n".join([*aligned(rows), *lines])

    def to_dict(self) -> dict[str, Any]:
        """Return what `kronmap backtest --json` prints."""
        columns = {"actual": self.actual, **self.predicted, "low": self.low, "high": self.high}
        lists = {name: own.tolist() for name, own in columns.items()}
        return {
            "questions": self.questions,
            **lists,
            "factors": self.factors,
            "wrong_hour": self.wrong_hour,
        }


def _held_out(trace: Trace, split: float) -> tuple[Trace, Trace]:
    """Return the earlier share of the rows, and the later ones, which keep the rows around them."""
    count = int(split * len(trace))
    window = window_of(trace)
    around = window and window._replace(rows=window.rows[count:])
    return trace[:count], as_window(trace[count:], around)


@takes_pool
def backtest(
    trace: Any,
    *,
    work: Any = None,
    target: float | str | None = None,
    gap: int | str | None = None,
    split: float = 0.5,
    cycle: Any = "auto",
    kinds: Mapping[str, str] | None = None,
    regimes: int | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
    horizon: Any = None,
    confidence: float | str = 0.9,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    arrival_scale: float = 1.0,
    speed: float | Sequence[float] = 1.0,
    by: int | str | None = None,
    only: Any = None,
    plus: Any = None,
    **pool: Unpack[PoolKeywords],
) -> Backtest | PlanBacktest:
    """Test on a log's own past: plans for a `target`, or else a model's answers to nine questions.

    With a target, this is the backtest of `plan`: a plan is made at each of several origins.

    Without one, the earlier rows are fitted, and the questions on waits, loss and counts are put to
    the later ones. The model answers with the median of samples as long as the later part. Beside
    it stand a replay of the earlier part, and its block bootstrap.

    Args:
        trace: A `Trace`, a frame or an array.
        work: As in `workload_queue`; by default the first kind that `fit` takes.
        target: As in `plan`.
        gap: The column of gaps, if it is not named `gap`.
        split: The share of the rows that is fitted, for the nine questions.
        cycle: As in `fit`.
        kinds: As in `fit`.
        regimes: As in `fit`.
        rng: Seeds the fit and the samples. Without it the result is repeatable.
        progress: Called with the share of the fit that is done, and a few words.
        horizon: As in `plan`.
        confidence: As in `plan`.
        quantile: As in `plan`.
        metric: As in `plan`.
        arrival_scale: As in `plan`.
        speed: As in `plan`.
        by: As in `plan`.
        only: As in `plan`.
        plus: As in `plan`.
        **pool: `capacity`, `patience` and the other `PoolKeywords`, for a target.

    Returns:
        The plans beside what was needed; or the nine answers beside the three predictions.

    Raises:
        TraceError: The trace has no gaps, or a part has fewer than 500 rows.

    Examples:
        >>> km.backtest(km.example_trace(2000), work="service", regimes=4).questions[0]
        'mean wait, 4 servers at 0.6'
    """
    rules, common = with_speeds(pool, speed)
    given = Dimensions(arrival_scale=arrival_scale, speed=common)
    if target is None:
        if (given, rules, horizon, by, only, plus) != (Dimensions(), Rules(), *[None] * 4):
            raise TraceError(
                "The nine questions have their own queues. Give a target, to ask yours."
            )
        options = {"work": work, "gap": gap, "cycle": cycle, "kinds": kinds, "regimes": regimes}
        return _nine_questions(trace, split, rng, progress, options)
    columns = NamedColumns(work, gap, by, plus)
    asked = Asked(columns, rules, given, target, metric, quantile, only, CUSTOMERS, None)
    asked, rows = asked.of(trace)
    if not isinstance(rows, Trace):
        raise TraceError("A backtest needs a log, not a model.")
    log = LogQuestion.of(rows, asked, cycle, kinds)
    tested = log.backtest(log.horizon(horizon), checked_confidence(confidence))
    if tested is None:
        raise TraceError("The log is too short for a backtest, which needs some hundred requests.")
    return tested


def _nine_questions(
    trace: Any, split: float, rng: Seed, progress: Progress | None, options: dict[str, Any]
) -> Backtest:
    """Fit the earlier rows with some `options`, and judge the model on the later ones."""
    work, gap = options["work"], options["gap"]
    rows = trace_or_model(trace)
    if not isinstance(rows, Trace) or rows.interval is not None or not 0 < split < 1:
        raise TraceError(
            "Without a target, backtest takes single arrivals, and a split between 0 and 1."
        )
    rows = dithered(rows).trace
    earlier, later = _held_out(rows, split)
    load = load_of(earlier, work, gap_of(rows.names, gap), needs=())
    if load is None or len(later) < FEWEST_ROWS:
        raise TraceError(f"A backtest needs a column of gaps, and {FEWEST_ROWS} rows in each part.")
    fitted = fit(earlier, rng=rng, progress=progress, **options)

    service = as_distribution(work) or (None if load.works[0].any() else PH.exponential())
    questions = Questions()
    means = earlier.mean()
    generator = np.random.default_rng(0 if rng is None else rng)
    count = int(np.clip(_SAMPLED_ROWS / len(later), *_SAMPLES))

    def answers(make: Callable[[np.random.Generator], Array], repeats: int) -> Array:
        def answer(own: np.random.Generator) -> Array:
            gaps, (amounts, *_) = load.series(make(own), means)
            if service is not None:
                amounts = draw_times(service, len(gaps), own) / service.mean()
            return questions.answers(gaps, amounts)

        return np.array(parallel_map(answer, generator.spawn(repeats)))

    model = fitted.model
    start = None if earlier.times is None else earlier.times[-1]
    sampled = answers(lambda own: model.sample(len(later), rng=own, start=start), count)
    draws = 1 if service is None else _SAMPLES[0]
    predicted = {
        "model": sampled,
        "replay": answers(lambda _: earlier.values, draws),
        "bootstrap": answers(lambda own: block_bootstrap(earlier.values, len(later), own), count),
    }
    wrong_hour = None
    if model.clock is not None:
        wrong_hour = misplaced(cycle_pair(model.clock, tally_under(model.clock, later)))
    return Backtest(
        fitted,
        questions.names(),
        actual=np.median(answers(lambda _: later.values, draws), axis=0),
        predicted={name: np.median(own, axis=0) for name, own in predicted.items()},
        low=np.quantile(sampled, 0.05, axis=0),
        high=np.quantile(sampled, 0.95, axis=0),
        wrong_hour=wrong_hour,
    )

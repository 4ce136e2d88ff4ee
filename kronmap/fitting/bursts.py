"""A model's envelope beside a trace's: which load is meant, samples of it, and what is missed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP
from kronmap.queues.sources.columns import column_weights
from kronmap.queues.sources.customers import as_distribution
from kronmap.traces.names import hint, is_resource
from kronmap.traces.statistics.envelope import DRAINS, Envelope, Load, envelope_of, spans_of
from kronmap.traces.trace import GAP, Trace, column_index, gap_column
from kronmap_kernels.threads import parallel_map

FEWEST_ROWS = 500  # A shorter trace shows no envelope.
MISSED = np.log(1.5)  # A figure that is further off is reported.
_MOST_NEEDS = 2
_MOST_WORKS = 3  # Each adds to the time of a fit.
_SAMPLED_ROWS = 1_500_000
_FEWEST_SAMPLES = 12
_MOST_SAMPLES = 48
_LEVELS = ("the mean backlog", "the 99th percentile of the backlog")
WIDE_COLUMNS = 20  # A trace with more is wide.
_FIGURES = (
    "the mean work",
    "the 99th percentile of the work",
    "the 99th percentile of the arrivals",
)


def gap_of(names: Sequence[str], gap: int | str | None) -> int | None:
    """Return the gaps of a trace to fit. A single column is those; a wide trace must name them."""
    if gap is None and len(names) > WIDE_COLUMNS and GAP not in names:
        return None
    return 0 if gap is None and len(names) == 1 else gap_column(names, gap)


def load_of(trace: Trace, work: Any, gap: int | None, needs: Any = None) -> Load | None:
    """Return the load that `work` names; by default each duration, or else each amount.

    Beside the first kind stands its product with each of the `needs`.
    """
    names = trace.names
    if gap is None and work is not None:
        raise TraceError("No column is named 'gap'. Say which holds the gaps, with gap= or --gap.")
    if work is None:
        no_work = (*trace.labels, *trace.signed)
        amounts = sorted(n for k, n in enumerate(names) if k != gap and n not in no_work)
        durations = [name for name in amounts if name in trace.units or hint(name) == "duration"]
        chosen = durations or amounts
        kinds = [{names.index(name): 1.0} for name in chosen[:_MOST_WORKS]] or [{}]
    elif as_distribution(work) is None:
        kinds = [column_weights(trace, work, gap)]
    else:
        kinds = [{}]

    works = np.zeros((len(kinds), len(names)))
    for row, weights in zip(works, kinds, strict=True):
        row[list(weights)] = list(weights.values())
    for name in (*trace.labels, *trace.signed):
        if works[:, names.index(name)].any():
            what = "is a category" if name in trace.labels else "can be negative"
            raise TraceError(f"Column {name!r} {what}, so it is no work.")
    if gap is None or len(trace) < FEWEST_ROWS or names[gap] in (*trace.labels, *trace.signed):
        return None
    if not trace.values[:, gap].any():
        return None
    titles = [" + ".join(repr(names[k]) for k in weights) or "the arrivals" for weights in kinds]
    means = trace.mean()
    (first, *_) = Load(gap, works, titles).series(trace.values, means)[1]
    products = {}
    for k in _needs(trace, needs, gap, works[0]):
        products[len(titles)] = k, float(np.mean(first * trace.values[:, k]) / means[k]) or 1.0
        titles.append(f"{titles[0]} times {names[k]!r}")
    return Load(gap, np.vstack([works, *[works[0]] * len(products)]), titles, products)


def _needs(trace: Trace, given: Any, gap: int, work: Array) -> list[int]:
    """Return the columns of what a job holds; by default those named like cores or memory."""
    names = trace.names
    if given is None:
        given = [name for name in names if is_resource(name) and work.any()][:_MOST_NEEDS]
    keys = [given] if isinstance(given, str | int) else given
    places = [column_index(names, key, TraceError) for key in keys]
    return [
        k
        for k in places
        if k != gap
        and not work[k]
        and names[k] not in (*trace.labels, *trace.signed)
        and np.ptp(trace.values[:, k])
    ]


def sampled_envelopes(
    model: MDMAP, load: Load, rows: int, means: Array, seed: int, effort: float = 1.0
) -> list[Envelope]:
    """Measure samples of so many rows, in units of the trace's `means`."""
    held = [column for column, _ in load.needs.values()]
    used = np.union1d(np.flatnonzero(load.works.any(axis=0)), [load.gap, *held])
    if model.clock is not None and model.clock.mixes:
        used = np.arange(len(means))
    part = model.project(used.tolist())
    place = used.tolist().index
    needs = {kind: (place(column), mean) for kind, (column, mean) in load.needs.items()}
    own = Load(place(load.gap), load.works[:, used], load.names, needs)
    count = effort * np.clip(_SAMPLED_ROWS / rows, _FEWEST_SAMPLES, _MOST_SAMPLES)

    def measure(rng: np.random.Generator) -> Envelope:
        return envelope_of(*own.series(part.sample(rows, rng=rng), means[used]))

    return parallel_map(measure, np.random.default_rng(seed).spawn(max(int(count), 2)))


class Bursts(NamedTuple):
    """The envelope of a trace of so many `rows`, its sampling errors, and a model's."""

    load: Load
    rows: int
    wanted: Envelope
    errors: Envelope
    found: Envelope

    def misses(self, allowed: Envelope) -> list[str]:
        """Name the figure that is furthest beyond what is `allowed`, for each kind of work."""
        texts = []
        for j, name in enumerate(self.load.names):
            ratios = [
                found[j] - wanted[j] for found, wanted in zip(self.found, self.wanted, strict=True)
            ]
            excess = [
                np.abs(ratio) / limit[j] for ratio, limit in zip(ratios, allowed, strict=True)
            ]
            worst = int(np.argmax([own.max(initial=0) for own in excess]))
            if excess[worst].max() <= 1:
                continue
            scale, figure = np.unravel_index(excess[worst].argmax(), excess[worst].shape)
            if worst:
                what = f"{_FIGURES[figure]} within {spans_of(self.rows)[scale]:,.0f} mean gaps"
            else:
                what = f"{_LEVELS[figure]} at utilization {1 / DRAINS[scale]:.2f}"
            factor = np.exp(ratios[worst][scale, figure])
            advice = " It may ask for too few servers." if factor < 1 else ""
            texts.append(f"Bursts of {name}: {what} is {factor:.2g} times the trace's.{advice}")
        return texts

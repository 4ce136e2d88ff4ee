"""A cycle with too many arrivals to follow, condensed to fewer. Time stays real.

*Bundles.* In a large pool, k customers of nearly the same work arrive as one, at a pool that is k
times smaller. The load then varies as the real one does, apart from the rounding to whole bundles.

*Windows.* Where a slot of the clock is far longer than the work, only windows in it are simulated.
Each counts once it has forgotten the one before. The work between them enters as a backlog: see
`solvers.simulation.condensed`.

A cycle is drawn whole, or laid out from a shorter stream: see `tiling`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.queues.rules import Rules
from kronmap.queues.sources.customers import Condensed, Customers, Run, joined
from kronmap_kernels.queues.condensing import HEAP, SIZES, fill_bundles
from kronmap_kernels.threads import parallel_map, stop_if_abandoned

GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread most evenly over the fractions.
_MOST_NOISE = 0.1  # The share that bundles may add to the variance of the load.
_ROUNDING = 1 / 6  # The variance that one heap adds to the number of bundles under way.
_PATIENT = 10  # Times the usual wait of a large pool. Less patience feels the rounding.
_MOST_STEPS = 2**17  # Of a cycle.
_IN_STEP = 128  # Customers that a step holds at least, so that its end is a rare event.
_IN_WINDOW = (2**11, 2**14)  # The fewest customers, and as many as a window needs.
_FORGETTING = 1 / 8  # Of a window: what does not count, at least.
_WORTH_SKIPPING = 0.7  # Windows that fill more than this share of the time save too little.
_MOST_HELD = 2**24

#: Yields customers without end, from a phase of the cycle on.
Source: TypeAlias = Callable[[np.random.Generator, float], Iterator[Customers]]


class Traffic(NamedTuple):
    """One cycle, in the time before scaling.

    Attributes:
        probe: A few of its customers.
        classes: Those that must be bundled apart.
        slots: The equal parts in which neither the clock nor the schedule changes.
        quiet_rate: Times the mean work, this is the load of its quiet slots.
        memory: The time after which the servers have forgotten their start.
    """

    probe: Customers
    rules: Rules
    classes: int
    period: float
    slots: int
    mean_gap: float
    quiet_rate: float
    memory: float


class CycleLayout(NamedTuple):
    """How a cycle is condensed. It is cut into `strides` of equally many steps.

    Attributes:
        counted: The steps of each stride that count...
        memory: ...and those before them that are simulated too.
        customers: About how many are simulated in a cycle.
    """

    bundle: int
    noise: float
    scale: float
    classes: int
    step: float
    strides: int
    steps: int
    counted: int
    memory: int
    customers: float

    def can_be_held(self, cycles: int) -> bool:
        """Tell whether so many cycles fit in memory."""
        return cycles * self.customers <= _MOST_HELD


def _bundle_size(traffic: Traffic, wanted: float) -> tuple[int, float]:
    """Return the largest size up to the `wanted` one that adds little noise, and that noise."""
    probe, rules = traffic.probe, traffic.rules
    work = np.asarray(probe.work)
    load = traffic.quiet_rate * work.mean()
    is_hasty = probe.patience is not None and (
        np.median(probe.patience) * load**0.5 < _PATIENT * work.mean()
    )
    if rules.capacity is not None or rules.needs is not None or is_hasty or not load:
        return 1, 0.0  # These depend on single servers.
    low, high = np.quantile(work, [0.1, 0.999]).clip(work.mean() / 8)
    heaps = traffic.classes * (1 + 2 * math.log2(high / low))
    noise_of_one = _ROUNDING * (heaps + 1) / load  # The servers are rounded too.
    size = max(1, min(math.ceil(wanted), int((_MOST_NOISE / noise_of_one) ** 0.5)))
    return size, noise_of_one * size**2 * (size > 1)


def lay_out(traffic: Traffic, budget: float) -> CycleLayout:
    """Come as near to `budget` customers as is safe."""
    arrivals = traffic.period / traffic.mean_gap
    bundle, noise = _bundle_size(traffic, arrivals / budget)
    bundles = arrivals / bundle
    memory = traffic.memory / traffic.mean_gap / bundle  # Like the windows, in bundles.
    fewest, enough = max(_IN_WINDOW[0], 2 * memory), max(_IN_WINDOW[1], 5 * memory)
    strides = traffic.slots * max(1, int(budget / traffic.slots / enough))
    steps = max(1, int(min(_MOST_STEPS, bundles / _IN_STEP) / strides))
    in_step = bundles / strides / steps
    window = max(2, round(max(budget / strides, fewest) / in_step))
    forgetting = math.ceil(max(memory / in_step, _FORGETTING * window))
    window = max(window, 2 * forgetting)
    skips = window <= _WORTH_SKIPPING * steps
    return CycleLayout(
        bundle,
        noise,
        scale=float(np.mean(np.asarray(traffic.probe.work))) or 1.0,
        classes=traffic.classes,
        step=traffic.period / strides / steps,
        strides=strides,
        steps=steps,
        counted=window - forgetting if skips else steps,
        memory=forgetting if skips else math.ceil(memory / in_step),
        customers=bundles * (window / steps if skips else 1),
    )


def _windows(layout: CycleLayout, cycles: int, offset: float) -> tuple[Array, Array]:
    """Return the masks of the steps that count, and of those that are simulated."""
    offsets = (offset + GOLDEN * np.arange(cycles * layout.strides)) % 1 * layout.steps
    places = (np.arange(layout.steps) - offsets.astype(int)[:, None]) % layout.steps
    counts = (places < layout.counted).ravel()
    before = np.cumsum(np.tile(counts, 2))
    ahead = min(layout.memory, len(counts))
    return counts, counts | (before[ahead : ahead + len(counts)] > before[: len(counts)])


class DrawnCycle(NamedTuple):
    """The work of each step, and the kept customers. For gaps, these have their times in steps."""

    work: Array
    customers: Customers
    own_work: Array


#: Makes a cycle from its first step on, and keeps the steps of a mask.
Maker: TypeAlias = Callable[[CycleLayout, int, np.random.Generator, Array], DrawnCycle]


def first_heaps(layout: CycleLayout, rng: np.random.Generator) -> Array:
    """Return heaps that are partly full, as they would be at any time."""
    heaps = np.zeros((layout.classes, SIZES), HEAP)
    heaps["count"] = rng.integers(layout.bundle, size=heaps.shape)
    heaps["work"] = -1
    return heaps


def bundled(piece: Customers, layout: CycleLayout, heaps: Array) -> tuple[Customers, Array]:
    """Return the last customer of each bundle, with the mean work; and its own work."""
    work = np.asarray(piece.work)
    if layout.bundle == 1:
        return piece, work
    codes = np.zeros(0, np.int64)
    if layout.classes > 1:
        codes = np.asarray(piece.codes).clip(max=layout.classes - 1)
    last, means = np.empty(len(work), np.int64), np.empty(len(work))
    count = fill_bundles(heaps, layout.bundle, work, layout.scale, codes, last, means)
    return piece.rows(last[:count])._replace(work=means[:count].copy()), work[last[:count]]


def whole_cycle(
    source: Source, layout: CycleLayout, first: int, rng: np.random.Generator, is_kept: Array
) -> DrawnCycle:
    """Draw all customers of a cycle."""
    heaps = first_heaps(layout, rng)
    work = np.zeros(len(is_kept))
    kept, own_work = [], []
    now = 0.0
    for drawn in source(rng, first * layout.step):
        stop_if_abandoned()
        times = now + np.cumsum(drawn.gaps) / layout.step
        now = times[-1]
        within = slice(np.searchsorted(times, len(work)))
        piece, own = bundled(drawn._replace(gaps=times).rows(within), layout, heaps)
        if len(own):
            steps = piece.gaps.astype(np.int64)
            work[steps[0] : steps[-1] + 1] += np.bincount(steps - steps[0], piece.work)
            chosen = np.flatnonzero(is_kept[steps])
            kept.append(piece.rows(chosen))
            own_work.append(own[chosen])
        if now >= len(work):
            break
    return DrawnCycle(work * layout.bundle, joined(kept), np.concatenate(own_work))


def condensed_run(
    make: Maker,
    layout: CycleLayout,
    rngs: Sequence[np.random.Generator],
    start: float,
    *,
    is_cyclic: bool,
) -> Run:
    """Draw a cycle with each of the `rngs`, from about the share `start` of a cycle on."""
    first = int(start * layout.strides) * layout.steps
    counts, is_kept = _windows(layout, len(rngs), rngs[0].random())
    length = layout.strides * layout.steps
    firsts = range(first, first + len(rngs) * length, length)
    tasks = list(zip(firsts, rngs, np.split(is_kept, len(rngs)), strict=True))
    cycles = parallel_map(lambda task: make(layout, *task), tasks)

    times = np.concatenate([own.customers.gaps + k * length for k, own in enumerate(cycles)])
    steps = times.astype(np.int64).clip(max=len(counts) - 1)
    times -= np.cumsum(~is_kept)[steps]
    counted = counts[steps]
    customers = joined([own.customers for own in cycles])
    customers = customers._replace(gaps=np.diff(times, prepend=0.0) * layout.step, counted=counted)
    kept = np.flatnonzero(is_kept)
    spread = ((np.cumsum(counts) - 0.5) * (layout.steps / layout.counted)).astype(np.int64)
    condensed = Condensed(
        layout.bundle,
        layout.step,
        first,
        work=np.concatenate([own.work for own in cycles]),
        kept=kept,
        spread=np.where(counts, spread, np.arange(len(counts)))[kept],
        stride=layout.steps,
        starts=np.searchsorted(steps, kept),
        own_work=np.concatenate([own.own_work for own in cycles])[counted],
        memory=layout.memory,
        is_cyclic=is_cyclic,
        noise=layout.noise,
    )
    return Run([customers], int(counted.sum()), condensed=condensed)

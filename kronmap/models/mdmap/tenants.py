"""Several independent MDMAPs whose rows share one stream. Their joint space is never formed."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Seed
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.mdmap.clock import Clock, elapsed_at, offset_at
from kronmap.models.mdmap.model import (
    ENDLESS,
    MDMAP,
    blocks_of,
    model_in_units,
    on_days,
    rows_of,
    rows_to_generate,
)
from kronmap.traces.streams import RowStream, merged_blocks, thinned_blocks
from kronmap.traces.synthetic import DrawnColumns, stamped_trace
from kronmap.traces.trace import Trace, check_names, gap_column

SOURCE = "source"
_BLOCK = 2**16  # Rows that all streams together draw at once...
_LEAST_BLOCK = 1024  # ...and that each does.
_LEAD = 4096  # The most mean gaps for which a stream runs before the others join it.


def mean_gap(model: MDMAP, gap: int) -> float:
    """Return the mean gap, which no clock changes."""
    return rows_of(model).even_mean(gap)


class Tenants:
    """Independent MDMAPs that share one stream of arrivals, as `superpose` makes them.

    Attributes:
        models: Each tenant's model.
        names: The columns that all of them have, the gap first; and `source`.
        labels: For each category, the label of each code.
        units: Those that the columns are in. Each is that of the first tenant that knows one.
    """

    def __init__(self, models: Sequence[MDMAP], sources: Sequence[str] | None = None) -> None:
        if not models:
            raise InvalidModelError("There must be at least one tenant.")
        given = [str(k) for k in range(len(models))] if sources is None else sources
        sources = check_names(given, len(models), InvalidModelError)
        units = {name: unit for model in reversed(models) for name, unit in model.units.items()}
        models = [model_in_units(model, units) for model in models]
        gaps = [gap_column(model.names) for model in models]
        gap_names = {None if k is None else m.names[k] for m, k in zip(models, gaps, strict=True)}
        if None in gap_names or len(gap_names) > 1:
            raise InvalidModelError("Each tenant needs a column named 'gap'.")
        shared = [name for name in models[0].names if all(name in m.names for m in models)]
        shared.sort(key=lambda name: name not in gap_names)
        if SOURCE in shared:
            raise InvalidModelError(f"The tenants have a column {SOURCE!r}; project it away.")
        if len({model.clock.unit for model in models if model.clock is not None}) > 1:
            raise InvalidModelError("The tenants' clocks have different units of time.")

        self.models = tuple(models)
        self.names = (*shared, SOURCE)
        self.labels = {name: texts for name in shared if (texts := _joined_labels(models, name))}
        self.labels[SOURCE] = sources
        self.units = {name: units[name] for name in shared if name in units}
        self._rates = np.array([1 / mean_gap(m, m.names.index(shared[0])) for m in models])

    def __repr__(self) -> str:
        return f"<{len(self.models)} tenants ({', '.join(self.names)}): rate {self.rate():.6g}>"

    @property
    def sources(self) -> tuple[str, ...]:
        """Each tenant's label."""
        return self.labels[SOURCE]

    def rate(self) -> float:
        """Return the mean number of rows in a unit of time."""
        return float(self._rates.sum())

    def mean(self) -> Array:
        """Return the mean of each column. That of a category is NaN."""
        amounts = [name for name in self.names[1:] if name not in self.labels]
        own = [[model.marginal(name).mean() for name in amounts] for model in self.models]
        means = dict(zip(amounts, self._rates @ own / self.rate(), strict=True))
        return np.array([1 / self.rate(), *(means.get(name, np.nan) for name in self.names[1:])])

    def sample(self, n: int, *, rng: Seed = None, start: Any = None) -> Array:
        """Draw `n` consecutive rows, as `MDMAP.sample` does."""
        blocks, _ = self._blocks(np.random.default_rng(rng), start)
        return RowStream(blocks).take(sample_size(n, len(self.names)))

    def _blocks(
        self, rng: np.random.Generator, start: Any, copies: float = 1
    ) -> tuple[Iterator[Array], float]:
        """Return the rows from `start` or from a random time, and that time on the clock."""
        clock = longest_clock(self.models)
        phase = 0.0
        if clock is not None:
            phase = rng.random() * clock.period if start is None else elapsed_at(clock, start)
        models = [on_days(model, rng, ENDLESS, start) for model in self.models]
        options: dict[str, Any] = {"copies": copies, "rounded": True}
        return shared_blocks(models, self.names, self.labels, rng, phase, **options), phase

    def generate(
        self, n: int | None = None, *, duration: Any = None, start: Any = None, rng: Seed = None
    ) -> Trace:
        """Draw a trace, as `MDMAP.generate` does."""
        return generated(self, n, duration, start, rng)


def generated(
    tenants: Tenants, n: int | None, duration: Any, start: Any, rng: Seed, copies: float = 1
) -> Trace:
    """Draw a trace of some tenants, with so many times their users."""
    rows = rows_to_generate(n, duration, len(tenants.names))
    blocks, phase = tenants._blocks(np.random.default_rng(rng), start, copies)  # noqa: SLF001
    clock = longest_clock(tenants.models)
    if clock is not None and start is None:
        start = clock.origin + phase
    means = tenants.mean()
    means[0] /= copies
    signed = [name for own in tenants.models for name in own.shifts if name in tenants.names]
    columns = DrawnColumns(tenants.names, means, tenants.labels, tenants.units, signed)
    return stamped_trace(blocks, columns, rows, duration, start, offset_at(clock, start))


def _joined_labels(models: Sequence[MDMAP], name: str) -> tuple[str, ...]:
    each = [model.columns[model.names.index(name)].labels or () for model in models]
    if any(each) and not all(each):
        raise InvalidModelError(f"Column {name!r} is a category for some tenants only.")
    return tuple(dict.fromkeys(label for labels in each for label in labels))


def longest_clock(models: Sequence[MDMAP]) -> Clock | None:
    """Return the clock with the longest period, if any model has one."""
    clocks = [model.clock for model in models if model.clock is not None]
    return max(clocks, key=lambda clock: clock.period, default=None)


def _arranged(
    model: MDMAP,
    blocks: Iterator[Array],
    names: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    number: int,
) -> Iterator[Array]:
    """Pick the named columns, with the codes of `labels`. One that the model lacks is `number`."""
    for block in blocks:
        rows = np.full((len(names), len(block)), float(number))
        for row, name in zip(rows, names, strict=True):
            if name in model.names:
                k = model.names.index(name)
                row[:] = block[:, k]
                if own := model.columns[k].labels:
                    codes = np.array([labels[name].index(label) for label in own])
                    row[:] = codes[row.astype(np.int64)]
        yield rows.T


def shared_blocks(
    models: Sequence[MDMAP],
    names: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    rng: np.random.Generator,
    phase: float,
    *,
    copies: float = 1,
    rounded: bool = False,
    rows: int = _BLOCK,
) -> Iterator[Array]:
    """Yield the merged rows of independent copies of each model. The first name is the gap.

    All clocks start at `phase`. A stream starts at an arrival, which is likely to lie in a burst,
    so each of several runs alone for a random time first. A fraction of a copy keeps that share
    of a whole copy's rows. If only a few `rows` are wanted, the blocks are small. The copies of a
    model share the levels of its days.
    """
    models = [on_days(model, rng, ENDLESS) for model in models]
    rates = np.array([1 / mean_gap(model, model.names.index(names[0])) for model in models])
    shares = np.minimum(copies - np.arange(np.ceil(copies)), 1)
    is_alone = len(models) * len(shares) == 1
    streams = []
    leads = []
    for number, (model, rate) in enumerate(zip(models, rates, strict=True)):
        size = max(_LEAST_BLOCK, int(min(rows, _BLOCK) * rate / rates.sum() / len(shares)))
        for share, own in zip(shares, rng.spawn(len(shares)), strict=True):
            leads.append(0.0 if is_alone else own.random() * _LEAD / rate)
            blocks = blocks_of(model, own, size, phase - leads[-1], rounded=rounded)
            stream = _arranged(model, blocks, names, labels, number)
            streams.append(stream if share == 1 else thinned_blocks(stream, share, own))
    return streams[0] if is_alone else merged_blocks(streams, leads)

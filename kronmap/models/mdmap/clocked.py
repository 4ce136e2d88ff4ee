"""A stationary chain under a clock: its rows, the likelihood of a trace, and one moment of it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.clock import Clock, TimeChange, even_rows, timed_rows, unit_told
from kronmap.models.mdmap.columns import Branches, Column, Subgenerator, renamed
from kronmap.models.mdmap.couplings.base import StateChain
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.traces.trace import GAP
from kronmap.traces.units import Units, checked_unit, unit_of


def require_fitting(clock: object, chain: StateChain) -> None:
    """Refuse a clock that does not suit a model's columns."""
    columns = {column.name: column for column in chain.columns}
    if not isinstance(clock, Clock) or GAP not in columns:
        raise InvalidModelError("clock must be a km.Clock, and needs a column named 'gap'.")
    others = {name: column for name, column in columns.items() if name != GAP}
    if not all(isinstance(column, Branches) for column in others.values()):
        raise InvalidModelError("Under a clock, every column but the gap must be km.Branches.")
    for name in clock.scales:
        if name not in others or others[name].kind != "continuous":
            raise InvalidModelError(f"The clock scales {name!r}, which is no continuous column.")
    for name, shares in clock.mixes.items():
        labels = others[name].labels if name in others else None
        if not labels or len(labels) != shares.shape[1] or chain.as_regimes() is None:
            raise InvalidModelError(
                f"The clock mixes {name!r}, which must be a category of {shares.shape[1]} classes"
                " in a model with regimes."
            )


def with_clocks_unit(units: Units, clock: Clock | None) -> Units:
    """Add the unit of the gaps that a clock tells, and refuse one that it contradicts."""
    if clock is None or not isinstance(units, Mapping):
        return units
    if GAP not in units:
        told = unit_told(clock)
        return {GAP: told, **units} if told else units
    if unit_of(clock.unit) != checked_unit(units[GAP], InvalidModelError):
        raise InvalidModelError(
            f"The gaps are in {units[GAP]}, but the clock's unit is {clock.unit:g} s. Give the"
            " clock the same, with unit=."
        )
    return units


def timed_blocks(
    clock: Clock,
    names: Sequence[str],
    blocks: Iterable[Array],
    phase: float | None,
    rng: np.random.Generator,
) -> Iterator[Array]:
    """Put blocks of rows under a clock, from a real phase; without one, from a random arrival."""
    if phase is None:
        even = rng.random() * clock.period
    else:
        even = float(TimeChange(clock).even(np.array(phase)))
    for block in blocks:
        yield timed_rows(clock, names, block, even, rng).values
        even = (even + block[:, names.index(GAP)].sum()) % clock.period


def timed_loglik(clock: Clock, chain: StateChain, values: Array, phases: Array) -> float:
    """Return the log-likelihood of rows at known phases, under a clock that mixes no category."""
    names = [column.name for column in chain.columns]
    slots = TimeChange(clock).slots(phases)
    stretched = np.log(clock.rates)[slots] @ (values[:, names.index(GAP)] > 0)
    for name, factors in clock.scales.items():
        stretched -= np.log(factors)[slots] @ (values[:, names.index(name)] > 0)
    return chain.loglik(even_rows(clock, names, values, phases)) + float(stretched)


def scaled_column(column: Column, factor: float) -> Column:
    """Return the column with its values multiplied. They are then no longer whole."""
    if factor == 1:
        return column
    if isinstance(column, Branches):
        resolution = column.resolution and column.resolution * factor
        scaled: Column = Branches(column.means * factor, column.orders, resolution=resolution)
    else:
        scaled = Subgenerator(cast(Subgenerator, column).A / factor)
    return renamed(scaled, column.name)


def with_classes(chain: StateChain, name: str, wanted: Array) -> Regimes:
    """Reweigh the regimes, so that a category has these shares and each class keeps its rows."""
    regimes = chain.as_regimes()
    assert regimes is not None
    P, mixes = regimes
    k = [column.name for column in chain.columns].index(name)
    codes = cast(Branches, chain.columns[k]).means.astype(np.int64)
    ratios = wanted[codes] / np.maximum(np.bincount(codes, chain.joint([k]))[codes], 1e-300)
    weighed = mixes[k] * ratios + 1e-300
    before = Regimes(P, mixes).shares()
    shares = before * weighed.sum(axis=1) + 1e-12
    shares /= shares.sum()
    flows = Joint(before[:, None] * P + 1e-9 * np.outer(shares, shares), shares, shares)
    mixes[k] = weighed / weighed.sum(axis=1, keepdims=True)
    return Regimes(flows.conditional(), mixes)

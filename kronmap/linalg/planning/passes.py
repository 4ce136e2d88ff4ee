"""One pass over a vector: what it does, how it is tiled, and what it should cost.

Costs are rough counts of processor cycles. They only have to rank the ways of grouping factors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import ALWAYS_DENSE, Factor, rows
from kronmap_kernels.compiler import vector_unit
from kronmap_kernels.stages import LINE

# The vectors that a pass may read or write.
INPUT = 0
OUTPUT = 1
WORK = (2, 3)

LARGEST_TILE = 128 * 1024  # Two of them, and the next one on its way, fit in a level-2 cache.
SMALL_TILE = 24 * 1024  # Fits in a level-1 cache.
LONG_ROW = 384  # Bytes in a row of a tile, from which a strided read of a cache is at full speed.
CACHED_VECTOR = 12 * 2**20  # Beyond this, a pass runs at the speed of main memory.
BLAS_ORDER = 128  # Above this order, BLAS's packing pays.
_SUMS_UNDER_WAY = 10  # Keep two multipliers with a latency of four or five cycles busy.
_SPARE_REGISTERS = 4
_STAGE_CYCLES = 40  # Calling a stage.
_BLAS_CYCLES = 2000  # Each matrix of a batch.
_PYTHON_CYCLES = 20_000  # Leaving compiled code for a library.


class Step(NamedTuple):
    """Neighbouring factors that are applied at once: I(before) x factors x I(after).

    The factors form a Kronecker product, or with `is_sum` a Kronecker sum.
    """

    before: int
    factors: tuple[Factor, ...]
    after: int
    is_sum: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the factors' product."""
        return rows(self.factors), math.prod(f.shape[1] for f in self.factors)

    @property
    def small(self) -> bool:
        """Whether its factors are so small that they can share registers with a neighbour."""
        first = self.factors[0]
        return first.kind == "dense" and first.shape[0] == first.shape[1] <= ALWAYS_DENSE

    def blocking(self, dtype: np.dtype[Any], span: int = 12) -> tuple[int, int]:
        """Return the registers that a unit of work takes from a row of `span`, and its blocks."""
        if len(self.factors) > 1:
            return 1, 1
        widths = tuple(width for width in (4, 3, 2, 1) if span % width == 0)
        if self.factors[0].kind == "sparse":
            return widths[0], self.shape[1]
        return _dense_blocking(self.shape[1], widths, 2 if dtype.kind == "c" else 1)

    @property
    def multiplications(self) -> int:
        """The multiplications for one fibre of the pass."""
        each = sum(f.multiplications * (self.shape[0] // f.shape[0]) for f in self.factors)
        if self.is_sum:  # The factors share one diagonal.
            each -= (len(self.factors) - 1) * self.shape[0]
        return self.before * self.after * each

    @property
    def cycles(self) -> float:
        """The cycles for one register of fibres: arithmetic, or else loads and stores."""
        moves = self.before * self.after * sum(self.shape)
        rate = 1.0 if self.factors[0].kind == "sparse" else 0.5
        return max(rate * self.multiplications, moves) + 0.4 * moves


@cache
def _dense_blocking(columns: int, widths: tuple[int, ...], parts: int) -> tuple[int, int]:
    """Return a block with as many columns as there are registers left for their sums."""

    def blocks(width: int) -> int:
        return -(-columns // max(1, (vector_unit().registers - parts * (width + 1)) // width))

    def cost(width: int) -> float:  # The loads, and the stalls when too few sums are under way.
        sums = width * columns / blocks(width)
        return blocks(width) + columns / width + columns * max(0, 1 - sums / _SUMS_UNDER_WAY)

    best = min(widths, key=cost)
    return best, blocks(best)


def chain(sizes: list[int], factors: list[tuple[int, Factor]], dtype: np.dtype[Any]) -> list[Step]:
    """Apply each (axis, factor) in turn to axes of these sizes, fusing small neighbours."""
    registers = vector_unit().registers // (2 if dtype.kind == "c" else 1)
    sizes = list(sizes)
    steps = list[Step]()
    for axis, factor in factors:
        steps.append(Step(math.prod(sizes[:axis]), (factor,), math.prod(sizes[axis + 1 :])))
        sizes[axis] = factor.shape[1]
    # Two factors of order 2 take as much arithmetic as their product, which takes fewer loads.
    steps = [
        step._replace(factors=(_formed(step.factors, dtype),)) if len(step.factors) > 1 else step
        for step in _joined(steps, lambda step: step.shape[0] == 4)
    ]
    # Where registers are few, a factor does better to spend them on sharing its coefficients.
    room = registers if vector_unit().registers > 16 else 0
    return _joined(steps, lambda s: s.shape[0] + max(f.shape[0] for f in s.factors) <= room)


def _joined(steps: list[Step], fits: Callable[[Step], bool]) -> list[Step]:
    joined = steps[:1]
    for step in steps[1:]:
        last = joined[-1]
        both = Step(step.before, (*step.factors, *last.factors), last.after)
        if step.small and last.small and step.after == last.shape[0] * last.after and fits(both):
            joined[-1] = both
        else:
            joined.append(step)
    return joined


def summed(steps: list[Step], dtype: np.dtype[Any]) -> list[Step]:
    """Join terms that are one dense factor each, on neighbouring axes, as far as registers go."""
    room = vector_unit().registers // (2 if dtype.kind == "c" else 1) - _SPARE_REGISTERS
    joined: list[Step] = []
    for step in sorted(steps, key=lambda own: own.after):
        last = joined[-1] if joined else step
        are_neighbours = joined and step.after == last.shape[0] * last.after
        if are_neighbours and step.shape[0] * last.shape[0] <= room:
            joined[-1] = Step(step.before, (*step.factors, *last.factors), last.after, True)
        else:
            joined.append(step)
    return joined


def _formed(factors: tuple[Factor, ...], dtype: np.dtype[Any]) -> Factor:
    product = reduce(np.kron, (factor.data.astype(dtype) for factor in factors))
    return Factor("dense", product.shape, product, dtype)


class Bands(NamedTuple):
    """The tables of a banded pass; see `bands`."""

    length: int  # Of a row.
    indptr: Array  # The entries of each row of the result, by their kind.
    offsets: Array  # For each entry, in bytes: the shift of the input, and its diagonal.
    weights: Array
    diagonals: Array

    @property
    def tables(self) -> tuple[Array, Array, Array, Array]:
        """The four arrays."""
        return self.indptr, self.offsets, self.weights, self.diagonals


@dataclass(frozen=True)
class Pass:
    """Multiply the middle axis of a (left, size, right) vector by a sum of chains of steps."""

    kind: Literal["tiled", "banded", "blas", "sparse", "operator"]
    left: int
    right: int
    chains: tuple[tuple[Step, ...], ...]
    dtype: np.dtype[Any]
    source: int = INPUT
    target: int = OUTPUT
    add: bool = False
    bands: Bands | None = None  # In place of chains, if banded.
    pieces: int = 1  # Neighbouring passes with as many pieces are run piece by piece, in the cache.

    @cached_property
    def sizes(self) -> "FibreLengths":
        """The lengths of a fibre."""
        if self.bands:
            return FibreLengths(self.bands.length, self.bands.length, self.bands.length)
        steps = [step for steps in self.chains for step in steps]
        lengths = [step.before * n * step.after for step in steps for n in step.shape]
        return FibreLengths(lengths[0], lengths[-1], max(lengths))

    @property
    def entries(self) -> "VectorLengths":
        """The lengths of the vectors read and written."""
        fibres = self.left * self.right
        return VectorLengths(fibres * self.sizes.read, fibres * self.sizes.written)

    @property
    def in_place(self) -> bool:
        """Whether source and target may be the same vector."""
        return self.kind == "tiled" and self.sizes.read == self.sizes.written

    @property
    def fibres(self) -> int:
        """The fibres that tiles are cut from: neighbours in memory, or else whole rows."""
        if self.right > 1:
            return self.right
        return self.left // self.pieces

    @cached_property
    def lanes(self) -> int:
        """The fibres in a tile: whole units of work for every step, shared evenly among tiles."""
        register = vector_unit().bytes
        length = self.sizes.longest
        widths = {step.blocking(self.dtype)[0] for steps in self.chains for step in steps}
        unit = register * max(2, math.lcm(*widths))
        row = SMALL_TILE // length
        if self.right > 1:
            unit = math.lcm(unit, LINE)
            row = max(row, min(self._long_row, LARGEST_TILE // length))
        if unit * length > 1.5 * LARGEST_TILE or self.fibres * self.dtype.itemsize < 4 * unit:
            unit = 2 * register
        units = -(-self.fibres * self.dtype.itemsize // unit)
        tiles = -(-units // max(1, row // unit))
        return -(-units // tiles) * unit // self.dtype.itemsize

    @property
    def _cached(self) -> bool:
        return self.traffic < 2 * CACHED_VECTOR

    @property
    def _long_row(self) -> int:
        if self._cached:
            return LONG_ROW
        return 2 * LONG_ROW

    @property
    def tile_bytes(self) -> int:
        """The size of one tile, with the spare rows that a transposition needs."""
        width = vector_unit().bytes // self.dtype.itemsize
        return -(-self.sizes.longest // width) * width * self.lanes * self.dtype.itemsize

    @property
    def flops(self) -> int:
        """The real multiplications and additions."""
        if self.bands:
            return 3 * len(self.bands.weights) * self.bands.length
        each = sum(step.multiplications for steps in self.chains for step in steps)
        return (8 if self.dtype.kind == "c" else 2) * self.left * self.right * each

    @property
    def traffic(self) -> int:
        """The bytes of the vectors read and written."""
        return (self.entries.read + (1 + self.add) * self.entries.written) * self.dtype.itemsize

    @property
    def cycles(self) -> float:
        """The estimated time."""
        register = vector_unit().bytes
        steps = [step for steps in self.chains for step in steps]
        moving = self.traffic / register * (1.0 if self._cached else 2.5)
        if self.bands:
            if self.bands.diagonals.nbytes <= LARGEST_TILE:
                rate = 0.7
            else:
                rate = 1.3
            return moving + rate * self.flops * self.dtype.itemsize / register
        if self.kind != "tiled":
            width = register // self.dtype.itemsize
            skinny = self.kind == "sparse" or self.right > 1
            used = min(1.0, (self.right if skinny else self.left) / (4 * width))
            arithmetic = self.left * self.right * steps[0].cycles / width
            calls = self.left if self.right > 1 else 1
            return (
                _PYTHON_CYCLES
                + _BLAS_CYCLES * calls
                + 2 * moving
                + 1.5 * arithmetic / max(used, 0.5 / width)
            )
        row = self.lanes * self.dtype.itemsize
        tiles = -(-self.fibres // self.lanes) * (self.left if self.right > 1 else self.pieces)
        each = sum(step.cycles for step in steps) * (4 if self.dtype.kind == "c" else 1)
        if self.tile_bytes > 1.5 * SMALL_TILE:
            each *= 1.1 if self.tile_bytes <= LARGEST_TILE / 2 else 1.2
        if self.right > 1:
            moving *= 1 + 0.5 * (self._long_row / max(row, 128)) ** 2
        if self.right == 1 or self.fibres < self.lanes:
            each += 2.5 * (self.sizes.read + self.sizes.written)
        return moving + tiles * (each * row / register + _STAGE_CYCLES * (len(steps) + 2))


class FibreLengths(NamedTuple):
    """The length of a fibre when it is read, when it is written, and at its longest."""

    read: int
    written: int
    longest: int


class VectorLengths(NamedTuple):
    """The lengths of the vectors that a pass reads and writes."""

    read: int
    written: int


def longest_fibre() -> int:
    """Return the length of the longest fibre that a tile can hold."""
    return LARGEST_TILE // (2 * vector_unit().bytes)

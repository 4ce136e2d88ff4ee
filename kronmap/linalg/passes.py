"""One pass over a vector: what it does, how it is tiled, and what it should cost.

Costs are rough counts of processor cycles. They only have to rank the ways of grouping factors.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import ALWAYS_DENSE, Factor, rows
from kronmap_kernels.compiler import vector_unit

INPUT, OUTPUT, WORK = 0, 1, (2, 3)  # The vectors that a pass may read or write.

LARGEST_TILE = 128 * 1024  # Two of them, and the next one on its way, fit in a level-2 cache.
SMALL_TILE = 16 * 1024  # Two of them fit in a level-1 cache.
LONG_ROW = 1024  # Bytes in a row of a tile, from which a strided read runs at full speed.
CACHED_VECTOR = 16 * 2**20  # Beyond this, a pass runs at the speed of main memory.
BLAS_ORDER = 128  # Above this order, BLAS's packing pays.
_STAGE_CYCLES = 40  # Calling a stage.
_PYTHON_CYCLES = 20_000  # Leaving compiled code for a library.


class Step(NamedTuple):
    """Neighbouring factors that are applied at once: I(before) x factors x I(after)."""

    before: int
    factors: tuple[Factor, ...]
    after: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the factors' product."""
        return rows(self.factors), math.prod(f.shape[1] for f in self.factors)

    @property
    def fused(self) -> bool:
        """Whether a whole fibre fits in registers."""
        first = self.factors[0]
        return first.kind == "dense" and first.shape[0] == first.shape[1] <= ALWAYS_DENSE

    @property
    def multiplications(self) -> int:
        """The multiplications for one fibre of the pass."""
        each = sum(f.multiplications * (self.shape[0] // f.shape[0]) for f in self.factors)
        return self.before * self.after * each

    @property
    def cycles(self) -> float:
        """The cycles for one register of fibres: arithmetic, or else loads and stores."""
        moves = self.before * self.after * sum(self.shape)
        rate = 1.0 if self.factors[0].kind == "sparse" else 0.5
        return max(rate * self.multiplications, moves) + 0.25 * moves


def chain(sizes: list[int], factors: list[tuple[int, Factor]], dtype: np.dtype[Any]) -> list[Step]:
    """Apply each (axis, factor) in turn to axes of these sizes, fusing small neighbours."""
    registers = vector_unit().registers // (2 if dtype.kind == "c" else 1)
    sizes, steps = list(sizes), list[Step]()
    previous = -1
    for axis, factor in factors:
        step = Step(math.prod(sizes[:axis]), (factor,), math.prod(sizes[axis + 1 :]))
        sizes[axis] = factor.shape[1]
        if axis == previous - 1 and step.fused and steps[-1].fused:
            both = Step(step.before, (factor, *steps[-1].factors), steps[-1].after)
            if both.shape[0] + max(f.shape[0] for f in both.factors) <= registers:
                step = both
                steps.pop()
        steps.append(step)
        previous = axis
    return steps


class Bands(NamedTuple):
    """The tables of a banded pass; see `bands`."""

    length: int  # Of a row.
    indptr: Array  # The entries of each row of the result.
    offsets: Array  # For each entry, in bytes: the shift of the input, and its diagonal.
    weights: Array
    diagonals: Array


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

    @cached_property
    def sizes(self) -> tuple[int, int, int]:
        """The length of a fibre before, after, and at its longest."""
        if self.bands:
            return (self.bands.length,) * 3
        lengths = [s.before * n * s.after for c in self.chains for s in c for n in s.shape]
        return lengths[0], lengths[-1], max(lengths)

    @property
    def entries(self) -> tuple[int, int]:
        """The lengths of the vectors read and written."""
        return self.left * self.sizes[0] * self.right, self.left * self.sizes[1] * self.right

    @property
    def in_place(self) -> bool:
        """Whether source and target may be the same vector."""
        return self.kind == "tiled" and self.sizes[0] == self.sizes[1]

    @property
    def fibres(self) -> int:
        """The fibres that tiles are cut from: neighbours in memory, or else whole rows."""
        return self.right if self.right > 1 else self.left

    @cached_property
    def lanes(self) -> int:
        """The fibres in a tile: pairs of registers, shared evenly among the tiles."""
        pair = 2 * vector_unit().bytes
        row = SMALL_TILE // self.sizes[2]
        if self.right > 1:
            row = max(row, min(LONG_ROW, LARGEST_TILE // self.sizes[2]))
        pairs = -(-self.fibres * self.dtype.itemsize // pair)
        tiles = -(-pairs // max(1, row // pair))
        return -(-pairs // tiles) * pair // self.dtype.itemsize

    @property
    def tile_bytes(self) -> int:
        """The size of one tile, with the spare rows that a transposition needs."""
        width = vector_unit().bytes // self.dtype.itemsize
        return -(-self.sizes[2] // width) * width * self.lanes * self.dtype.itemsize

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
        return (self.entries[0] + (1 + self.add) * self.entries[1]) * self.dtype.itemsize

    @property
    def cycles(self) -> float:
        """The estimated time."""
        register = vector_unit().bytes
        steps = [step for steps in self.chains for step in steps]
        moving = self.traffic / register * (2.0 if self.traffic < 2 * CACHED_VECTOR else 6.0)
        if self.bands:
            return moving + 0.7 * self.flops * self.dtype.itemsize / register
        if self.kind != "tiled":
            width = register // self.dtype.itemsize
            skinny = self.kind == "sparse" or self.right > 1
            used = min(1.0, (self.right if skinny else self.left) / (4 * width))
            arithmetic = self.left * self.right * steps[0].cycles / width
            return _PYTHON_CYCLES + moving + 1.5 * arithmetic / max(used, 0.5 / width)
        row = self.lanes * self.dtype.itemsize
        tiles = -(-self.fibres // self.lanes) * (self.left if self.right > 1 else 1)
        each = sum(step.cycles for step in steps) * (4 if self.dtype.kind == "c" else 1)
        if self.right > 1:
            moving *= 1 + 0.25 * LONG_ROW / max(row, 128)
        if self.right == 1 or self.fibres < self.lanes:
            each += 1.5 * (self.sizes[0] + self.sizes[1])
        return moving + tiles * (each * row / register + _STAGE_CYCLES * (len(steps) + 2))


def longest_fibre() -> int:
    """Return the length of the longest fibre that a tile can hold."""
    return LARGEST_TILE // (2 * vector_unit().bytes)

"""The stages of a tile: each moves a tile, or applies a factor to all of its fibres.

A tile is a matrix with one fibre of the vector in each column, so that a row fills whole
registers and no stage needs a shuffle to multiply. Every stage is a C function
of its record and a `_Call`, compiled when first needed and cached on disk.
"""

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from kronmap_kernels import lanes
from kronmap_kernels.compiler import cached
from kronmap_kernels.lanes import Lanes, Value, word


class Stage(NamedTuple):
    """The record of one stage. Strides and offsets are in bytes.

    A factor sees the tile as (outer, order, middle, lanes), and acts on the second axis.
    """

    function: int
    source: int  # Which buffer; see `driver`.
    target: int
    target_offset: int = 0
    add: int = 0  # Add to the target instead of overwriting it.
    outer: int = 1
    middle: int = 1
    lane_bytes: int = 0
    source_outer: int = 0
    source_row: int = 0
    source_middle: int = 0
    target_outer: int = 0
    target_row: int = 0
    target_middle: int = 0
    rows: int = 0  # Rows read by `panel`; rows written by the others.
    blocks: int = 0
    values: int = 0  # Addresses of the factor's arrays.
    indptr: int = 0
    indices: int = 0
    diagonals: int = 0
    # While it computes, a stage fetches its share of the next tile, so memory is never idle.
    ahead_lines: int = 0  # Cache lines for each unit of work.
    ahead_offset: int = 0
    ahead_row: int = 0
    ahead_stride: int = 0


LINE = 64
BAND_REGISTERS = 4  # Sums that the banded stage keeps going at once.


class _Call(NamedTuple):
    """The arguments of a stage, as IR values."""

    source: Value
    target: Value
    width: Value
    next_source: Value
    next_target: Value
    slab: Value


def _fetcher(v: Lanes, s: Any, call: _Call) -> Callable[[], None]:
    """Return a function that emits the prefetches of one unit of work."""
    builder = v.builder
    row = cgutils.alloca_once_value(builder, s.ahead_offset)
    column = cgutils.alloca_once_value(builder, word(0))

    def fetch() -> None:
        with v.loop(s.ahead_lines):
            start, place = builder.load(row), builder.load(column)
            for base in (call.next_source, call.next_target):
                v.prefetch(v.at(base, (start, 1), (place, 1)))
            place = builder.add(place, word(LINE))
            ended = builder.icmp_signed(">=", place, s.ahead_row)
            builder.store(builder.select(ended, word(0), place), column)
            builder.store(builder.select(ended, builder.add(start, s.ahead_stride), start), row)

    return fetch


@contextmanager
def _fibres(v: Lanes, s: Any, call: _Call, registers: int) -> Iterator[Any]:
    """Loop over the fibres, `registers` registers of them at a time."""
    with (
        v.loop(s.outer) as outer,
        v.loop(s.middle) as middle,
        v.loop(s.lane_bytes, registers * v.bytes) as lane,
    ):
        yield (
            v.at(call.source, (outer, s.source_outer), (middle, s.source_middle), (lane, 1)),
            v.at(call.target, (outer, s.target_outer), (middle, s.target_middle), (lane, 1)),
        )


def _fused(v: Lanes, s: Any, call: _Call, *orders: int) -> None:
    """Apply neighbouring small square factors with one load and one store. Works in place."""
    size = math.prod(orders)
    fetch = _fetcher(v, s, call)
    with _fibres(v, s, call, 1) as (x, y):
        fetch()
        rows = [v.load(v.at(x, (i, s.source_row))) for i in range(size)]
        offset, stride = 0, size
        for n in orders:
            stride //= n
            result: list[Value] = [None] * size
            for start in (i for i in range(size) if i // stride % n == 0):
                for i in range(n):
                    for j in range(n):
                        a = v.coefficient(v.at(s.values, (offset + i * n + j, v.itemsize)))
                        place = start + j * stride
                        result[place] = v.multiply_add(rows[start + i * stride], a, result[place])
            rows, offset = result, offset + n * n
        v.put(s.add, [(row, v.at(y, (j, s.target_row)), None) for j, row in enumerate(rows)])


def _products(v: Lanes, totals: list[Value], row: Value, coefficients: list[Value]) -> None:
    """Add the outer product of some coefficients and one row of the tile to `totals`."""
    registers = len(totals) // len(coefficients)
    xs = [v.load(v.at(row, (u, v.bytes))) for u in range(registers)]
    for j, address in enumerate(coefficients):
        a = v.coefficient(address)
        for x, total in zip(xs, totals[j * registers :], strict=False):
            v.builder.store(v.multiply_add(x, a, v.builder.load(total)), total)


def _put_rows(v: Lanes, s: Any, totals: list[Value], first: Value, registers: int) -> None:
    places = (divmod(i, registers) for i in range(len(totals)))
    addresses = [v.at(first, (j, s.target_row), (u, v.bytes)) for j, u in places]
    v.put(s.add, [(v.builder.load(t), a, None) for t, a in zip(totals, addresses, strict=True)])


def _panel(v: Lanes, s: Any, call: _Call, columns: int, registers: int) -> None:
    """Apply a dense factor, packed as (blocks, rows, columns), one block at a time."""
    fetch = _fetcher(v, s, call)
    with _fibres(v, s, call, registers) as (x, y), v.loop(s.blocks) as block:
        fetch()
        totals = v.accumulators(columns * registers)
        with v.loop(s.rows) as i:
            packed = v.at(s.values, (v.at(i, (block, s.rows)), columns * v.itemsize))
            coefficients = [v.at(packed, (j, v.itemsize)) for j in range(columns)]
            _products(v, totals, v.at(x, (i, s.source_row)), coefficients)
        first = v.at(y, (v.builder.mul(block, word(columns)), s.target_row))
        _put_rows(v, s, totals, first, registers)


def _index(v: Lanes, array: Value, place: Value) -> Value:
    return v.builder.zext(v.read(v.at(array, (place, 4)), ir.IntType(32)), lanes.WORD)


def _entries(v: Lanes, s: Any, column: Value) -> Any:
    """Loop over the stored entries of one compressed column."""
    end = _index(v, s.indptr, v.at(column, (1, 1)))
    return v.loop(end, start=_index(v, s.indptr, column))


def _banded(v: Lanes, s: Any, call: _Call) -> None:
    """Make one row of the result from shifted rows of the input, each times a diagonal.

    Where a diagonal is zero the input is not read, which keeps shifts inside the vector.
    """
    builder = v.builder
    with v.loop(s.lane_bytes, BAND_REGISTERS * v.bytes) as lane:
        totals = v.accumulators(BAND_REGISTERS)
        with _entries(v, s, call.slab) as p:
            x = v.at(call.source, (v.read(v.at(s.indices, (p, 16))), 1), (lane, 1))
            band = v.at(s.diagonals, (v.read(v.at(s.indices, (p, 16), (1, 8))), 1), (lane, 1))
            (weight,) = v.coefficient(v.at(s.values, (p, v.itemsize)))
            for u, total in enumerate(totals):
                a = v.load(v.at(band, (u, v.bytes)))
                row = v.load(v.at(x, (u, v.bytes)), builder.fcmp_unordered("!=", a, v.zero))
                scaled = [builder.fmul(a, weight)]
                builder.store(v.multiply_add(row, scaled, builder.load(total)), total)
        left = builder.udiv(builder.sub(s.lane_bytes, lane), word(v.itemsize))
        for u, total in enumerate(totals):
            mask = v.first(builder.sub(left, word(u * v.width)))
            v.store(builder.load(total), v.at(call.target, (lane, 1), (u, v.bytes)), mask)


def _sparse(v: Lanes, s: Any, call: _Call, registers: int) -> None:
    """Apply a factor stored by compressed columns, with 32-bit indices."""
    fetch = _fetcher(v, s, call)
    with _fibres(v, s, call, registers) as (x, y), v.loop(s.rows) as j:
        fetch()
        totals = v.accumulators(registers)
        with _entries(v, s, j) as p:
            row = v.at(x, (_index(v, s.indices, p), s.source_row))
            _products(v, totals, row, [v.at(s.values, (p, v.itemsize))])
        _put_rows(v, s, totals, v.at(y, (j, s.target_row)), registers)


def _copy(v: Lanes, s: Any, call: _Call, inward: int) -> None:
    """Copy `width` neighbouring fibres into the tile, padded with zeros, or out of it."""
    builder, (source, target, width, *_) = v.builder, call
    whole = builder.and_(builder.mul(width, word(v.itemsize)), word(-v.bytes))
    with v.loop(s.rows) as row:
        x, y = v.at(source, (row, s.source_row)), v.at(target, (row, s.target_row))
        with v.loop(whole, v.bytes) as lane:
            v.put(s.add, [(v.load(builder.add(x, lane)), builder.add(y, lane), None)])
        with v.loop(s.lane_bytes, v.bytes, start=whole) as lane:
            mask = v.first(builder.sub(width, builder.udiv(lane, word(v.itemsize))))
            value = v.load(builder.add(x, lane), mask if inward else None)
            v.put(s.add, [(value, builder.add(y, lane), None if inward else mask)])


def _turn(v: Lanes, s: Any, call: _Call, inward: int) -> None:
    """Transpose `width` contiguous fibres into the tile, or out of it."""
    builder, (source, target, width, *_) = v.builder, call

    def block(fibre: Value, row: Value, edge: bool) -> None:
        masks: list[Value] = [None] * v.width
        if edge:
            for i in range(v.width):
                inside = builder.icmp_signed("<", v.at(fibre, (i, 1)), width)
                masks[i] = v.first(builder.select(inside, builder.sub(s.rows, row), word(0)))
        along, across = (fibre, row) if inward else (row, fibre)
        x = v.at(source, (along, s.source_row), (across, v.itemsize))
        y = v.at(target, (across, s.target_row), (along, v.itemsize))
        span = range(v.width)
        values = [v.load(v.at(x, (i, s.source_row)), masks[i] if inward else None) for i in span]
        places = [v.at(y, (i, s.target_row)) for i in span]
        kept = [None] * v.width if inward else masks
        v.put(s.add, list(zip(v.transpose(values), places, kept, strict=True)))

    # The tile has spare rows up to a multiple of the register's width.
    with v.loop(builder.udiv(s.lane_bytes, word(v.itemsize)), v.width) as fibre:
        full = builder.icmp_signed("<=", v.at(fibre, (v.width, 1)), width)
        whole = builder.select(full, builder.and_(s.rows, word(-v.width)), word(0))
        with v.loop(whole, v.width) as row:
            block(fibre, row, edge=False)
        with v.loop(s.rows, v.width, start=whole) as row:
            block(fibre, row, edge=True)


_EMITTERS: dict[str, Callable[..., None]] = {
    "fused": _fused,
    "panel": _panel,
    "sparse": _sparse,
    "banded": _banded,
    "copy": _copy,
    "turn": _turn,
}


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit(_: Any, record: Any, call: Any, name: Any) -> Any:
    kind, dtype, *options, _ = name.literal_value.split("_")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        v = Lanes(builder, dtype)
        fields = [v.read(v.at(arguments[0], (i, 8))) for i in range(len(Stage._fields))]
        given = _Call(*cgutils.unpack_tuple(builder, arguments[1]))
        _EMITTERS[kind](v, Stage(*fields), given, *map(int, options))
        return context.get_dummy_value()

    return numba.void(record, call, name), generate


# Numba's cache notices edits to this file only, so the other half of the code is in the name.
_FINGERPRINT = hashlib.sha256(Path(lanes.__file__).read_bytes()).hexdigest()[:8]
_compiled: dict[str, Any] = {}


def stage_function(kind: str, dtype: str, *options: int) -> int:
    """Return the address of the stage of this kind, for these numbers and options."""
    name = "_".join([kind, dtype, *map(str, options), _FINGERPRINT])
    if name not in _compiled:

        def stage(
            record: int, x: int, y: int, width: int, next_x: int, next_y: int, slab: int
        ) -> None:
            _emit(record, (x, y, width, next_x, next_y, slab), name)

        # A name of its own gives each closure its own cache file and its own symbol.
        stage.__name__ = stage.__qualname__ = name
        signature = numba.void(*[numba.int64] * 7)
        _compiled.setdefault(name, cached(partial(numba.cfunc, signature), stage))
    return int(_compiled[name].address)

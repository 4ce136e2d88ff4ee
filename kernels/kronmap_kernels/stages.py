"""The stages of a tile: each moves a tile, or applies a factor to all of its fibres.

A tile is a matrix with one fibre of the vector in each column, so that a row fills whole
registers and no stage needs a shuffle to multiply. Every stage is a C function
of its record and a `_Call`, compiled when first needed and cached on disk.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import IntEnum
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from kronmap_kernels import lanes
from kronmap_kernels.compiler import callback
from kronmap_kernels.lanes import Intrinsic, Lanes, Value, word


class StageRecord(NamedTuple):
    """The record of one stage. Strides and offsets are in bytes.

    A factor's stage is three nested loops over the tile. Each turn of the innermost is one unit of
    work: it takes a few neighbouring registers from every row that the factor mixes.
    """

    function: int
    source: int  # Which buffer; see `driver`.
    target: int
    target_offset: int = 0
    add: int = 0  # Add to the target instead of overwriting it.
    outer: int = 1
    source_outer: int = 0
    target_outer: int = 0
    middle: int = 1
    source_middle: int = 0
    target_middle: int = 0
    inner: int = 1
    source_inner: int = 0
    target_inner: int = 0
    source_row: int = 0
    target_row: int = 0
    lane_bytes: int = 0  # Of a row that is moved.
    rows: int = 0  # Rows read by `panel`; rows written by the others.
    blocks: int = 0
    values: int = 0  # Addresses of the factor's arrays.
    indptr: int = 0
    indices: int = 0
    diagonals: int = 0
    # While it computes, a stage fetches its share of the next tile, so memory is never idle.
    ahead: int = 0  # The address of 32-bit offsets into that tile, in words.
    ahead_lines: int = 0  # How many of them each unit of work takes.
    ahead_side: int = 0  # A `Side`.


LINE = 64
BAND_REGISTERS = 8  # Sums that the banded stage keeps going at once.
_BAND_AHEAD = 2048  # Bytes. It reads more streams than the processor follows by itself.
UNROLLED = 4  # Rows of a dense factor in one turn of the loop over them.


class BandEntry(IntEnum):
    """The kinds of entry in a banded stage, from the cheapest."""

    ONES = 0  # The diagonal is not read.
    INSIDE = 1
    OVERHANGING = 2  # The shifted row leaves the vector, where the diagonal is zero.


class Side(IntEnum):
    """Which vector's next tile a stage fetches."""

    SOURCE = 0
    TARGET = 1
    BOTH = 2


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
    is_target = builder.icmp_signed("==", s.ahead_side, word(Side.TARGET.value))
    is_both = builder.icmp_signed("==", s.ahead_side, word(Side.BOTH.value))
    tile = builder.select(is_target, call.next_target, call.next_source)
    offsets = cgutils.alloca_once_value(builder, s.ahead)

    def fetch() -> None:
        with v.loop(s.ahead_lines):
            place = builder.load(offsets)
            offset = _index(v, place, 0)
            v.prefetch(v.at(tile, (offset, 8)))
            with builder.if_then(is_both):
                v.prefetch(v.at(call.next_target, (offset, 8)))
            builder.store(builder.add(place, word(4)), offsets)

    return fetch


@contextmanager
def _fibres(v: Lanes, s: Any, call: _Call) -> Iterator[Any]:
    """Loop over the units of work; yields where each reads and writes."""
    with v.loop(s.outer) as i, v.loop(s.middle) as j, v.loop(s.inner) as k:
        yield (
            v.at(call.source, (i, s.source_outer), (j, s.source_middle), (k, s.source_inner)),
            v.at(call.target, (i, s.target_outer), (j, s.target_middle), (k, s.target_inner)),
        )


def _fused(v: Lanes, s: Any, call: _Call, *orders: int) -> None:
    """Apply neighbouring small square factors with one load and one store. Works in place."""
    size = math.prod(orders)
    fetch = _fetcher(v, s, call)
    with _fibres(v, s, call) as (x, y):
        fetch()
        rows = [v.load(v.at(x, (i, s.source_row))) for i in range(size)]
        offset = 0
        stride = size
        for n in orders:
            stride //= n
            result: list[Value] = [None] * size
            for start in (i for i in range(size) if i // stride % n == 0):
                for i in range(n):
                    for j in range(n):
                        a = v.coefficient(v.at(s.values, (offset + i * n + j, v.itemsize)))
                        place = start + j * stride
                        result[place] = v.multiply_add(rows[start + i * stride], a, result[place])
            rows = result
            offset = offset + n * n
        v.put(s.add, [(row, v.at(y, (j, s.target_row)), None) for j, row in enumerate(rows)])


def _summed(v: Lanes, s: Any, call: _Call, add: int, *orders: int) -> None:
    """Apply the Kronecker sum of neighbouring small factors with one load and one store.

    The values are the factors, and then the sum's diagonal, which stands for all of theirs.
    """
    size = math.prod(orders)
    diagonal = sum(n * n for n in orders)
    fetch = _fetcher(v, s, call)

    def value(place: int) -> list[Value]:
        return v.coefficient(v.at(s.values, (place, v.itemsize)))

    with _fibres(v, s, call) as (x, y):
        fetch()
        rows = [v.load(v.at(x, (i, s.source_row))) for i in range(size)]
        for row in range(size):
            target = v.at(y, (row, s.target_row))
            total = v.load(target) if add else None
            total = v.multiply_add(rows[row], value(diagonal + row), total)
            offset = 0
            stride = size
            for n in orders:
                stride //= n
                j = row // stride % n
                for i in (i for i in range(n) if i != j):
                    source = rows[row + (i - j) * stride]
                    total = v.multiply_add(source, value(offset + i * n + j), total)
                offset += n * n
            v.store(total, target)


def _products(
    v: Lanes, totals: list[Value], row: Value, values: Value, columns: int, first: bool = False
) -> None:
    """Add the outer product of `columns` coefficients and one row of the tile to `totals`."""
    registers = len(totals) // columns
    xs = [v.load(v.at(row, (u, v.bytes))) for u in range(registers)]
    for j in range(columns):
        a = v.coefficient(v.at(values, (j, v.itemsize)))
        for x, total in zip(xs, totals[j * registers :], strict=False):
            v.builder.store(v.multiply_add(x, a, None if first else v.builder.load(total)), total)


def _put_rows(v: Lanes, s: Any, totals: list[Value], first: Value, registers: int) -> None:
    places = (divmod(i, registers) for i in range(len(totals)))
    addresses = [v.at(first, (j, s.target_row), (u, v.bytes)) for j, u in places]
    v.put(s.add, [(v.builder.load(t), a, None) for t, a in zip(totals, addresses, strict=True)])


def _panel(
    v: Lanes, s: Any, call: _Call, columns: int, registers: int, head: int, whole: int
) -> None:
    """Apply a dense factor, packed as (blocks, rows, columns), one block at a time.

    The first `head` rows are written out, and the others take a loop. If they are the `whole`
    factor, in one block, there are no loops, and it works in place.
    """
    fetch = _fetcher(v, s, call)
    line = columns * v.itemsize
    with (
        _fibres(v, s, call) as (x, y),
        nullcontext(word(0)) if whole else v.loop(s.blocks) as block,
    ):
        fetch()
        totals = v.accumulators(columns * registers)
        packed = v.at(s.values, (v.builder.mul(block, s.rows), line))
        for i in range(head):
            row = v.at(x, (i, s.source_row))
            values = v.at(packed, (i, line))
            _products(v, totals, row, values, columns, first=i == 0)
        if not whole:
            with v.loop(s.rows, UNROLLED, head) as start:
                for i in (v.at(start, (step, 1)) for step in range(UNROLLED)):
                    row = v.at(x, (i, s.source_row))
                    values = v.at(packed, (i, line))
                    _products(v, totals, row, values, columns)
        first = v.at(y, (v.builder.mul(block, word(columns)), s.target_row))
        _put_rows(v, s, totals, first, registers)


def _index(v: Lanes, array: Value, place: Value) -> Value:
    return v.builder.zext(v.read(v.at(array, (place, 4)), ir.IntType(32)), lanes.WORD)


def _entries(v: Lanes, s: Any, column: Value) -> AbstractContextManager[Value]:
    """Loop over the stored entries of one compressed column."""
    end = _index(v, s.indptr, v.at(column, (1, 1)))
    return v.loop(end, start=_index(v, s.indptr, column))


def _banded(v: Lanes, s: Any, call: _Call) -> None:
    """Make one row of the result from shifted rows of the input, each times a diagonal.

    A row has three lists of entries, one for each `BandEntry`.
    """
    builder = v.builder
    chunk = BAND_REGISTERS * v.bytes
    last = builder.sub(s.lane_bytes, word(chunk))
    with v.loop(s.lane_bytes, chunk) as start:
        lane = builder.select(builder.icmp_signed("<", start, last), start, last)  # May overlap.
        totals = v.accumulators(BAND_REGISTERS)
        for kind in BandEntry:
            with _entries(v, s, v.at(word(kind.value), (call.slab, len(BandEntry)))) as p:
                x = v.at(call.source, (v.read(v.at(s.indices, (p, 16))), 1), (lane, 1))
                band = v.at(s.diagonals, (v.read(v.at(s.indices, (p, 16), (1, 8))), 1), (lane, 1))
                (weight,) = v.coefficient(v.at(s.values, (p, v.itemsize)))
                for u, total in enumerate(totals):
                    scaled = weight
                    mask = None
                    if kind is not BandEntry.ONES:
                        a = v.load(v.at(band, (u, v.bytes)))
                        scaled = builder.fmul(a, weight)
                        if kind is BandEntry.OVERHANGING:
                            mask = builder.fcmp_unordered("!=", a, v.zero)
                    row = v.load(v.at(x, (u, v.bytes)), mask)
                    if u * v.bytes % LINE == 0 and kind is BandEntry.ONES:
                        v.prefetch(v.at(x, (u, v.bytes), (_BAND_AHEAD, 1)))
                    builder.store(v.multiply_add(row, [scaled], builder.load(total)), total)
        for u, total in enumerate(totals):
            place = v.at(call.target, (lane, 1), (u, v.bytes))
            v.store(builder.load(total), place)
            if u * v.bytes % LINE == 0:
                v.prefetch(v.at(place, (_BAND_AHEAD, 1)))


def _sparse(v: Lanes, s: Any, call: _Call, registers: int) -> None:
    """Apply a factor stored by compressed columns, with 32-bit indices."""
    fetch = _fetcher(v, s, call)
    with _fibres(v, s, call) as (x, y), v.loop(s.rows) as j:
        fetch()
        totals = v.accumulators(registers)
        with _entries(v, s, j) as p:
            row = v.at(x, (_index(v, s.indices, p), s.source_row))
            _products(v, totals, row, v.at(s.values, (p, v.itemsize)), 1)
        _put_rows(v, s, totals, v.at(y, (j, s.target_row)), registers)


def _copy(v: Lanes, s: Any, call: _Call, inward: int) -> None:
    """Copy `width` neighbouring fibres into the tile, padded with zeros, or out of it."""
    builder = v.builder
    (source, target, width, *_) = call
    whole = builder.and_(builder.mul(width, word(v.itemsize)), word(-v.bytes))
    with v.loop(s.rows) as row:
        x = v.at(source, (row, s.source_row))
        y = v.at(target, (row, s.target_row))
        with v.loop(whole, v.bytes) as lane:
            v.put(s.add, [(v.load(builder.add(x, lane)), builder.add(y, lane), None)])
        with v.loop(s.lane_bytes, v.bytes, start=whole) as lane:
            mask = v.first(builder.sub(width, builder.udiv(lane, word(v.itemsize))))
            value = v.load(builder.add(x, lane), mask if inward else None)
            v.put(s.add, [(value, builder.add(y, lane), None if inward else mask)])


def _turn(v: Lanes, s: Any, call: _Call, inward: int) -> None:
    """Transpose `width` contiguous fibres into the tile, or out of it."""
    builder = v.builder
    (source, target, width, *_) = call

    def block(fibre: Value, row: Value, edge: bool) -> list[tuple[Value, Value, Value]]:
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
        return list(zip(v.transpose(values), places, kept, strict=True))

    # The tile has spare rows up to a multiple of the register's width.
    step = max(v.width, min(LINE // v.itemsize, 8))
    with v.loop(builder.udiv(s.lane_bytes, word(v.itemsize)), v.width) as fibre:
        full = builder.icmp_signed("<=", v.at(fibre, (v.width, 1)), width)
        whole = builder.select(full, builder.and_(s.rows, word(-step)), word(0))
        with v.loop(whole, step) as row:
            blocks = (block(fibre, v.at(row, (i, 1)), edge=False) for i in range(0, step, v.width))
            v.put(s.add, [item for items in blocks for item in items])
        with v.loop(s.rows, v.width, start=whole) as row:
            v.put(s.add, block(fibre, row, edge=True))


_EMITTERS: dict[str, Callable[..., None]] = {
    "fused": _fused,
    "summed": _summed,
    "panel": _panel,
    "sparse": _sparse,
    "banded": _banded,
    "copy": _copy,
    "turn": _turn,
}


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _emit(_: Any, record: Any, call: Any, name: Any) -> Intrinsic:
    kind, dtype, *options = name.literal_value.split("_")

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Value:
        v = Lanes(builder, dtype)
        fields = [v.read(v.at(arguments[0], (i, 8))) for i in range(len(StageRecord._fields))]
        given = _Call(*cgutils.unpack_tuple(builder, arguments[1]))
        _EMITTERS[kind](v, StageRecord(*fields), given, *map(int, options))
        return context.get_dummy_value()

    return numba.void(record, call, name), generate


_compiled: dict[str, Any] = {}


def stage_function(kind: str, dtype: str, *options: int) -> int:
    """Return the address of the stage of this kind, for these numbers and options."""
    name = "_".join([kind, dtype, *map(str, options)])
    if name not in _compiled:

        def stage(
            record: int, x: int, y: int, width: int, next_x: int, next_y: int, slab: int
        ) -> None:
            _emit(record, (x, y, width, next_x, next_y, slab), name)

        # A name of its own gives each closure its own cache file and its own symbol.
        stage.__name__ = stage.__qualname__ = name
        _compiled.setdefault(name, callback(stage, words=len(_Call._fields) + 1))
    return int(_compiled[name].address)

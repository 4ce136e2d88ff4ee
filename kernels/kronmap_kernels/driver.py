"""Run tiled passes over a vector, alone or shared among threads.

A program is a table of 64-bit words that holds `TilePass` and `StageRecord` records. Buffers are
numbered: for a pass, the input, the output and two work vectors; for a stage, the pass's
source, its target, and the tiles in scratch memory.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel
from kronmap_kernels.lanes import Intrinsic, Value
from kronmap_kernels.stages import StageRecord


class TilePass(NamedTuple):
    """The record of one pass: `slabs` times `fibres` fibres, cut into tiles of `lanes`."""

    source: int
    target: int
    slabs: int
    fibres: int
    lanes: int
    source_slab: int  # Strides in bytes.
    target_slab: int
    source_fibre: int
    target_fibre: int
    tile_bytes: int
    pieces: int  # Neighbouring passes with more than one take turns on each piece.
    full_first: int  # Addresses of the stages for a full tile, and for one at the edge.
    full_end: int
    edge_first: int
    edge_end: int


SOURCE = 0
TARGET = 1
FIRST_TILE = 2
PASS_BYTES = 8 * len(TilePass._fields)
STAGE_BYTES = 8 * len(StageRecord._fields)
STACK_BYTES = 64 * 1024  # Scratch of a small product; far below any thread's stack.
ALIGNMENT = 64  # A cache line.
_CLAIMS = 64  # Pieces of a pass: enough to balance threads, too few to contend.
_WORD = ir.IntType(64)


@intrinsic  # type: ignore[untyped-decorator]
def _record(_: Any, address: Any) -> Intrinsic:
    """Read a `TilePass`."""
    kind = numba.types.NamedUniTuple(numba.int64, len(TilePass._fields), TilePass)

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Value:
        pointer = context.get_value_type(kind).as_pointer()
        return builder.load(builder.inttoptr(arguments[0], pointer))

    return kind(address), generate


@intrinsic  # type: ignore[untyped-decorator]
def _head(_: Any, address: Any) -> Intrinsic:
    """Read the first four fields of a `StageRecord`."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Value:
        return builder.load(builder.inttoptr(arguments[0], ir.ArrayType(_WORD, 4).as_pointer()))

    return numba.types.UniTuple(numba.int64, 4)(address), generate


@intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, function: Any, values: Any) -> Intrinsic:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Value:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * 7).as_pointer()
        builder.call(
            builder.inttoptr(arguments[0], kind), cgutils.unpack_tuple(builder, arguments[1])
        )
        return context.get_dummy_value()

    return numba.void(function, values), generate


@intrinsic  # type: ignore[untyped-decorator]
def fetch_add(_: Any, address: Any, amount: Any) -> Intrinsic:
    """Add to a word that threads share, and return what it held."""

    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Value:
        pointer = builder.inttoptr(arguments[0], _WORD.as_pointer())
        return builder.atomic_rmw("add", pointer, arguments[1], "seq_cst")

    return numba.int64(numba.int64, numba.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def _stack(_: Any) -> Intrinsic:
    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Value:
        memory = cgutils.alloca_once(builder, ir.IntType(8), size=STACK_BYTES)
        memory.align = ALIGNMENT
        return builder.ptrtoint(memory, _WORD)

    return numba.int64(), generate


@kernel
def _buffer(which: int, source: int, target: int, scratch: int, tile_bytes: int) -> int:
    if which == SOURCE:
        return source
    if which == TARGET:
        return target
    return scratch + (which - FIRST_TILE) * tile_bytes


@kernel
def _run_tiles(p: TilePass, x: int, y: int, scratch: int, first: int, end: int) -> None:
    across = (p.fibres + p.lanes - 1) // p.lanes
    slab = first // across
    fibre = first % across * p.lanes
    for _ in range(first, end):
        source = x + slab * p.source_slab + fibre * p.source_fibre
        target = y + slab * p.target_slab + fibre * p.target_fibre
        width = min(p.lanes, p.fibres - fibre)
        if width == p.lanes:
            record = p.full_first
            stop = p.full_end
        else:
            record = p.edge_first
            stop = p.edge_end
        here = slab
        fibre = fibre + p.lanes
        if fibre >= p.fibres:
            slab = slab + 1
            fibre = 0
        next_source = next_target = x + slab * p.source_slab + fibre * p.source_fibre
        if p.source_slab == p.target_slab:
            next_target += y - x
        while record < stop:
            function, read, write, offset = _head(record)
            a = _buffer(read, source, target, scratch, p.tile_bytes)
            b = _buffer(write, source, target, scratch, p.tile_bytes)
            _call(function, (record, a, b + offset, width, next_source, next_target, here))
            record += STAGE_BYTES


@kernel
def _tiles(p: TilePass) -> int:
    return p.slabs * ((p.fibres + p.lanes - 1) // p.lanes)


@kernel
def _run_small(table: int, passes: int, x: NDArray[Any], y: NDArray[Any]) -> None:
    """Run a program that needs no work vector, with its scratch memory on the stack."""
    scratch = _stack()
    buffers = (np.int64(x.ctypes.data), np.int64(y.ctypes.data))
    for i in range(passes):
        p = _record(table + i * PASS_BYTES)
        _run_tiles(p, buffers[p.source], buffers[p.target], scratch, 0, _tiles(p))  # type: ignore[arg-type]


@cache
def small_runner(dtype: np.dtype[Any]) -> Callable[[int, int, NDArray[Any], NDArray[Any]], None]:
    """Return `run(table, passes, x, y)`, which checks no types: flat, contiguous arrays only."""
    vector = numba.types.Array(numba.from_dtype(dtype), 1, "C", aligned=False)
    signature = numba.int64, numba.int64, vector.copy(readonly=True), vector
    return _run_small.compile(signature)  # type: ignore[attr-defined,no-any-return]


@kernel
def run_shared(
    table: int, passes: int, buffers: tuple[int, ...], counters: NDArray[np.int64], scratch: int
) -> None:
    """Run a program together with any other threads that call this with the same `counters`.

    Threads claim tiles as they go, and wait for each other only at the end of a pass. One
    that comes late finds nothing to claim and touches no vector, so nobody waits for it.
    `counters` holds two zeros for each pass.
    """
    i = 0
    while i < passes:
        p = _record(table + i * PASS_BYTES)
        end = i + 1
        while p.pieces > 1 and end < passes and _record(table + end * PASS_BYTES).pieces > 1:
            end += 1
        claimed = np.int64(counters.ctypes.data) + 16 * i
        finished = claimed + 8
        units = p.pieces if p.pieces > 1 else _tiles(p)
        claim = 1 if p.pieces > 1 else (units + _CLAIMS - 1) // _CLAIMS
        first = fetch_add(claimed, claim)
        while first < units:
            last = min(first + claim, units)
            for j in range(i, end):
                q = _record(table + j * PASS_BYTES)
                each = _tiles(q) // units
                x, y = buffers[q.source], buffers[q.target]
                _run_tiles(q, x, y, scratch, first * each, last * each)
            fetch_add(finished, last - first)
            first = fetch_add(claimed, claim)
        while fetch_add(finished, 0) < units:
            pass
        i = end


@kernel
def address(array: NDArray[Any]) -> int:
    """Return where an array starts; several times quicker than `array.ctypes.data`."""
    return np.int64(array.ctypes.data)  # type: ignore[return-value]

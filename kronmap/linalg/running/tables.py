"""Writing tiled passes as the table of records that the kernel's driver runs."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.planning.passes import Bands, Pass, Step
from kronmap_kernels.compiler import vector_unit
from kronmap_kernels.driver import (
    FIRST_TILE,
    PASS_BYTES,
    SOURCE,
    STAGE_BYTES,
    TARGET,
    TilePass,
)
from kronmap_kernels.stages import LINE, UNROLLED, Side, StageRecord, stage_function

_PING, _PONG, _GATHERED, _TOTAL = range(FIRST_TILE, FIRST_TILE + 4)
_WRITTEN_OUT = 8  # Rows of a dense factor up to which its stage has no loop over them.
_PREFETCH_FROM = 2**20  # Smaller vectors stay in the level-2 cache.


class RecordTable:
    """Consecutive tiled passes. Owns every array whose address is in the records."""

    def __init__(self, passes: Sequence[Pass]) -> None:
        self._arrays: list[Array] = []
        self._passes = passes  # Keeps the tables of a banded pass alive.
        programs = [[self._stages(p, edge) for edge in (False, True)] for p in passes]
        stages = [stage for pair in programs for program in pair for stage in program]
        self._words = np.empty(
            (len(passes) * PASS_BYTES + len(stages) * STAGE_BYTES) // 8, np.int64
        )
        self.address = self._words.ctypes.data
        self.count = len(passes)
        self.scratch_bytes = 0
        records: list[tuple[int, ...]] = []
        start = self.address + len(passes) * PASS_BYTES
        for p, (full, edge) in zip(passes, programs, strict=True):
            middle = start + len(full) * STAGE_BYTES
            end = middle + len(edge) * STAGE_BYTES
            records.append(_pass_record(p, start, middle, middle, end))
            tiles = max(stage.target for stage in full + edge) + 1 - FIRST_TILE
            self.scratch_bytes = max(self.scratch_bytes, tiles * p.tile_bytes)
            start = end
        self._words[:] = [word for record in records + stages for word in record]

    def _stages(self, p: Pass, edge: bool) -> list[StageRecord]:
        """List the stages of a tile. A full, strided one is read and written where it lies."""
        if p.bands:
            if edge:
                return []
            return [_banded(p.bands, p.dtype)]
        if edge:
            width = p.fibres % p.lanes
        else:
            width = p.lanes * (p.fibres >= p.lanes)
        if not width:
            return []
        pair = 2 * vector_unit().bytes // p.dtype.itemsize
        lanes = min(p.lanes, -(-width // pair) * pair)
        direct = p.right > 1 and lanes == width
        first, *others = p.chains[0]
        overwrites = p.source == p.target and not others and not _in_place(first, p.dtype, lanes)
        # A sparse factor comes back to a row many times, so the row should be close by.
        gather = not direct or overwrites or first.factors[0].kind == "sparse"
        if gather:
            start = _GATHERED if len(p.chains) > 1 else _PING
        else:
            start = SOURCE
        stages = [_move(p, lanes, SOURCE, start)] if gather else []
        for number, steps in enumerate(p.chains):
            source = start
            for i, step in enumerate(steps, 1):
                last = i == len(steps)
                if last and direct:
                    target = TARGET
                    add = p.add or number > 0
                elif last and len(p.chains) > 1:
                    target = _TOTAL
                    add = number > 0
                elif source in (_PING, _PONG) and _in_place(step, p.dtype, step.after * lanes):
                    target = source
                    add = False
                else:
                    target = _PONG if source == _PING else _PING
                    add = False
                stages += self._multiply(p, lanes, step, StageRecord(0, source, target, add=add))
                source = target
        if p.traffic > _PREFETCH_FROM:
            stages[gather:] = self._share_prefetch(p, stages[gather:])
        if direct:
            return stages
        return [*stages, _move(p, lanes, source, TARGET)]

    def _multiply(self, p: Pass, lanes: int, step: Step, stage: StageRecord) -> list[StageRecord]:
        """Return the stages of a step between the buffers that `stage` names."""
        item = p.dtype.itemsize
        register = vector_unit().bytes
        name = p.dtype.name
        m, n = step.shape
        row = lanes * item
        read = p.right * item if stage.source == SOURCE else row
        write = p.right * item if stage.target == TARGET else row
        if read == write == row:
            middle = 1
            span = step.after * row
        else:
            middle = step.after
            span = row
        width, blocks = step.blocking(p.dtype, span // register)
        loops = [
            (step.before, m * step.after * read, n * step.after * write),
            (middle, read, write),
            (span // (width * register), width * register, width * register),
        ]
        loops.sort(key=lambda loop: loop[0] > 1)  # A loop of one turn costs nothing outermost.
        geometry = [n for loop in loops for n in loop] + [step.after * read, step.after * write]
        stage = StageRecord(*stage[:5], *geometry)
        matrix = step.factors[0].data
        if len(step.factors) > 1:
            values = np.concatenate([factor.data.ravel() for factor in step.factors])
            orders = [factor.shape[0] for factor in step.factors]
            if step.is_sum:
                diagonals = [factor.diagonal().astype(p.dtype) for factor in step.factors]
                values = np.append(values, reduce(np.add.outer, diagonals))
                function = stage_function("summed", name, int(stage.add), *orders)
            else:
                function = stage_function("fused", name, *orders)
            return [stage._replace(function=function, blocks=1, values=self._keep(values, p.dtype))]
        if step.factors[0].kind == "sparse":
            stage = stage._replace(
                function=stage_function("sparse", name, width),
                rows=n,
                blocks=n,
                values=self._keep(matrix.data, p.dtype),
                indptr=self._keep(matrix.indptr, np.int32),
                indices=self._keep(matrix.indices, np.int32),
            )
            return [stage]
        head = m if m <= _WRITTEN_OUT else (m - 1) % UNROLLED + 1
        whole = int(blocks == 1 and head == m)
        # Blocks of columns that differ by at most one, each filling the accumulators.
        narrow, wider = divmod(n, blocks)
        stages = []
        first = 0
        for columns, count in ((narrow + 1, wider), (narrow, blocks - wider)):
            if count:
                part = matrix[:, first : first + columns * count].reshape(m, count, columns)
                panel = stage._replace(
                    function=stage_function("panel", name, columns, width, head, whole),
                    target_offset=first * stage.target_row,
                    rows=m,
                    blocks=count,
                    values=self._keep(part.transpose(1, 0, 2), p.dtype),
                )
                stages.append(panel)
                first += columns * count
        return stages

    def _keep(self, values: Array, dtype: Any) -> int:
        self._arrays.append(np.ascontiguousarray(values, dtype))
        return self._arrays[-1].ctypes.data

    def _share_prefetch(self, p: Pass, stages: list[StageRecord]) -> list[StageRecord]:
        """Spread the cache lines of the next tile evenly over the stages that compute."""
        item = p.dtype.itemsize
        shared = []
        stride = (p.right if p.right > 1 else p.sizes.read) * item
        row = p.lanes * item
        if p.right > 1:  # A row that starts inside a line touches one more.
            within = np.arange(0, row + (LINE - 1) * (stride % LINE > 0), LINE)
            tile = np.ravel(np.arange(p.sizes.read)[:, None] * stride + within)
        else:
            tile = np.arange(0, row * p.sizes.read, LINE)
        is_apart = p.source != p.target and p.sizes.read == p.sizes.written
        half = len(stages) // 2
        groups = {Side.SOURCE: stages}
        if is_apart and half:
            groups = {Side.SOURCE: stages[:-half], Side.TARGET: stages[-half:]}
        elif is_apart:
            groups = {Side.BOTH: stages}
        for side, group in groups.items():
            lines = tile
            for i, stage in enumerate(group):
                units = stage.outer * stage.middle * stage.inner * stage.blocks
                each = -(-len(lines) // ((len(group) - i) * units))
                own = lines[: each * units]
                lines = lines[each * units :]
                spread = own[np.arange(each * units) * len(own) // max(each * units, 1)]
                ahead = self._keep(spread // 8, np.uint32)
                shared.append(stage._replace(ahead=ahead, ahead_lines=each, ahead_side=side))
        return shared


def _in_place(step: Step, dtype: np.dtype[Any], span: int) -> bool:
    """Tell whether each unit of work reads all of its rows, `span` long, before it writes them."""
    blocks = step.blocking(dtype, span * dtype.itemsize // vector_unit().bytes)[1]
    return step.shape[0] == step.shape[1] and blocks == 1


def _banded(bands: Bands, dtype: np.dtype[Any]) -> StageRecord:
    indptr, offsets, weights, diagonals = (table.ctypes.data for table in bands.tables)
    return StageRecord(
        stage_function("banded", dtype.name), SOURCE, TARGET,
        lane_bytes=bands.length * dtype.itemsize,
        indptr=indptr, indices=offsets, values=weights, diagonals=diagonals,
    )  # fmt: skip


def _move(p: Pass, lanes: int, source: int, target: int) -> StageRecord:
    """Return the stage that brings a tile in from the vector, or takes it out."""
    inward = source == SOURCE
    item = p.dtype.itemsize
    length = p.sizes.read if inward else p.sizes.written
    row = lanes * item
    stride = (p.right if p.right > 1 else length) * item
    function = stage_function("copy" if p.right > 1 else "turn", p.dtype.name, int(inward))
    return StageRecord(
        function, source, target, add=p.add and not inward, rows=length, lane_bytes=row,
        source_row=stride if inward else row, target_row=row if inward else stride,
    )  # fmt: skip


def _pass_record(p: Pass, *programs: int) -> TilePass:
    item = p.dtype.itemsize
    read = p.sizes.read * p.right * item
    written = p.sizes.written * p.right * item
    if p.bands:  # Each row is a tile of its own.
        return TilePass(p.source, p.target, p.left, 1, 1, read, written, 0, 0, 0, 1, *programs)
    if p.right > 1:
        slabs = p.left
        strides = (item, item)
    else:
        slabs = p.pieces
        strides = (read, written)
        read, written = read * p.fibres, written * p.fibres
    geometry = slabs, p.fibres, p.lanes, read, written, *strides, p.tile_bytes, p.pieces
    return TilePass(p.source, p.target, *geometry, *programs)

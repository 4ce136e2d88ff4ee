"""Writing tiled passes as the table of records that the kernel's driver runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.passes import Bands, Pass, Step
from kronmap_kernels.compiler import vector_unit
from kronmap_kernels.driver import (
    FIRST_TILE,
    PASS_BYTES,
    SOURCE,
    STAGE_BYTES,
    TARGET,
    TilePass,
)
from kronmap_kernels.stages import LINE, Stage, stage_function

_PING, _PONG, _GATHERED, _TOTAL = range(FIRST_TILE, FIRST_TILE + 4)
_PREFETCH_FROM = 2**20  # Smaller vectors stay in the level-2 cache.


class Table:
    """Consecutive tiled passes. Owns every array whose address is in the records."""

    def __init__(self, passes: Sequence[Pass]) -> None:
        self._arrays: dict[tuple[int, int], Array] = {}
        self._passes = passes  # Keeps alive the steps whose identities are keys above.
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

    def _stages(self, p: Pass, edge: bool) -> list[Stage]:
        """List the stages of a tile. A full, strided one is read and written where it lies."""
        if p.bands:
            return [] if edge else [_banded(p.bands, p.dtype)]
        if p.fibres % p.lanes == 0 if edge else p.fibres < p.lanes:
            return []
        direct = p.right > 1 and not edge and len(p.chains) == 1
        first = p.chains[0][0]
        overwrites = p.source == p.target and len(p.chains[0]) == 1 and not first.fused
        # A sparse factor comes back to a row many times, so the row should be close by.
        gather = not direct or overwrites or (first.factors[0].kind == "sparse")
        start = (_GATHERED if len(p.chains) > 1 else _PING) if gather else SOURCE
        stages = [_move(p, SOURCE, start)] if gather else []
        units: list[int] = []
        for number, steps in enumerate(p.chains):
            source = start
            for i, step in enumerate(steps, 1):
                last = i == len(steps)
                if last and direct:
                    target, add = TARGET, p.add
                elif last and len(p.chains) > 1:
                    target, add = _TOTAL, number > 0
                elif step.fused and source in (_PING, _PONG):
                    target, add = source, False
                else:
                    target, add = _PONG if source == _PING else _PING, False
                for stage, repeats in self._multiply(p, step, source, target, add):
                    stages.append(stage)
                    units.append(stage.outer * stage.middle * repeats)
                source = target
        if p.traffic > _PREFETCH_FROM:
            stages[gather:] = _share_prefetch(p, stages[gather:], units)
        return stages if direct else [*stages, _move(p, source, TARGET)]

    def _multiply(
        self, p: Pass, step: Step, source: int, target: int, add: bool
    ) -> list[tuple[Stage, int]]:
        """Return the stages of a step, each with the units of work in its innermost loops."""
        item, unit, name = p.dtype.itemsize, vector_unit(), p.dtype.name
        (m, n), row = step.shape, p.lanes * item
        read = p.right * item if source == SOURCE else row
        write = p.right * item if target == TARGET else row
        middle, span = (1, step.after * row) if read == write == row else (step.after, row)
        stage = Stage(
            0, source, target, add=add, outer=step.before, middle=middle, lane_bytes=span,
            source_outer=m * step.after * read, source_row=step.after * read, source_middle=read,
            target_outer=n * step.after * write, target_row=step.after * write, target_middle=write,
        )  # fmt: skip
        matrix = step.factors[0].data
        if step.fused:
            values = np.concatenate([factor.data.ravel() for factor in step.factors])
            function = stage_function("fused", name, *(f.shape[0] for f in step.factors))
            stage = stage._replace(function=function, values=self._keep(step, 0, values, p.dtype))
            return [(stage, span // unit.bytes)]
        if step.factors[0].kind == "sparse":
            registers = 4 if span % (4 * unit.bytes) == 0 else 2
            stage = stage._replace(
                function=stage_function("sparse", name, registers),
                rows=n,
                values=self._keep(step, 0, matrix.data, p.dtype),
                indptr=self._keep(step, 1, matrix.indptr, np.int32),
                indices=self._keep(step, 2, matrix.indices, np.int32),
            )
            return [(stage, n * span // (registers * unit.bytes))]
        # Blocks of columns that differ by at most one, each filling the accumulators.
        widest = unit.registers * 3 // 8 - (2 if p.dtype.kind == "c" else 0)
        blocks = -(-n // widest)
        narrow, wider = divmod(n, blocks)
        stages, first = [], 0
        for columns, count in ((narrow + 1, wider), (narrow, blocks - wider)):
            if count:
                part = matrix[:, first : first + columns * count].reshape(m, count, columns)
                panel = stage._replace(
                    function=stage_function("panel", name, columns, 2),
                    target_offset=first * stage.target_row,
                    rows=m,
                    blocks=count,
                    values=self._keep(step, first, part.transpose(1, 0, 2), p.dtype),
                )
                stages.append((panel, count * span // (2 * unit.bytes)))
                first += columns * count
        return stages

    def _keep(self, step: Step, part: int, values: Array, dtype: Any) -> int:
        key = id(step), part
        return self._arrays.setdefault(key, np.ascontiguousarray(values, dtype)).ctypes.data


def _share_prefetch(p: Pass, stages: list[Stage], units: list[int]) -> list[Stage]:
    """Spread the cache lines of the next tile evenly over the stages that compute."""
    item = p.dtype.itemsize
    row, stride = (p.lanes * item, p.right * item) if p.right > 1 else (p.sizes[0] * item,) * 2
    count, per_row = p.sizes[0] if p.right > 1 else p.lanes, -(-row // LINE)
    shared, done = [], 0
    for i, (stage, repeats) in enumerate(zip(stages, units, strict=True)):
        lines = max(0, -(-(count - done) * per_row // ((len(stages) - i) * repeats)))
        ahead = {"ahead_offset": done * stride, "ahead_row": row, "ahead_stride": stride}
        shared.append(stage._replace(ahead_lines=lines, **ahead))
        done += lines * repeats // per_row
    return shared


def _banded(bands: Bands, dtype: np.dtype[Any]) -> Stage:
    indptr, offsets, weights, diagonals = (table.ctypes.data for table in bands[1:])
    return Stage(
        stage_function("banded", dtype.name), SOURCE, TARGET,
        lane_bytes=bands.length * dtype.itemsize,
        indptr=indptr, indices=offsets, values=weights, diagonals=diagonals,
    )  # fmt: skip


def _move(p: Pass, source: int, target: int) -> Stage:
    """Return the stage that brings a tile in from the vector, or takes it out."""
    inward, item = source == SOURCE, p.dtype.itemsize
    length, row = p.sizes[0 if inward else 1], p.lanes * item
    stride = (p.right if p.right > 1 else length) * item
    function = stage_function("copy" if p.right > 1 else "turn", p.dtype.name, int(inward))
    return Stage(
        function, source, target, add=p.add and not inward, rows=length, lane_bytes=row,
        source_row=stride if inward else row, target_row=row if inward else stride,
    )  # fmt: skip


def _pass_record(p: Pass, *programs: int) -> TilePass:
    item = p.dtype.itemsize
    read, written = p.sizes[0] * p.right * item, p.sizes[1] * p.right * item
    if p.bands:  # Each row is a tile of its own.
        return TilePass(p.source, p.target, p.left, 1, 1, read, written, 0, 0, 0, *programs)
    slabs, strides = (p.left, (item, item)) if p.right > 1 else (1, (read, written))
    geometry = slabs, p.fibres, p.lanes, read, written, *strides, p.tile_bytes
    return TilePass(p.source, p.target, *geometry, *programs)

"""Running a plan: work vectors, threads, and the passes that go to a library."""

import threading
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.memory import require_memory
from kronmap.linalg.planning.passes import Pass
from kronmap.linalg.planning.plan import ProductPlan
from kronmap.linalg.running.tables import RecordTable
from kronmap_kernels.driver import ALIGNMENT, STACK_BYTES, address, run_shared, small_runner
from kronmap_kernels.sparse import apply_sparse
from kronmap_kernels.threads import invite, parallel_map, thread_count

THREAD_CYCLES = 300_000  # About 0.1 ms: less work than this is done before a thread wakes.
KEPT_BYTES = 256 * 2**20  # Work vectors up to this size stay with the thread for its next call.
_ALIGNED_FROM = 4096  # Entries from which aligning the result is worth a microsecond.


class _Workspace(threading.local):
    """Memory that one thread reuses from call to call."""

    def __init__(self) -> None:
        self.scratch = np.empty(0, np.uint8)
        self.scratch_address = 0
        self.spare: list[Array] = []

    def tiles(self, size: int) -> int:
        if len(self.scratch) < size:
            self.scratch = aligned_empty(size, np.dtype(np.uint8))
            self.scratch_address = address(self.scratch)
        return self.scratch_address

    def borrow(self, size: int) -> Array:
        block = self.spare.pop() if self.spare else None
        if block is None or len(block) < size:
            del block  # Give the old one back before the new one is taken.
            return aligned_empty(size, np.dtype(np.uint8))
        return block


_workspace = _Workspace()


def aligned_empty(length: int, dtype: np.dtype[Any]) -> Array:
    """Return a vector that starts on a cache line, so that no register straddles two."""
    spare = np.empty(length + ALIGNMENT // dtype.itemsize, dtype)
    start = -address(spare) % ALIGNMENT // dtype.itemsize
    return spare[start : start + length]


class ProductProgram:
    """A plan made ready to run. It holds no state of a call, so threads may share it."""

    def __init__(self, plan: ProductPlan) -> None:
        self.dtype = plan.dtype
        self.length = plan.passes[-1].entries.written
        item = plan.dtype.itemsize
        self._work = [-(-n * item // ALIGNMENT) * ALIGNMENT for n in plan.work_entries]
        require_memory(self.length * item + sum(self._work), "This product, with its work vectors,")
        self._threaded = sum(p.cycles for p in plan.passes) > THREAD_CYCLES
        self._jobs: list[Callable[[list[Array], int], None]] = []
        table = None
        for tiled, passes in groupby(plan.passes, key=lambda p: p.kind not in _LIBRARY):
            if tiled:
                table = RecordTable(list(passes))
                self._jobs.append(partial(_run_table, table))
            else:
                self._jobs += [partial(_LIBRARY[p.kind], p, _matrix(p)) for p in passes]
        #: For a small product, a direct call `small(x, y)` of the compiled code.
        self.small: Callable[[Array, Array], None] | None = None
        alone = len(self._jobs) == 1 and not any(self._work) and not self._threaded
        if alone and table and table.scratch_bytes <= STACK_BYTES:
            self.small = partial(small_runner(self.dtype), table.address, table.count)
            self.small.table = table  # type: ignore[attr-defined]  # Keeps the address valid.

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Multiply; `x` and `out` are flat, contiguous, of the plan's type, and apart."""
        keep = out is not None or sum(self._work) <= KEPT_BYTES
        if out is None:
            allocate: Any = aligned_empty if self.length >= _ALIGNED_FROM else np.empty
            out = allocate(self.length, self.dtype)
        if self.small:
            self.small(x, out)
            return out
        vectors = [x, out, out, out]
        block = None
        if any(self._work):
            block = _workspace.borrow(sum(self._work))
        if block is not None:
            first, second = self._work
            vectors[2:] = block[:first].view(self.dtype), block[first:][:second].view(self.dtype)
        threads = thread_count() if self._threaded else 1
        for job in self._jobs:
            job(vectors, threads)
        if block is not None and keep:
            _workspace.spare.append(block)
        return out


def _run_table(table: RecordTable, vectors: list[Array], threads: int) -> None:
    buffers = tuple(map(address, vectors))
    counters = np.zeros(2 * table.count, np.int64)
    alive = list(vectors)  # If this thread is interrupted, the helpers still need them.

    def work(_: object = alive) -> None:
        scratch = _workspace.tiles(table.scratch_bytes)
        run_shared(table.address, table.count, buffers, counters, scratch)

    if threads > 1:
        invite(work, threads - 1)
    work()
    alive.clear()


def _matrix(p: Pass) -> Matrix:
    data = p.chains[0][0].factors[0].data
    if p.kind == "operator":
        return data
    return data.astype(p.dtype, copy=False)


def _views(p: Pass, vectors: list[Array]) -> tuple[Array, Array]:
    x = vectors[p.source][: p.entries.read]
    y = vectors[p.target][: p.entries.written]
    return x.reshape(p.left, -1, p.right), y.reshape(p.left, -1, p.right)


def _share(work: Callable[[slice], object], count: int, threads: int) -> None:
    if threads == 1:
        work(slice(0, count))
        return
    bounds = [count * i // threads for i in range(threads + 1)]
    parallel_map(work, [slice(*bounds[i : i + 2]) for i in range(threads)])


def _run_blas(p: Pass, A: Array, vectors: list[Array], threads: int) -> None:
    x, y = _views(p, vectors)
    if p.right == 1:
        _share(lambda s: np.matmul(x[s, :, 0], A, out=y[s, :, 0]), p.left, threads)
    elif p.left >= 4 * threads:
        _share(lambda s: np.matmul(A.T, x[s], out=y[s]), p.left, threads)
    else:
        _share(lambda s: np.matmul(A.T, x[..., s], out=y[..., s]), p.right, threads)


def _run_sparse(p: Pass, A: Any, vectors: list[Array], threads: int) -> None:
    x, y = _views(p, vectors)
    apply = partial(apply_sparse, A.indptr, A.indices, A.data, x, y, p.add)
    _share(lambda s: apply(s.start, s.stop), p.sizes.written, threads)


def _run_operator(p: Pass, A: Any, vectors: list[Array], _: int) -> None:
    x, y = _views(p, vectors)
    fibres = x.transpose(1, 0, 2).reshape(p.sizes.read, -1)
    y[...] = np.asarray(A.T @ fibres).reshape(-1, p.left, p.right).transpose(1, 0, 2)


_LIBRARY = {"blas": _run_blas, "sparse": _run_sparse, "operator": _run_operator}

"""A pool of threads for kernels that release the GIL.

Numba's own threading layers are not used: only TBB is safe under both Python threads and
forks. The number of threads still follows `NUMBA_NUM_THREADS` and `numba.set_num_threads`.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _State:
    """What a forked child must not inherit: threads, and locks that they may hold."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self.workers = 0
        self.lock = threading.Lock()
        self.blas_users = 0
        self.blas_limit: Any = None
        self.libraries: Any = None


_state = _State()


def _reset() -> None:
    global _state
    if _state.blas_users:
        _state.blas_limit.restore_original_limits()
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def thread_count() -> int:
    """Return Numba's setting, without starting its threading layer."""
    try:
        numba.threading_layer()
    except ValueError:
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


def _serve(jobs: "SimpleQueue[Callable[[], object]]") -> None:
    while True:
        jobs.get()()


def invite(job: Callable[[], object], helpers: int) -> None:
    """Have up to `helpers` threads call `job`, which must not raise. Does not wait."""
    state = _state
    if state.workers < helpers:
        with state.lock:
            for _ in range(state.workers, helpers):
                threading.Thread(target=_serve, args=(state.jobs,), daemon=True).start()
                state.workers += 1
    for _ in range(helpers):
        state.jobs.put(job)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread; the last of several overlapping users restores it."""
    state = _state
    with state.lock:
        if state.libraries is None:
            import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be found.

            state.libraries = ThreadpoolController()
        if state.blas_users == 0:
            state.blas_limit = state.libraries.limit(limits=1, user_api="blas")
        state.blas_users += 1
    try:
        yield
    finally:
        with state.lock:
            state.blas_users -= 1
            if state.blas_users == 0:
                state.blas_limit.restore_original_limits()


_own = threading.local()  # Its `abandoned` belongs to the map that this thread works for.


def stop_if_abandoned() -> None:
    """End a long item of `parallel_map`, if nobody waits for it any more."""
    abandoned = getattr(_own, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `[function(item) for item in items]`, computed on all threads.

    The caller works too and waits only for items already begun, so calls may be nested. After
    Ctrl-C it waits for nothing.
    """
    stop_if_abandoned()
    futures: list[Future[Result]] = [Future() for _ in items]
    pending = list(zip(items, futures, strict=True))[::-1]
    abandoned = threading.Event()

    def work(caught: type[BaseException]) -> None:
        while True:
            try:
                item, future = pending.pop()
            except IndexError:
                return
            try:
                future.set_result(function(item))
            except caught as error:
                pending.clear()
                future.set_exception(error)

    def help_out() -> None:
        _own.abandoned = abandoned
        work(BaseException)

    with single_blas_thread():
        invite(help_out, min(thread_count(), len(items)) - 1)
        try:
            work(Exception)
            return [future.result() for future in futures]
        finally:
            pending.clear()
            abandoned.set()

"""Running independent jobs: on this machine's threads, or wherever the user's executor says."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np

from kronmap_kernels.threads import parallel_map, single_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
_LONG_ORDER = 900  # From here, a few products of matrices take a good part of a second.

_THREADED_ORDER = 32  # Below this, LAPACK uses no threads anyway.

_LONG_LOOP = 2**18  # Values that a kernel may take a good part of a second for.
_PARTS_FROM = 2**19  # Entries of a vector, from which a second thread is worth waking.
_PARTS = 8  # The same for any number of threads, so that sums round alike.


def run_all(
    function: Callable[[Item], Result], items: Sequence[Item], executor: Any = None
) -> list[Result]:
    """Map in order. `executor` is a `concurrent.futures` executor or a Dask client."""
    if executor is None:
        return parallel_map(function, items)
    futures = [executor.submit(function, item) for item in items]
    return [future.result() for future in futures]


def _awaited(function: Callable[..., Result], *arguments: Any) -> Result:
    """Make a call on another thread, which is left to finish it if the wait is interrupted."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    future: Future[Result] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future.result()


def long_loop(values: int, kernel: Callable[..., Result], *arguments: Any) -> Result:
    """Call a kernel that loops over so many values, without blocking Ctrl-C."""
    if values < _LONG_LOOP:
        return kernel(*arguments)
    return _awaited(kernel, *arguments)


def in_parts(kernel: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Call a kernel on parts of its vectors, on all threads, and add up the numbers it returns."""
    if len(first) < _PARTS_FROM:
        found = kernel(first, *others)
        return None if found is None else np.float64(found)

    def on_part(number: int) -> Any:
        part = slice(len(first) * number // _PARTS, len(first) * (number + 1) // _PARTS)
        return kernel(*(own[part] if np.ndim(own) else own for own in (first, *others)))

    found = parallel_map(on_part, range(_PARTS))
    return None if found[0] is None else np.sum(found, axis=0)


def interruptibly(order: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Make a call to LAPACK on matrices of this order, without blocking Ctrl-C."""
    if order < _LONG_ORDER:
        return function(*arguments)
    return _awaited(function, *arguments)


def by_scipy(order: int, function: Callable[..., Result], *arguments: Any) -> Result:
    """Do the same for SciPy's own LAPACK, whose threads slow NumPy's down after a short call."""
    if _THREADED_ORDER <= order < _LONG_ORDER:
        with single_blas_thread():
            return function(*arguments)
    return interruptibly(order, function, *arguments)

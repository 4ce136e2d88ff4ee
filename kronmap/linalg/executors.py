"""Running independent jobs: on this machine's threads, or wherever the user's executor says."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from kronmap_kernels.threads import parallel_map

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_all(
    function: Callable[[Item], Result], items: Sequence[Item], executor: Any = None
) -> list[Result]:
    """Map in order. `executor` is a `concurrent.futures` executor or a Dask client."""
    if executor is None:
        return parallel_map(function, items)
    futures = [executor.submit(function, item) for item in items]
    return [future.result() for future in futures]

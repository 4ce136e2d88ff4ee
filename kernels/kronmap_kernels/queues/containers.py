"""Binary heaps and circular lists of jobs. A job knows its place, so it can leave from anywhere."""

from typing import Any

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.records import NOWHERE, Array


@inner_kernel
def _at(entries: Array, place: int) -> Any:
    """Index without the check for a negative place."""
    return entries[np.uint64(place)]


@inner_kernel
def _put(heap: Array, jobs: Array, place: int, time: float, job: int) -> None:
    _at(heap, place)["time"] = time
    _at(heap, place)["job"] = job
    _at(jobs, job)["place"] = place


@inner_kernel
def push(heap: Array, size: int, jobs: Array, time: float, job: int) -> None:
    """Fill the hole at `size`, or one above it, with a job."""
    place = size
    while place > 0:
        parent = _at(heap, (place - 1) >> 1)
        if parent["time"] <= time:
            break
        _put(heap, jobs, place, parent["time"], parent["job"])
        place = (place - 1) >> 1
    _put(heap, jobs, place, time, job)


@inner_kernel
def remove(heap: Array, size: int, jobs: Array, job: int) -> None:
    """Take a job out of a heap that then has `size` entries.

    The hole sinks to the bottom before the last entry fills it, which needs no jump that depends
    on the data (Floyd's variant).
    """
    place = jobs[job]["place"]
    if place < size:
        child = 2 * place + 1
        while child < size:
            child += _at(heap, child + 1)["time"] < _at(heap, child)["time"]
            _put(heap, jobs, place, _at(heap, child)["time"], _at(heap, child)["job"])
            place = child
            child = 2 * place + 1
        if place < size:
            push(heap, place, jobs, heap[size]["time"], heap[size]["job"])
    jobs[job]["place"] = NOWHERE


@inner_kernel
def link_after(jobs: Array, before: int, job: int) -> None:
    """Put a job into a list, after another or after the head."""
    after = jobs[before]["after"]
    jobs[job]["before"] = before
    jobs[job]["after"] = after
    jobs[before]["after"] = job
    jobs[after]["before"] = job


@inner_kernel
def unlink(jobs: Array, job: int) -> None:
    """Take a job out of its list."""
    jobs[jobs[job]["before"]]["after"] = jobs[job]["after"]
    jobs[jobs[job]["after"]]["before"] = jobs[job]["before"]

"""The event simulator for a network. Each station serves in the order of arrival.

The ends of service of all stations wait in one heap. At one instant they come before the arrivals.
"""

from typing import NamedTuple

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, push, remove, unlink
from kronmap_kernels.queues.records import LOST, NOWHERE, SERVED, UNCOUNTED, Array

MARGIN = 2  # The most entries of one buffer that an event takes.
_SAME_INSTANT = 1 + 2e-15

STATION = np.dtype(
    [
        ("servers", "i8"),
        ("capacity", "i8"),
        ("column", "i8"),  # Of a job's own work; `NOWHERE` if the work comes from the supply.
        ("present", "i8"),
        ("since", "f8"),  # When that last changed.
        ("taken", "i8"),  # The entries of its supply that are used up.
        ("finished", "i8"),  # The entries of its outcomes that are filled.
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("now", "f8"),  # Counts from the start of the current piece.
        ("last_arrival", "f8"),
        ("arrived", "i8"),  # The rows of that piece that have.
        ("running", "i8"),
        ("used", "i8"),  # The entries of `jobs` that were ever taken...
        ("vacant", "i8"),  # ...and the first that is free again.
        ("counted", "i8"),
        ("counting", "?"),
        ("pauses", "?"),  # Whether a buffer is about to run out.
    ],
    align=True,
)

VISITOR = np.dtype(
    [
        ("number", "i8"),
        ("since", "f8"),  # When it came to its station.
        ("wait", "f8"),  # There...
        ("work", "f8"),
        ("all_wait", "f8"),  # ...and at those before.
        ("all_work", "f8"),
        ("station", "i4"),
        ("place", "i4"),
        ("before", "i4"),
        ("after", "i4"),
    ],
    align=True,
)


class Network(NamedTuple):
    """All arrays of one run. One more station stands for the whole way; its supply is of chances.

    Attributes:
        state: One `STATE`.
        routes: For each station, the sums of the shares that go to the first, the first two, ...
        jobs: The first ones are the heads of each station's list of the waiting.
        own_work: That which each job has brought, by columns.
        supplies: For each station, the work of its next jobs.
        outcomes: For each station, those of the visits that have ended.
        occupancy: For each station, the time for which each number of jobs was present.
    """

    state: Array
    stations: Array
    routes: Array
    jobs: Array
    own_work: Array
    ends: Array
    supplies: Array
    outcomes: Array
    occupancy: Array


@inner_kernel
def _take(n: Network, k: int) -> float:
    station = n.stations[k]
    station["taken"] += 1
    n.state[0]["pauses"] |= station["taken"] + MARGIN > n.supplies.shape[1]
    return n.supplies[k, station["taken"] - 1]  # type: ignore[no-any-return]


@inner_kernel
def _record(n: Network, k: int, number: int, wait: float, work: float, fate: int) -> None:
    station = n.stations[k]
    if number != UNCOUNTED:
        outcome = n.outcomes[k, station["finished"]]
        outcome["number"] = number
        outcome["wait"] = wait
        outcome["work"] = work
        outcome["fate"] = fate
        station["finished"] += 1
        n.state[0]["pauses"] |= station["finished"] + MARGIN > n.outcomes.shape[1]


@inner_kernel
def _change(n: Network, k: int, step: int) -> None:
    state, station = n.state[0], n.stations[k]
    if state["counting"]:
        n.occupancy[k, station["present"]] += state["now"] - station["since"]
    station["since"] = state["now"]
    station["present"] += step


@inner_kernel
def _start(n: Network, index: int) -> None:
    state, job = n.state[0], n.jobs[index]
    column = n.stations[job["station"]]["column"]
    job["work"] = _take(n, job["station"]) if column == NOWHERE else n.own_work[index, column]
    job["wait"] = state["now"] - job["since"]
    push(n.ends, state["running"], n.jobs, state["now"] + job["work"], index)
    state["running"] += 1


@inner_kernel
def _leave(n: Network, index: int, fate: int) -> None:
    state, job = n.state[0], n.jobs[index]
    outside = len(n.routes)
    _record(n, outside, job["number"], job["all_wait"], job["all_work"], fate)
    _change(n, outside, -1)
    job["after"] = state["vacant"]
    state["vacant"] = index


@inner_kernel
def _visit(n: Network, index: int, k: int) -> None:
    job, station = n.jobs[index], n.stations[k]
    if station["present"] == station["capacity"]:
        _record(n, k, job["number"], 0.0, 0.0, LOST)
        _leave(n, index, LOST)
        return
    job["station"] = k
    job["since"] = n.state[0]["now"]
    _change(n, k, 1)
    if station["present"] <= station["servers"]:
        _start(n, index)
    else:
        link_after(n.jobs, n.jobs[k]["before"], index)


@inner_kernel
def _end_service(n: Network) -> None:
    state = n.state[0]
    index = n.ends[0]["job"]
    job = n.jobs[index]
    k = job["station"]
    state["running"] -= 1
    remove(n.ends, state["running"], n.jobs, index)
    _record(n, k, job["number"], job["wait"], job["work"], SERVED)
    job["all_wait"] += job["wait"]
    job["all_work"] += job["work"]
    _change(n, k, -1)
    following = n.jobs[k]["after"]
    if following != k:
        unlink(n.jobs, following)
        _start(n, following)

    outside = len(n.routes)
    chance = _take(n, outside)
    target = 0
    for j in range(outside):
        target += n.routes[k, j] <= chance
    if target == outside:
        _leave(n, index, SERVED)
    else:
        _visit(n, index, target)


@inner_kernel
def _enter(n: Network, row: Array, is_counted: bool) -> None:
    state = n.state[0]
    index = state["vacant"]
    if index == NOWHERE:
        index = state["used"]
        state["used"] += 1
    else:
        state["vacant"] = n.jobs[index]["after"]
    job = n.jobs[index]
    job["number"] = state["counted"] if is_counted else UNCOUNTED
    job["all_wait"] = job["all_work"] = 0.0
    for column in range(n.own_work.shape[1]):
        n.own_work[index, column] = row[2 + column]
    if is_counted and not state["counting"]:
        for k in range(len(n.stations)):
            _change(n, k, 0)
    state["counted"] += is_counted
    state["counting"] = is_counted
    _change(n, len(n.routes), 1)
    _visit(n, index, int(row[1]))


@inner_kernel
def _restart_clock(n: Network) -> None:
    """Count time from now, so that it keeps its digits."""
    state = n.state[0]
    for k in range(len(n.stations)):
        _change(n, k, 0)
        n.stations[k]["since"] = 0.0
    for index in range(state["used"]):
        n.jobs[index]["since"] -= state["now"]
    for place in range(state["running"]):
        n.ends[place]["time"] -= state["now"]
    state["now"] = state["last_arrival"] = 0.0
    state["arrived"] = 0


@inner_kernel
def simulate_network(n: Network, rows: Array, skipped: int, is_last: bool) -> bool:
    """Let a piece of the jobs arrive, of which the first `skipped` do not count.

    A row has a job's gap, its first station and its own work. After the last piece, all jobs leave.
    Return False to have the buffers renewed, and be called again with the same piece.
    """
    state = n.state[0]
    state["pauses"] = False
    while not state["pauses"]:
        t = state["arrived"]
        if t == len(rows):
            state["counting"] &= not is_last
            if not (is_last and state["running"]):
                _restart_clock(n)
                return True
        arrival = state["last_arrival"] + rows[t, 0] if t < len(rows) else np.inf
        if state["running"] and n.ends[0]["time"] <= arrival * _SAME_INSTANT:
            state["now"] = min(n.ends[0]["time"], arrival)
            _end_service(n)
        else:
            state["now"] = state["last_arrival"] = arrival
            state["arrived"] += 1
            _enter(n, rows[t], t >= skipped)
    return False

"""The event simulator. It takes the customers piece by piece, and holds only those present.

The events are arrivals, changes of shift, and the ends of service, of patience and of pauses. Each
costs a time that grows with the logarithm of the jobs present. At one instant, ends of patience and
shifts come first, then all ends of service, then those who come back, and then the arrivals.

Servers that are alike and share a queue are only counted. Others are a `farm`. Without one, that
argument is None, and the compiler leaves out all that concerns it.
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, push
from kronmap_kernels.queues.departures import come_back, fail, leave
from kronmap_kernels.queues.dispatch import (
    dispatch,
    free_places,
    start,
    stop_running,
    stop_waiting,
)
from kronmap_kernels.queues.farm.handlers import (
    change_shift,
    end_service,
    evict,
    leave_queue,
    restart_servers,
    serve,
)
from kronmap_kernels.queues.farm.packing import add_usage
from kronmap_kernels.queues.farm.records import Farm
from kronmap_kernels.queues.push_out import lowest_below
from kronmap_kernels.queues.records import (
    ABANDONED,
    LOST,
    NOWHERE,
    SERVED,
    UNCOUNTED,
    Machine,
    Piece,
)

_SAME_INSTANT = 1 + 2e-15  # Times whose ratio is below this differ only by rounding.


@inner_kernel
def _pace(m: Machine) -> float:
    """Return the share of a server that each running job gets."""
    pool = m.pool[0]
    if pool["shares"] and pool["running"] > pool["servers"]:
        return pool["servers"] / pool["running"]  # type: ignore[no-any-return]
    return 1.0


@inner_kernel
def _timers(m: Machine, farm: Farm | None) -> int:
    """Return the entries of the heap `ends`."""
    if farm is not None:
        return farm.settings[0]["timers"]  # type: ignore[no-any-return]
    return m.pool[0]["running"]  # type: ignore[no-any-return]


@inner_kernel
def _next_end(m: Machine, farm: Farm | None) -> float:
    pool = m.pool[0]
    if _timers(m, farm) == 0:
        return np.inf
    end: float = m.ends[0]["time"]
    if not pool["shares"]:
        return end
    if end <= pool["progress"]:
        return pool["now"]  # type: ignore[no-any-return]
    return pool["now"] + (end - pool["progress"]) / _pace(m)  # type: ignore[no-any-return]


@inner_kernel
def _pass_time(m: Machine, farm: Farm | None, time: float, counting: bool) -> None:
    pool = m.pool[0]
    if counting:
        m.occupancy[pool["present"]] += time - pool["now"]
        if farm is not None:
            add_usage(m, farm, time - pool["now"])
    if pool["shares"]:
        pool["progress"] += (time - pool["now"]) * _pace(m)
    else:
        pool["progress"] = time
    pool["now"] = time


@inner_kernel
def _end_service(m: Machine) -> None:
    pool = m.pool[0]
    index = m.ends[0]["job"]
    job = m.jobs[index]
    stop_running(m, index)
    if pool["shares"]:
        slowed = pool["now"] - job["since"] - job["work"]
        if slowed > 1e-13 * pool["now"]:
            job["wait"] += slowed
    leave(m, index, SERVED)


@inner_kernel
def _handle(m: Machine, farm: Farm | None, time: float) -> int:
    """Handle one event that is due. Return the server whose own queue may move on, if any."""
    pool = m.pool[0]
    owner = NOWHERE
    if pool["impatient"] and m.deadlines[0]["time"] <= time:
        index = m.deadlines[0]["job"]
        stop_waiting(m, index)
        if farm is not None:
            owner = leave_queue(m, farm, index)
        fail(m, index, ABANDONED)
    elif pool["next_shift"] <= time:
        pool["period"] = (pool["period"] + 1) % len(m.levels)
        pool["servers"] = m.levels[pool["period"]]
        pool["next_shift"] += pool["shift"]
        if farm is not None:
            change_shift(m, farm)
    elif farm is not None:
        owner = end_service(m, farm)
    else:
        _end_service(m)
    return owner


@inner_kernel
def _next_event(m: Machine, farm: Farm | None) -> float:
    """Return the time of the next one within the pool."""
    pool = m.pool[0]
    deadline = m.deadlines[0]["time"] if pool["impatient"] else np.inf
    return min(_next_end(m, farm), deadline, pool["next_shift"])


@inner_kernel
def _serve_shared(m: Machine, farm: Farm | None) -> None:
    if farm is not None:
        serve(m, farm, NOWHERE)
    else:
        dispatch(m)


@inner_kernel
def _run_until(m: Machine, farm: Farm | None, limit: float, counting: bool) -> int:
    """Handle the events up to `limit`, or until a job comes back, which is then returned.

    If the limit is infinite, that is until nobody is left.
    """
    pool = m.pool[0]
    event = _next_event(m, farm)
    while pool["present"] or pool["pausing"] or limit < np.inf:
        back = m.returns[0]["time"] if pool["pausing"] else np.inf
        stop = min(limit, back)
        cycle = pool["shift"] * len(m.levels)
        if pool["present"] == 0 and pool["next_shift"] + cycle < stop:
            pool["next_shift"] += (stop - pool["next_shift"]) // cycle * cycle
            event = pool["next_shift"]
        if event > stop * _SAME_INSTANT:
            _pass_time(m, farm, stop, counting)
            return come_back(m) if back <= limit * _SAME_INSTANT and pool["pausing"] else NOWHERE
        time = event
        _pass_time(m, farm, min(time, stop), counting)
        while event <= time:
            owner = _handle(m, farm, time)
            event = _next_event(m, farm)
            if farm is not None:  # noqa: SIM102  The compiler drops only a plain test.
                if owner != NOWHERE:
                    serve(m, farm, owner)
                    event = _next_event(m, farm)
        if pool["present"] > pool["running"]:
            _serve_shared(m, farm)
            event = _next_event(m, farm)
    return NOWHERE


@inner_kernel
def _new_job(m: Machine) -> int:
    pool = m.pool[0]
    pool["present"] += 1
    index: int = pool["vacant"]
    if index == NOWHERE:
        index = pool["used"]
        pool["used"] += 1
    else:
        pool["vacant"] = m.jobs[index]["after"]
    return index


@inner_kernel
def _push_out(m: Machine, farm: Farm | None, rank: int) -> None:
    index, is_running = lowest_below(m, rank)
    if index == NOWHERE:
        return
    if not is_running:
        stop_waiting(m, index)
    elif farm is not None:
        evict(m, farm, index)
    else:
        stop_running(m, index)
    fail(m, index, LOST)


@inner_kernel
def _admit(m: Machine, farm: Farm | None, index: int, patience: float) -> None:
    pool = m.pool[0]
    job = m.jobs[index]
    if pool["present"] > pool["capacity"] and pool["pushes_out"]:
        _push_out(m, farm, job["rank"])
    nobody_waits = pool["present"] == pool["running"] + 1
    if pool["present"] > pool["capacity"]:
        fail(m, index, LOST)
    elif farm is None and nobody_waits and job["needs"] <= free_places(m):
        start(m, index)
    else:
        job["since"] = pool["now"]
        job["place"] = NOWHERE
        link_after(m.jobs, m.jobs[job["rank"]]["before"], index)
        if patience < np.inf:
            push(m.deadlines, pool["impatient"], m.jobs, pool["now"] + patience, index)
            pool["impatient"] += 1
        if farm is not None:
            m.visits[index]["server"] = NOWHERE
        _serve_shared(m, farm)


@inner_kernel
def _restart_clock(m: Machine, farm: Farm | None) -> None:
    """Count time from now, so that it keeps its digits."""
    pool = m.pool[0]
    for index in range(pool["heads"], pool["used"]):
        m.jobs[index]["since"] -= pool["now"]
        if pool["keeps_visits"]:
            m.visits[index]["arrival"] -= pool["now"]
    for place in range(_timers(m, farm)):
        m.ends[place]["time"] -= pool["progress"]
    for place in range(pool["impatient"]):
        m.deadlines[place]["time"] -= pool["now"]
    for place in range(pool["pausing"]):
        m.returns[place]["time"] -= pool["now"]
    if farm is not None:
        restart_servers(m, farm)
    pool["next_shift"] -= pool["now"]
    pool["now"] = pool["progress"] = 0.0


@inner_kernel
def _arrive(m: Machine, piece: Piece, t: int) -> int:
    """Return the job of a piece's customer."""
    pool = m.pool[0]
    index = _new_job(m)
    job = m.jobs[index]
    job["number"] = pool["counted"] if piece.counted[t] else UNCOUNTED
    pool["counted"] += piece.counted[t]
    pool["counting"] = piece.counted[t]
    job["gap"] = piece.gaps[t] * pool["gap_scale"]
    job["work"] = job["left"] = piece.work[t] * pool["work_scale"] if len(piece.work) else -1.0
    job["part"] = piece.parts[t] * pool["work_scale"] if len(piece.parts) else 0.0
    job["wait"] = 0.0
    job["code"] = piece.codes[t] if len(piece.codes) else 0
    job["rank"] = m.ranks[job["code"]]
    job["period"] = pool["period"]
    job["needs"] = piece.needs[t] if len(piece.needs) else 1
    job["attempts"] = 1
    if pool["keeps_visits"]:
        visit = m.visits[index]
        visit["serial"] = pool["arrived"]
        visit["arrival"] = pool["now"]
        visit["work"] = job["work"]
        visit["patience"] = piece.patience[t] if len(piece.patience) else np.inf
        pool["arrived"] += 1
        width = m.amounts.shape[1]
        for kind in range(width):
            m.amounts[index, kind] = piece.amounts[t * width + kind]
    return index


@inner_kernel
def simulate(m: Machine, farm: Farm | None, piece: Piece, is_last: bool) -> None:
    """Let a piece of the customers arrive. After the last piece, everybody is served."""
    pool = m.pool[0]
    if farm is not None:  # The caller may have moved on to another period.
        change_shift(m, farm)
    _serve_shared(m, farm)
    count = len(piece.gaps)
    t = 0
    limit = pool["now"] + piece.gaps[0] * pool["gap_scale"] if count else np.inf
    while t < count + is_last:
        index = _run_until(m, farm, limit, pool["counting"] and t < count and piece.counted[t])
        if index != NOWHERE:
            patience = m.visits[index]["patience"]
        elif t < count:
            index = _arrive(m, piece, t)
            patience = piece.patience[t] if len(piece.patience) else np.inf
            t += 1
            limit = pool["now"] + piece.gaps[t] * pool["gap_scale"] if t < count else np.inf
        else:
            return
        _admit(m, farm, index, patience)
    _restart_clock(m, farm)

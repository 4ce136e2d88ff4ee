"""How a job leaves: for good, or to come back after a pause."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.chance import uniform
from kronmap_kernels.queues.containers import push, remove
from kronmap_kernels.queues.records import UNCOUNTED, Machine

_JITTER = 2  # The purpose of its random number.


@inner_kernel
def leave(m: Machine, index: int, fate: int) -> None:
    """Record a job's outcome, and free its entry."""
    pool = m.pool[0]
    job = m.jobs[index]
    if job["number"] != UNCOUNTED:
        outcome = m.outcomes[pool["finished"]]
        outcome["number"] = job["number"]
        outcome["gap"] = job["gap"]
        outcome["work"] = job["work"]
        outcome["part"] = job["part"]
        outcome["wait"] = job["wait"]
        outcome["code"] = job["code"]
        outcome["period"] = job["period"]
        outcome["tokens"] = job["tokens"]
        outcome["attempts"] = job["attempts"]
        outcome["fate"] = fate
        pool["finished"] += 1
    job["after"] = pool["vacant"]
    pool["vacant"] = index
    pool["present"] -= 1


@inner_kernel
def fail(m: Machine, index: int, fate: int) -> None:
    """End an attempt that was not served. If another is left, its customer pauses."""
    pool = m.pool[0]
    job = m.jobs[index]
    if job["attempts"] >= pool["attempts"]:
        leave(m, index, fate)
        return
    pause = pool["backoff"] * pool["factor"] ** (job["attempts"] - 1.0)
    pause *= 1 + pool["jitter"] * (2 * uniform(m, index, _JITTER) - 1)
    push(m.returns, pool["pausing"], m.jobs, pool["now"] + min(pause, pool["longest"]), index)
    pool["pausing"] += 1
    pool["present"] -= 1


@inner_kernel
def come_back(m: Machine) -> int:
    """Return the job whose pause has ended. All its time so far counts as its wait."""
    pool = m.pool[0]
    index: int = m.returns[0]["job"]
    pool["pausing"] -= 1
    remove(m.returns, pool["pausing"], m.jobs, index)
    pool["present"] += 1
    job = m.jobs[index]
    job["attempts"] += 1
    job["wait"] = pool["now"] - m.visits[index]["arrival"]
    job["work"] = job["left"] = m.visits[index]["work"]
    return index

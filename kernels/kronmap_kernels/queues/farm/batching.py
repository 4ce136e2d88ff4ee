"""Replicas that work in steps on all their requests (Yu et al., 2022).

A step reads the prompts of the requests that join at its start, and gives every request a token.
Between two changes of the batch all steps are equally long, so only the changes are events. The
step numbered `progress` ends at `since`, and each later one takes `pace`.
"""

import math

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.dispatch import stop_waiting
from kronmap_kernels.queues.farm.packing import hold
from kronmap_kernels.queues.farm.queues import finish, next_to_start
from kronmap_kernels.queues.farm.records import Farm
from kronmap_kernels.queues.farm.together import clear_timer, join, set_timer, take_first
from kronmap_kernels.queues.records import NOWHERE, Machine

_ROUNDING = 1e-9  # Of a step.


@inner_kernel
def _stop_after(m: Machine, farm: Farm, server: int, step: float) -> None:
    own = farm.servers[server]
    own["due"] = step
    set_timer(m, farm, server, own["since"] + (step - own["progress"]) * own["pace"])


@inner_kernel
def _begin_step(m: Machine, farm: Farm, server: int) -> None:
    """Admit the requests that fit, at the end of the step that was due."""
    settings = farm.settings[0]
    own = farm.servers[server]
    now = m.pool[0]["now"]
    done = own["due"] if own["running"] else 0.0
    reading = 0.0
    joined = NOWHERE
    while True:
        index = next_to_start(m, farm, server)
        if index == NOWHERE:
            break
        stop_waiting(m, index)
        hold(m, farm, server, index, 1)
        reading += m.jobs[index]["part"]
        m.jobs[index]["after"] = joined
        joined = index
    if not own["running"]:
        return
    own["pace"] = (settings["step"] + settings["per_request"] * own["running"]) / own["speed"]
    length = own["pace"] + reading / own["speed"]
    own["progress"] = done + 1
    own["since"] = now + length
    while joined != NOWHERE:
        index, joined = joined, m.jobs[joined]["after"]
        job = m.jobs[index]
        job["since"] = now
        job["part"] = length  # The time from its start to its first token.
        job["tokens"] = m.amounts[index, -1]
        join(m, farm, server, index, done + job["tokens"])
    _stop_after(m, farm, server, m.jobs[own["first"]]["left"])


@inner_kernel
def batch_anew(m: Machine, farm: Farm, server: int) -> None:
    """Begin a step if none is under way. Else stop after it, if a request can then join."""
    own = farm.servers[server]
    if own["timer"] == NOWHERE:
        _begin_step(m, farm, server)
        return
    if next_to_start(m, farm, server) != NOWHERE:
        begun = math.floor((m.pool[0]["now"] - own["since"]) / own["pace"] + _ROUNDING) + 1
        step = own["progress"] + max(begun, 0)
        if step < own["due"]:
            _stop_after(m, farm, server, step)


@inner_kernel
def end_step(m: Machine, farm: Farm, server: int) -> None:
    """Let the requests leave that have their last token."""
    own = farm.servers[server]
    clear_timer(m, farm, server)
    while own["running"] and m.jobs[own["first"]]["left"] <= own["due"]:
        index = take_first(m, farm, server)
        m.jobs[index]["work"] = m.pool[0]["now"] - m.jobs[index]["since"]
        finish(m, farm, server, index)

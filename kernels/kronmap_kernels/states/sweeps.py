"""Passes over a chain that is stored by rows, with a small code in place of each rate."""

from typing import NamedTuple

import numpy as np

from kronmap_kernels.compiler import inner_kernel, vector_kernel
from kronmap_kernels.states.expressions import Array

_NORMAL = 1e8  # Less than so many least normal numbers is not passed on, as denormals are slow.


class SparseMoves(NamedTuple):
    """State i moves to `columns[k]` at `rates[codes[k]]`, for k from `starts[i]` to the next start.

    `leaving` is the rate of its moves to other states.
    """

    starts: Array
    columns: Array
    codes: Array
    rates: Array
    leaving: Array


@inner_kernel
def _pass_on(rows: SparseMoves, state: int, amount: float, out: Array) -> None:
    for k in range(np.uint64(rows.starts[state]), np.uint64(rows.starts[state + 1])):
        out[np.uint64(rows.columns[k])] += amount * rows.rates[rows.codes[k]]


@inner_kernel
def sweep(
    rows: SparseMoves, stopped: Array, shift: float, pending: Array, times: Array, ended: Array
) -> None:
    """Let each state in turn pass on the mass that is `pending` in it: a Gauss-Seidel sweep.

    Mass in a `stopped` state leaves, and any other at the rate `shift`. Unless they are empty,
    `times` receives the time spent in each state, and `ended` the mass that has stopped.
    """
    tiny = _NORMAL * np.finfo(pending.dtype).tiny
    for state in range(len(pending)):
        mass = pending[state]
        time = 0.0
        if abs(mass) > tiny and not stopped[state]:
            time = mass / (rows.leaving[state] + shift)
            _pass_on(rows, state, time, pending)
        pending[state] = 0.0
        if len(times):
            times[state] = time
        if len(ended):
            ended[state] = mass * stopped[state]


@inner_kernel
def pass_through(rows: SparseMoves, stopped: Array, mass: Array, waits: Array) -> int:
    """Let each state pass on its mass once all states that lead to it have (Kahn, 1962).

    `mass` becomes the time in each state, or what has come to a stopped one. `waits` starts as
    zeros. Returns how many states never had their turn, as they lie on or behind a cycle.
    """
    left = 0
    for state in range(len(mass)):
        left += not stopped[state]
        for k in range(rows.starts[state], rows.starts[state + 1] * (not stopped[state])):
            waits[rows.columns[k]] += rows.columns[k] != state
    for first in range(len(mass)):
        ready = -1  # A stack: a state on it has -2 less the one below in `waits`.
        if waits[first] == 0 and not stopped[first]:
            waits[first], ready = -1, first
        while ready >= 0:
            state, ready = ready, -2 - waits[ready]
            left -= 1
            time = mass[state] / rows.leaving[state]
            _pass_on(rows, state, time, mass)
            mass[state] = time
            for k in range(rows.starts[state], rows.starts[state + 1]):
                target = rows.columns[k]
                if target != state and not stopped[target]:
                    waits[target] -= 1
                    if waits[target] == 0:
                        waits[target], ready = -2 - ready, target
    return left


@inner_kernel
def drain(rows: SparseMoves, pending: Array, width: int, least: float, patience: int) -> None:
    """Carry mass toward the first states, by sweeps over a window that grows from the last ones.

    The window grows by `width` states when half its mass has left, and sheds states that have less
    than `least`. If that takes over `patience` sweeps, the mass has arrived.
    """
    first = end = len(pending)
    while first > width:
        first -= width
        held = 0.0
        for turn in range(patience + 1):
            total = 0.0
            last = first
            for state in range(first, end):
                mass = pending[state]
                if mass > least:
                    _pass_on(rows, state, mass / rows.leaving[state], pending)
                    last = state
                pending[state] = 0.0
            end = min(last + width + 1, len(pending))
            for state in range(first, end):
                total += pending[state]
            held = max(held, total)
            if total <= held / 2:
                break
            if turn == patience:
                return


@vector_kernel
def sweep_change(rows: SparseMoves, stopped: Array, shift: float, x: Array, out: Array) -> None:
    """Set `out` to what a sweep adds to x."""
    nothing = out[:0]
    for i in range(len(x)):
        out[i] = x[i]
    sweep(rows, stopped, shift, out, nothing, nothing)
    for i in range(len(x)):
        out[i] -= x[i]


@inner_kernel
def mark_ancestors(
    rows: SparseMoves, stopped: Array, marked: Array, backward: bool, width: int
) -> int:
    """Mark states that are not stopped and lead to a marked one. Return how many are new.

    Paths go to and fro between neighbouring layers, so each stretch is gone over until it is done.
    """
    count = 0
    stretches = (len(marked) + width - 1) // width
    for number in range(stretches):
        first = width * (stretches - 1 - number if backward else number)
        end = min(first + 2 * width, len(marked))
        found = 1
        while found:
            found = _mark(rows, stopped, marked, backward, first, end)
            count += found
    return count


@inner_kernel
def _mark(
    rows: SparseMoves, stopped: Array, marked: Array, backward: bool, first: int, end: int
) -> int:
    count = 0
    for place in range(first, end):
        state = first + end - 1 - place if backward else place
        if not (marked[state] or stopped[state]):
            for k in range(rows.starts[state], rows.starts[state + 1]):
                if marked[rows.columns[k]]:
                    marked[state] = True
                    count += 1
                    break
    return count


@inner_kernel
def weighted_rates(rows: SparseMoves, weights: Array, out: Array) -> None:
    """Sum each state's moves, with a weight for each code."""
    for state in range(len(out)):
        total = 0.0
        for k in range(rows.starts[state], rows.starts[state + 1]):
            total += weights[rows.codes[k]]
        out[state] = total


@inner_kernel
def product(rows: SparseMoves, stopped: Array, x: Array, out: Array) -> None:
    """Set `out` to x Q. It must be long enough for all moves of the states that x has."""
    tiny = _NORMAL * np.finfo(x.dtype).tiny
    for state in range(len(out)):
        out[state] = 0.0
    for state in range(len(x)):
        if abs(x[state]) > tiny and not stopped[state]:
            without_loops = out[state] - x[state] * rows.leaving[state]
            _pass_on(rows, state, x[state], out)
            out[state] = without_loops


@inner_kernel
def backward_product(rows: SparseMoves, stopped: Array, x: Array, out: Array) -> None:
    """Set `out` to Q x."""
    for state in range(len(x)):
        total = 0.0
        for k in range(np.uint64(rows.starts[state]), np.uint64(rows.starts[state + 1])):
            total += rows.rates[rows.codes[k]] * (x[np.uint64(rows.columns[k])] - x[state])
        out[state] = 0.0 if stopped[state] else total


@inner_kernel
def step(rows: SparseMoves, stopped: Array, backward: bool, x: Array, out: Array) -> None:
    """Multiply by the moves and loops. A state that is stopped or has none keeps what it has."""
    tiny = _NORMAL * np.finfo(x.dtype).tiny
    for state in range(len(x)):
        stays = stopped[state] or rows.starts[state] == rows.starts[state + 1]
        out[state] = x[state] if stays else 0.0
    for state in range(len(x)):
        if stopped[state]:
            continue
        if backward:
            for k in range(np.uint64(rows.starts[state]), np.uint64(rows.starts[state + 1])):
                out[state] += rows.rates[rows.codes[k]] * x[np.uint64(rows.columns[k])]
        elif abs(x[state]) > tiny:
            _pass_on(rows, state, x[state], out)


@inner_kernel
def sum_leaving(rows: SparseMoves) -> None:
    """Fill in `rows.leaving`."""
    for state in range(len(rows.leaving)):
        total = 0.0
        for k in range(rows.starts[state], rows.starts[state + 1]):
            total += rows.rates[rows.codes[k]] * (rows.columns[k] != state)
        rows.leaving[state] = total


@inner_kernel
def flows(rows: SparseMoves, p: Array, u: Array, out: Array) -> None:
    """Add rate * p_i * (u_j - u_i) of each move to its code, and in a second row its size."""
    for state in range(len(p)):
        for k in range(rows.starts[state], rows.starts[state + 1] * (p[state] != 0)):
            flow = rows.rates[rows.codes[k]] * p[state] * (u[rows.columns[k]] - u[state])
            out[0, rows.codes[k]] += flow
            out[1, rows.codes[k]] += abs(flow)


@inner_kernel
def substitute_backward(
    rows: SparseMoves, stopped: Array, shift: float, b: Array, out: Array
) -> None:
    """Give each state, from the last, its `b` and the values of the later states it moves to."""
    for state in range(len(b)):
        out[state] = 0.0
    for state in range(len(b) - 1, -1, -1):
        total = b[state]
        for k in range(np.uint64(rows.starts[state]), np.uint64(rows.starts[state + 1])):
            total += rows.rates[rows.codes[k]] * out[np.uint64(rows.columns[k])]
        out[state] = 0.0 if stopped[state] else total / (rows.leaving[state] + shift)


@inner_kernel
def returned(rows: SparseMoves, times: Array, pending: Array) -> None:
    """Add the flows of the moves to earlier states."""
    for state in range(len(times)):
        for k in range(rows.starts[state], rows.starts[state + 1]):
            if rows.columns[k] < state:
                pending[rows.columns[k]] += times[state] * rows.rates[rows.codes[k]]


@inner_kernel
def reaches(rows: SparseMoves, stopped: Array, out: Array) -> None:
    """Count the first states that hold all moves out of those up to each one."""
    last = 0
    for state in range(len(out)):
        last = max(last, state)
        for k in range(rows.starts[state], rows.starts[state + 1] * (not stopped[state])):
            last = max(last, rows.columns[k])
        out[state] = last + 1


@inner_kernel
def bandwidth(rows: SparseMoves) -> int:
    """Return the largest distance between the numbers of a move's two states."""
    widest = 0
    for state in range(len(rows.leaving)):
        for k in range(rows.starts[state], rows.starts[state + 1]):
            widest = max(widest, abs(rows.columns[k] - state))
    return widest

"""Drawing paths of Markov chains, and the times that they take.

Every discrete choice goes through Walker's alias method. A table of choices is the tuple
(indptr, thresholds, outcomes), with one distribution for each row.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel
from kronmap_kernels.markov import advance
from kronmap_kernels.rows import multiply

Array = NDArray[Any]
Choices = tuple[Array, Array, Array]
NO_ENDS = np.empty(0, np.int64)


@kernel
def build_aliases(indptr: Array, thresholds: Array, outcomes: Array) -> None:
    """Turn the weights in `thresholds` into alias tables; fills the second column of `outcomes`."""
    small = np.empty(len(thresholds), np.int64)
    large = np.empty(len(thresholds), np.int64)
    for row in range(len(indptr) - 1):
        first = indptr[row]
        end = indptr[row + 1]
        total = 0.0
        for p in range(first, end):
            total += thresholds[p]
        smalls = larges = 0
        for p in range(first, end):
            thresholds[p] *= (end - first) / total
            if thresholds[p] < 1:
                small[smalls], smalls = p, smalls + 1
            else:
                large[larges], larges = p, larges + 1
        while smalls and larges:
            p = small[smalls - 1]
            donor = large[larges - 1]
            outcomes[p, 1] = outcomes[donor, 0]
            thresholds[donor] -= 1 - thresholds[p]
            if thresholds[donor] < 1:
                small[smalls - 1] = donor
                larges = larges - 1
            else:
                smalls -= 1


@kernel
def choose(indptr: Array, thresholds: Array, outcomes: Array, row: int, u: float) -> int:
    """Draw from one row of a table, given a uniform number."""
    first = indptr[np.uint64(row)]
    u *= indptr[np.uint64(row + 1)] - first
    slot = np.int64(u)
    place = np.uint64(first + slot)
    return outcomes[place, np.uint64(u - slot >= thresholds[place])]  # type: ignore[no-any-return]


@kernel
def choose_all(table: Choices, rows: Array, uniforms: Array, out: Array) -> None:
    """Draw from each of the given rows."""
    indptr, thresholds, outcomes = table
    for t in range(len(rows)):
        out[t] = choose(indptr, thresholds, outcomes, rows[t], uniforms[t])


@kernel
def walk(table: Choices, state: int, uniforms: Array, out: Array) -> None:
    """Record the states that a chain visits after `state`."""
    indptr, thresholds, outcomes = table
    for t in range(len(out)):
        state = choose(indptr, thresholds, outcomes, state, uniforms[t])
        out[t] = state


@kernel
def walk_column(
    moves: Choices, ends: Choices, terms: Array, exits: int, last: int, uniforms: Array, out: Array
) -> None:
    """Record (entry, exit) of one column; row `term * exits + exit` of `moves` gives the entry."""
    for t in range(len(terms)):
        out[0, t] = choose(*moves, terms[t] * exits + last, uniforms[0, t])
        out[1, t] = last = choose(*ends, out[0, t], uniforms[1, t])


@kernel
def walk_ports(
    moves: Choices, ends: Choices, shapes: Array, state: int, rng: Generator, out: Array
) -> int:
    """Record the entry and exit ports of an explicit coupling; returns the next joint entry.

    `ends` has the rows of every column's entry ports, one column after the other.
    """
    for t in range(out.shape[2]):
        leaving = 0
        stride = 1
        offset = len(ends[0]) - 1
        for k in range(len(shapes) - 1, -1, -1):
            offset -= shapes[k, 0]
            state, out[k, 0, t] = state // shapes[k, 0], state % shapes[k, 0]
            out[k, 1, t] = choose(*ends, offset + out[k, 0, t], rng.random())
            leaving += out[k, 1, t] * stride
            stride *= shapes[k, 1]
        state = choose(*moves, leaving + state * stride, rng.random())
    return state


@kernel
def draw_branches(means: Array, orders: Array, entries: Array, rng: Generator, out: Array) -> None:
    """Draw Erlang times by the method of Marsaglia and Tsang; an infinite order is a constant."""
    spreads = np.empty(len(means))
    scales = np.empty(len(means))
    for b in range(len(means)):
        spreads[b] = 1 / math.sqrt(9 * orders[b] - 3)
        scales[b] = means[b] * (1 - 1 / (3 * orders[b]))
    for t in range(len(entries)):
        b = np.uint64(entries[t])  # type: ignore[assignment]
        v = 1.0
        while spreads[b] > 0:
            z = rng.standard_normal()
            u = rng.random()
            y = spreads[b] * z
            d = orders[b] - 1 / 3
            v = (1 + y) ** 3
            # The first test bounds the series of the second, which is then rarely needed.
            if (1 - u) * min(1.0, 1 + y) > 0.75 * d * y**4 or (
                v > 0 and math.log(u) < z * z / 2 + d * (1 - v + math.log(v))
            ):
                break
        out[t] = scales[b] * v


@kernel
def draw_passages(
    jumps: Choices,
    rates: Array,
    starts: Array,
    chained: bool,
    rng: Generator,
    out: Array,
    ends: Array,
) -> None:
    """Draw times to absorption. With n rates, an outcome of n + j ends a passage.

    If `chained`, the next passage starts in j modulo n, as in a MAP, and `starts[0]` is kept up
    to date. `ends` receives each j, unless it is `NO_ENDS`.
    """
    indptr, thresholds, outcomes = jumps
    n = len(rates)
    for t in range(len(out)):
        state = starts[0 if chained else t]
        time = 0.0
        while state < n:
            time += rng.standard_exponential() / rates[state]
            state = choose(indptr, thresholds, outcomes, state, rng.random())
        out[t] = time
        if chained:
            starts[0] = state % n
        if len(ends):
            ends[t] = state - n


@kernel
def draw_steps(
    jumps: Choices, leaving: Array, starts: Array, chained: bool, rng: Generator, out: Array
) -> None:
    """Do as `draw_passages` in discrete time, where a state is left with a chance in each step."""
    indptr, thresholds, outcomes = jumps
    n = len(leaving)
    for t in range(len(out)):
        state = starts[0 if chained else t]
        out[t] = 0
        while state < n:
            out[t] += 1 + int(rng.standard_exponential() / -np.log1p(-leaving[state]))
            state = choose(indptr, thresholds, outcomes, state, rng.random())
        if chained:
            starts[0] = state % n


@kernel
def draw_rational(
    U: Array, powers: Array, scales: Array, D1: Array, belief: Array, levels: Array, out: Array
) -> int:
    """Draw a RAP's gaps by inverting its survival function, in the time unit of `advance`.

    `levels` holds the logarithms of uniform numbers. Returns the number of gaps drawn, which
    falls short only where the density turned out to be negative.
    """
    work = np.empty((2, len(belief)))
    x = np.empty(len(belief))
    D1 = np.ascontiguousarray(D1)
    for t in range(len(out)):
        low = 0.0
        high = 2.0 ** len(powers) - 1
        time = 1.0
        for _ in range(200):  # Newton's method on the log-survival, kept inside a bracket.
            for i in range(len(x)):
                x[i] = belief[i]
            log_scale = advance(x, time, U, powers, scales, work)
            multiply(x, D1, work[0])
            left = x.sum()
            rate = work[0].sum()
            if left > 0:
                excess = log_scale + math.log(left) - levels[t]
            else:
                excess = -np.inf
            low, high = (time, high) if excess > 0 else (low, time)
            if abs(excess) < 1e-12 or high - low < 1e-14 * high:
                break
            step = time + excess * left / rate
            if low < step < high:
                time = step
            else:
                time = min((low + high) / 2, 4 * time)
        if not rate > 0:
            return t
        out[t] = time
        for i in range(len(x)):
            belief[i] = work[0, i] / rate
    return len(out)

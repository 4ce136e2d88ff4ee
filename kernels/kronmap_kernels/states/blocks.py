"""Products and sweeps with a chain in blocks of Kronecker factors.

A vector is cut into rows: one for each state of the left half, with an entry for each state of the
right half that it can meet. A *link* adds a multiple of one row to another, times a small matrix.
Threads share the rows of a *level*, none of which waits for another.
"""

from typing import NamedTuple

import numpy as np

from kronmap_kernels.compiler import bare_vector_kernel, inner_kernel, kernel, vector_kernel
from kronmap_kernels.driver import fetch_add
from kronmap_kernels.states.expressions import Array

IDENTITY = -1
SUBSTITUTE, RETURN, PRODUCT = range(3)
_ROWS_AT_ONCE = 4


class Links(NamedTuple):
    """The links into row l are from `starts[2 l]` on. Those before `starts[2 l + 1]` come early.

    Row l of a vector begins at `offsets[l]`. Matrix m has the entries from `spans[m]` up to
    `spans[m + 1]`, each from a place in `origins` to one in `targets`. `within[l]` is the matrix of
    the early moves inside row l, in an order in which each origin is complete. `order` has the
    rows level by level, and `levels` has where each of those begins.
    """

    offsets: Array
    starts: Array
    sources: Array
    weights: Array
    matrices: Array
    within: Array
    spans: Array
    origins: Array
    targets: Array
    rates: Array
    order: Array
    levels: Array


@bare_vector_kernel
def _add_matrix(b: Links, matrix: int, weight: float, x: Array, y: Array) -> None:
    for p in range(np.uint64(b.spans[matrix]), np.uint64(b.spans[matrix + 1])):
        y[b.targets[p]] += weight * b.rates[p] * x[b.origins[p]]


@bare_vector_kernel
def _add_row(weight: float, x: Array, y: Array) -> None:
    for i in range(len(x)):
        y[i] += weight * x[i]


@bare_vector_kernel
def _add_links(b: Links, first: int, end: int, x: Array, y: Array, spare: Array) -> None:
    """Add some links to the row y. Those that share a matrix are summed before it is applied."""
    is_summing = False
    for k in range(first, end):
        matrix = b.matrices[k]
        row = x[b.offsets[b.sources[k]] : b.offsets[b.sources[k] + 1]]
        goes_on = k + 1 < end and b.matrices[k + 1] == matrix
        if matrix == IDENTITY:
            _add_row(b.weights[k], row, y)
        elif not (is_summing or goes_on):
            _add_matrix(b, matrix, b.weights[k], row, y)
        else:
            for i in range(0 if is_summing else len(row)):
                spare[i] = 0
            _add_row(b.weights[k], row, spare)
            is_summing = goes_on
            if not goes_on:
                _add_matrix(b, matrix, x.dtype.type(1), spare, y)


@bare_vector_kernel
def _substitute(
    b: Links, l: int, leaving: Array, stopped: Array, shift: float, pending: Array, times: Array,
    ended: Array, spare: Array,
) -> None:  # fmt: skip
    """Find the time spent in the states of a row, given that in the earlier rows."""
    row = slice(b.offsets[l], b.offsets[l + 1])
    y, mass, rates, stops = times[row], pending[row], leaving[row], stopped[row]
    for i in range(len(y)):
        y[i] = mass[i]
    _add_links(b, b.starts[2 * l], b.starts[2 * l + 1], times, y, spare)
    number = times.dtype.type
    for i in range(len(y)):
        spare[i] = number(0) if stops[i] else number(1) / number(rates[i] + shift)
    for p in range(np.uint64(b.spans[b.within[l]]), np.uint64(b.spans[b.within[l] + 1])):
        y[b.targets[p]] += b.rates[p] * spare[b.origins[p]] * y[b.origins[p]]
    for i in range(len(y) if len(ended) else 0):
        ended[b.offsets[l] + i] = y[i] * stops[i]
    tiny = number(1e8) * np.finfo(times.dtype).tiny  # Denormal numbers are slow.
    for i in range(len(y)):
        y[i] = y[i] * spare[i] if abs(y[i]) > tiny else number(0)


@bare_vector_kernel
def _gather(b: Links, l: int, task: int, less: Array, x: Array, out: Array, spare: Array) -> None:
    """Set a row to its late links of x minus `less`, or to all links minus x times `less`."""
    row = slice(b.offsets[l], b.offsets[l + 1])
    y, own, taken = out[row], x[row], less[row]
    if task == PRODUCT:
        for i in range(len(y)):
            y[i] = -taken[i] * own[i]
        _add_matrix(b, b.within[l], x.dtype.type(1), own, y)
    elif len(less):
        for i in range(len(y)):
            y[i] = -taken[i]
    else:
        for i in range(len(y)):
            y[i] = 0
    _add_links(b, b.starts[2 * l + (task == RETURN)], b.starts[2 * l + 2], x, y, spare)


@vector_kernel
def over_rows(
    b: Links, task: int, leaving: Array, stopped: Array, shift: float, given: Array, x: Array,
    out: Array, counters: Array, longest: int,
) -> None:  # fmt: skip
    """Do a task for all rows, with any other threads that have the same zeroed `counters`.

    SUBSTITUTE sets x to the times for the `given` mass, and `out`, unless it is empty, to the mass
    that has ended. RETURN sets `out` to the mass that x sends back to earlier states, less what is
    `given`. PRODUCT sets it to x Q, with the rates of leaving `given`.
    """
    spare = np.empty(longest, x.dtype)
    for level in range(len(b.levels) - 1 if task == SUBSTITUTE else 1):
        first = b.levels[level]
        count = (b.levels[level + 1] if task == SUBSTITUTE else len(b.order)) - first
        claimed = np.int64(counters.ctypes.data) + 16 * level
        begun = fetch_add(claimed, _ROWS_AT_ONCE)
        while begun < count:
            end = min(begun + _ROWS_AT_ONCE, count)
            for place in range(first + begun, first + end):
                if task == SUBSTITUTE:
                    _substitute(b, b.order[place], leaving, stopped, shift, given, x, out, spare)
                else:
                    _gather(b, place, task, given, x, out, spare)
            fetch_add(claimed + 8, end - begun)
            begun = fetch_add(claimed, _ROWS_AT_ONCE)
        while fetch_add(claimed + 8, 0) < count:
            pass


@inner_kernel
def number_levels(starts: Array, sources: Array, descending: bool, levels: Array) -> None:
    """Give each row the level after the highest of those that it waits for."""
    for place in range(len(levels)):
        l = len(levels) - 1 - place if descending else place
        levels[l] = 0
        for k in range(starts[2 * l], starts[2 * l + 1]):
            levels[l] = max(levels[l], levels[sources[k]] + 1)


@kernel
def add_outer(offsets: Array, rows: Array, weights: Array, values: Array, out: Array) -> None:
    """Add a multiple of the same values to each of some rows."""
    for k in range(len(rows)):
        _add_row(weights[k], values, out[offsets[rows[k]] :])


@vector_kernel
def flows(
    rows: Array, target_rows: Array, places: Array, targets: Array, weights: Array, rates: Array,
    p: Array, u: Array,
) -> tuple[float, float]:  # fmt: skip
    """Sum rate * p_i * (u_j - u_i) over the moves of one Kronecker product, and sum its size."""
    net = gross = 0.0
    for k in range(len(rows)):
        total = size = 0.0
        for e in range(len(places)):
            origin = rows[k] + places[e]
            flow = rates[e] * p[origin] * (u[target_rows[k] + targets[e]] - u[origin])
            total += flow
            size += abs(flow)
        net += weights[k] * total
        gross += abs(weights[k]) * size
    return net, gross

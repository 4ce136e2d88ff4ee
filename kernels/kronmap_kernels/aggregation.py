"""The steps of multilevel aggregation. All rates and probabilities are logarithms.

A chain's moves are listed by the state that they enter: those into state i stand from `indptr[i]`
up to `indptr[i + 1]`, with their `sources` and `rates`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel

Array = NDArray[Any]
_NEGLIGIBLE = -40.0  # A term this far below the largest does not change a sum.
_STRONG = math.log(0.25)  # A link counts for a state if it has this share of its strongest.


@kernel
def log_sums(terms: Array, groups: Array, out: Array) -> None:
    """Set `out[g]` to the logarithm of the sum over group g. A negative group is left out."""
    out[:] = -np.inf
    for p in range(len(terms)):
        if groups[p] >= 0:
            out[groups[p]] = max(out[groups[p]], terms[p])
    sums = np.zeros(len(out))
    for p in range(len(terms)):
        if groups[p] >= 0:
            below = terms[p] - out[groups[p]]
            if below == 0:
                sums[groups[p]] += 1.0
            elif below > _NEGLIGIBLE:
                sums[groups[p]] += math.exp(below)
    for g in range(len(out)):
        if sums[g] != 1:
            out[g] += math.log(sums[g])


@kernel
def balance(
    indptr: Array, sources: Array, rates: Array, leaving: Array, logs: Array, backwards: bool
) -> None:
    """Make a Gauss-Seidel sweep: give each state the probability that balances its inflow."""
    for step in range(len(logs)):
        i = len(logs) - 1 - step if backwards else step
        top = -np.inf
        for p in range(indptr[i], indptr[i + 1]):
            top = max(top, logs[sources[p]] + rates[p])
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            below = logs[sources[p]] + rates[p] - top
            if below > _NEGLIGIBLE:
                total += math.exp(below)
        logs[i] = top + math.log(total) - leaving[i]


@kernel
def pair_up(
    indptr: Array, others: Array, links: Array, strongest: Array, order: Array, groups: Array
) -> int:
    """Put each state in a group with one that depends on it, or that it depends on.

    `links` is symmetric, and `order` lists the states by their `strongest` link, falling. Returns
    the number of groups.
    """
    groups[:] = -1
    for i in order:
        if groups[i] >= 0:
            continue
        partner = nearest = -1
        best = -np.inf
        for p in range(indptr[i], indptr[i + 1]):
            j = others[p]
            if links[p] == strongest[i]:
                nearest = j
            if groups[j] < 0 and links[p] > best and links[p] >= strongest[j] + _STRONG:
                partner = j
                best = links[p]
        if partner >= 0:
            groups[i] = groups[partner] = i
        else:
            groups[i] = groups[nearest] if groups[nearest] >= 0 else i

    # Groups are numbered in the order of their states, which keeps neighbours near in memory.
    numbers = np.full(len(groups), -1)
    count = 0
    for i in range(len(groups)):
        if numbers[groups[i]] < 0:
            numbers[groups[i]] = count
            count += 1
        groups[i] = numbers[groups[i]]
    return count


@kernel
def merge_moves(
    indptr: Array,
    sources: Array,
    groups: Array,
    members: Array,
    merged: Array,
    new_indptr: Array,
    new_sources: Array,
) -> None:
    """List the moves between groups. `merged` gets each old move's new place, or -1 within one.

    `members` lists the states, group by group.
    """
    places = np.full(len(new_indptr) - 1, -1)
    count = 0
    new_indptr[0] = 0
    for i in members:
        group = groups[i]
        for p in range(indptr[i], indptr[i + 1]):
            source = groups[sources[p]]
            if source == group:
                merged[p] = -1
                continue
            if places[source] < new_indptr[group]:
                places[source] = count
                new_sources[count] = source
                count += 1
            merged[p] = places[source]
        new_indptr[group + 1] = count

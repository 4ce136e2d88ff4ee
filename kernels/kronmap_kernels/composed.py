"""Simulating components that share events, with nothing but their own states in memory."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel
from kronmap_kernels.sampling import Choices, choose

Array = NDArray[Any]


@kernel
def run_moves(
    weights: Array, urgent: Array, factors: Array, places: Array, rows: Array, sums: Array,
    table: Choices, offsets: Array, state: Array, count: int, rng: Generator, times: Array,
    fired: Array,
) -> float:  # fmt: skip
    """Make `count` moves; returns the time taken, or -1 if no move is possible.

    Move m has the factors `factors[m]` up to `factors[m + 1]`. Factor f acts on component
    `places[f]`, and its rows start at `rows[f]` in `sums` and `table`. `times` gains the mean
    holding times of each component's states, which varies less than drawing them. An `urgent` move
    comes before all others, and takes no time.
    """
    rates = np.empty(len(weights))
    since = np.zeros(len(state))
    clock = 0.0
    for _ in range(count):
        total = 0.0
        is_vanishing = False
        for m in range(len(weights)):
            rate = weights[m]
            for f in range(factors[m], factors[m + 1]):
                rate *= sums[rows[f] + state[places[f]]]
                if rate == 0:
                    break
            if urgent[m] and rate > 0 and not is_vanishing:
                is_vanishing = True
                rates[:m] = total = 0.0
            total += rate * (urgent[m] == is_vanishing)
            rates[m] = total
        if total == 0:
            return -1.0
        clock += 0.0 if is_vanishing else 1 / total
        level = rng.random() * total
        m = 0
        while rates[m] <= level:
            m += 1
        fired[m] += 1
        for f in range(factors[m], factors[m + 1]):
            k = places[f]
            times[offsets[k] + state[k]] += clock - since[k]
            since[k] = clock
            state[k] = choose(*table, rows[f] + state[k], rng.random())
    for k in range(len(state)):
        times[offsets[k] + state[k]] += clock - since[k]
    return clock

"""A network's means from a simulation of its chain, which shares nothing with kronmap's.

It counts the servers in each phase, and knows no job. Times come from Little's law.
"""

import numpy as np
from numba import njit

BATCHES = 30


@njit(inline="always")
def _picked(rng, weights, total):
    left = rng.random() * total
    for k in range(len(weights)):
        left -= weights[k]
        if left < 0:
            return k
    return len(weights)


@njit(error_model="numpy")
def sums_by_batch(events, rng, sources, alphas, moves, servers, rooms, shares):
    """Return the time, and each station's admissions, and time integrals of waiting and present.

    `sources` has rows of (station, two rates of arrivals, two rates of switching).
    """
    count, phases = alphas.shape
    busy = np.zeros((count, phases))
    present = np.zeros(count)
    modes = np.zeros(len(sources), np.int64)
    rates = np.zeros(count + len(sources))
    for s in range(len(sources)):
        rates[count + s] = sources[s, 1] + sources[s, 3]
    leaving = np.array([[-moves[k, p, p] for p in range(phases)] for k in range(count)])
    onward = np.maximum(moves, 0)
    times = np.zeros(BATCHES + 1)
    sums = np.zeros((BATCHES + 1, 3, count))
    in_phase = np.zeros(phases)
    for batch in range(BATCHES + 1):
        for _ in range(events // BATCHES):
            total = rates.sum()
            stay = 1 / total
            times[batch] += stay
            for k in range(count):
                sums[batch, 1, k] += max(present[k] - servers[k], 0) * stay
                sums[batch, 2, k] += present[k] * stay
            k = min(_picked(rng, rates, total), len(rates) - 1)
            target = count
            if k >= count:
                source, mode = sources[k - count], modes[k - count]
                if rng.random() * rates[k] < source[1 + mode]:
                    target = int(source[0])
                else:
                    modes[k - count] = 1 - mode
                    rates[k] = source[2 - mode] + source[4 - mode]
            else:
                for p in range(phases):
                    in_phase[p] = busy[k, p] * leaving[k, p]
                phase = _picked(rng, in_phase, in_phase.sum() * (1 - 1e-12))
                busy[k, phase] -= 1
                following = _picked(rng, onward[k, phase], leaving[k, phase])
                if following == phases:
                    present[k] -= 1
                    target = _picked(rng, shares[k], 1.0)
                    if present[k] >= servers[k]:
                        following = _picked(rng, alphas[k], 1 - 1e-12)
                if following < phases:
                    busy[k, following] += 1
                rates[k] = 0.0
                for p in range(phases):
                    rates[k] += busy[k, p] * leaving[k, p]
            if target < count and present[target] < rooms[target]:
                present[target] += 1
                sums[batch, 0, target] += 1
                if present[target] <= servers[target]:
                    phase = _picked(rng, alphas[target], 1 - 1e-12)
                    busy[target, phase] += 1
                    rates[target] += leaving[target, phase]
    return times[1:], sums[1:]


def means(events, seed, *network):
    """Return each station's wait, sojourn and population, and half their 95 % intervals."""
    times, sums = sums_by_batch(events, np.random.default_rng([seed, events]), *network)
    admitted, waiting, present = sums.transpose(1, 0, 2)
    above = np.array([waiting, present, present])
    below = np.array([admitted, admitted, np.broadcast_to(times[:, None], admitted.shape)])
    found = above.sum(axis=1) / below.sum(axis=1)
    deviations = (above - found[:, None] * below).std(axis=1, ddof=1) / below.mean(axis=1)
    return found, 2.05 * deviations / np.sqrt(BATCHES)

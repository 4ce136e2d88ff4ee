"""What the long jobs that a run has not seen would add to its mean wait.

With c servers and the load a, it takes k = floor(c - a) + 1 long jobs at once to overload the rest.
The mean wait then hangs on the work's moment of order 1 + 1/k (Scheller-Wolf and Vesilo, 2006).

If k is 1, a job of length S makes a backlog grow at the rate g = a - c + 1, which then falls at the
rate 1 - g. That adds g S^2 / (2 (1 - g) E[S]) to the sum of the waits. So where the second moment
is known, what the run lacks of it can be made up. For one server this is Pollaczek and Khinchine.
"""

import math

import numpy as np

from kronmap.queues.deferred import Deferred, DeferredCount
from kronmap.queues.result import QueueResult, with_times
from kronmap.queues.solvers.simulation.tally import Tally

_LONGEST = 20  # The jobs from which the tail's index is estimated, by Hill's method.
_HEAVY = 0.01  # If the unseen jobs hold less of a moment, the tail is light.
_DOUBT = 0.1  # Of what is made up: the formula is exact only for very long jobs.
_SIGNIFICANT = 3  # Times half a 95 % interval.


def unseen_share(tally: Tally, order: float) -> float:
    """Estimate the share of a moment of the work that lies beyond the longest job of the run."""
    batches = tally.batches
    longest = np.sort(batches["largest"])[-_LONGEST - 1 :]
    if not longest[0] or longest[-1] == longest[0]:
        return 0.0
    index = 1 / np.log(longest[1:] / longest[0]).mean()
    if index <= order:
        return 1.0
    beyond = (longest[0] * _LONGEST ** (1 / index)) ** order * index / (index - order)
    seen = batches["work"].sum() ** (2 - order) * batches["square"].sum() ** (order - 1)
    return float(beyond / (seen + beyond))


def with_unseen_jobs(
    tally: Tally, result: QueueResult, places: float, mean_square: float | None
) -> QueueResult:
    """Correct the means, or widen the error, of a queue in which everybody waits in one line.

    `places` counts its servers, and `mean_square` is the second moment of the work, if known.
    """
    spare = places * (1 - result.utilization)
    needed = math.floor(spare) + 1
    share = unseen_share(tally, 1 + 1 / needed)
    if needed > 1 or mean_square is None:
        result.error = max(result.error, min(needed * share, 1.0) * (tally.mean_wait > 0))
        return result
    batches, served = tally.batches, tally.served
    seen = batches["square"].sum() / served.sum()
    differs = abs(mean_square / seen - 1) > _SIGNIFICANT * tally.error_of(batches["square"], served)
    if share < _HEAVY and not differs:
        return result
    mean_work = batches["work"].sum() / served.sum()
    weight = (1 - spare) / (2 * spare * mean_work)
    added = max(weight * (mean_square - seen), -tally.mean_wait)
    wait = tally.mean_wait + added
    if wait < math.inf:
        sums = batches["wait"] + weight * (mean_square * served - batches["square"])
        result.error = abs(tally.error_of(sums, served)) + _DOUBT * abs(added) / (wait or 1.0)
    present = places * result.utilization * (1 + wait / mean_work)  # Little's law.
    return with_times(
        result,
        wait=lambda: Deferred(wait, lambda: result.wait),
        sojourn=lambda: Deferred(wait + mean_work, lambda: result.sojourn),
        population=lambda: DeferredCount(present, lambda: result.population),
        mean_wait=wait,
    )

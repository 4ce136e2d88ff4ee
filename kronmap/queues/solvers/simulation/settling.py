"""Signs that a run is too short beside its queue's memory, so that its error does not hold."""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.queues.solvers.simulation.tally import Tally, ratio_error
from kronmap.queues.sources.customers import rows_to_mix

NEGLIGIBLE = 0.01  # Of the mean work: a shorter mean wait need not have settled.
_REMEMBERS = 0.5  # A higher correlation of neighbouring short batches is no chance.
_TOO_WIDE = 0.5  # An error beyond this rests on a few bursts.


def unsettled(customers: int, reason: str) -> str:
    """Return the warning."""
    return (
        f"The simulation of {customers:,} customers has not settled: {reason}. Its figures may be"
        " far off. Simulate more customers."
    )


def drift(tally: Tally) -> str | None:
    """Judge the waits of a queue whose load has no cycle."""
    means = tally.batches["wait"] / np.maximum(tally.served, 1)
    centred = means - means.mean()
    if centred[1:] @ centred[:-1] > _REMEMBERS * (centred @ centred) > 1e-12 * means.mean() ** 2:
        return "its waits still drift"
    if ratio_error(tally.batches["wait"], tally.served) > _TOO_WIDE:
        return "its waits come from a few bursts"
    return None


def growth(tally: Tally) -> str | None:
    """Judge whether jobs pile up for good under a cycle, in which the waits always drift."""
    parts = (
        tally.batches["wait"]
        .reshape(4 if tally.long_batches % 4 == 0 else tally.long_batches, -1)
        .sum(axis=1)
    )
    grows = (np.diff(parts) > 0).all() and parts[-1] > 3 * parts[0]
    return "its waits keep growing" if grows else None


def slow_mixing(chains: list[Array], count: float) -> str | None:
    """Tell whether a chain has a state or a mode that matters, which the run hardly samples."""
    return "the model changes its state too seldom" if count < rows_to_mix(chains) else None

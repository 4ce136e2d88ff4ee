"""Checks of single tail probabilities and quantiles, which an overall error cannot vouch for."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kronmap.errors import warn
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution, set_check
from kronmap.queues.result import QueueResult, with_times

_FEWEST_BEYOND = 20  # Simulated values beyond a time, below which its tail is mostly chance.


@dataclass(frozen=True)
class RoughTwin:
    """Compares with a coarser approximation of the same time.

    Attributes:
        allowed: The relative difference that the two may have, in time or in probability.
        scale: A difference in time counts relative to at least this.
    """

    twin: Distribution
    allowed: float
    scale: float

    def __call__(self, x: Array, tails: Array) -> None:
        slack = self.allowed * np.maximum(x, self.scale)
        most, least = np.split(np.asarray(self.twin.sf(np.append(x - slack, x + slack))), 2)
        most = np.where(x == 0, self.twin.sf(0.0), most)
        unsure = (tails * (1 - self.allowed) > most) | (tails * (1 + self.allowed) < least)
        if unsure.any():
            warn(
                f"The distribution at {x[unsure][0]:.4g} is less accurate than the result's error"
                " says: a coarser solution differs there. A smaller tol may help."
            )


@dataclass(frozen=True)
class FewSamples:
    """Warns of a tail that hardly any of `count` simulated customers reached."""

    count: int

    def __call__(self, x: Array, tails: Array) -> None:
        rare = (tails * self.count < _FEWEST_BEYOND) & (x > 0)
        if rare.any():
            warn(
                f"Fewer than {_FEWEST_BEYOND} simulated customers went beyond {x[rare][0]:.4g}, so"
                " that tail is unsure. Simulate more customers."
            )


def with_twin(result: QueueResult, twin: QueueResult, tol: float) -> QueueResult:
    """Have the times of an approximate result checked against those of a coarser one."""

    def checked(name: str) -> Distribution:
        time: Distribution = getattr(result, name)
        rough: Distribution = getattr(twin, name)
        allowed = min(10 * max(result.error, tol), 0.5)
        set_check(time, RoughTwin(rough, allowed, time.mean() / 10))
        return time

    return with_times(result, wait=partial(checked, "wait"), sojourn=partial(checked, "sojourn"))

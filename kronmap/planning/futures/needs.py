"""What each of some futures needs, and the servers that are enough for most of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.planning.futures.outlook import Scenario, scenarios
from kronmap.planning.search import Search
from kronmap_kernels.threads import parallel_map

RANGE = 0.9
_FEWEST, _MOST = 10, 100  # Futures. The many arrivals of a busy one leave little to chance.
_RESAMPLES = 200


class Futures(Protocol):
    """A source of futures."""

    def draw(self, scenario: Scenario, users: float = 1) -> Search | None:
        """Put the question to one future, with so many times the users. None if nobody comes."""


class Future(NamedTuple):
    """A future that can be drawn again, and the servers that it needs."""

    source: Futures
    scenario: Scenario
    need: float

    def search(self, users: float = 1) -> Search | None:
        """Return the question on it."""
        return self.source.draw(self.scenario, users)


def need_of(search: Search | None, guess: float = 0) -> float:
    """Return the servers that a stretch needs; infinity if no number will do."""
    return 1 if search is None else search.cheapest(guess if math.isfinite(guess) else 0)


def futures_for(customers: float, arrivals: float, confidence: float) -> int:
    """Return the futures of so many `arrivals` that some customers pay for, within bounds."""
    return max(
        int(np.clip(customers / max(arrivals, 1), _FEWEST, _MOST)), round(1 / (1 - confidence))
    )


def sized_futures(source: Futures, count: int, seed: int, guess: float) -> list[Future]:
    """Draw so many futures, and find the need of each. The middle one guides the others."""
    drawn = scenarios(count, seed)
    middle = source.draw(drawn[count // 2])
    usual = need_of(middle, guess)
    busy = middle.busy if middle else 0.0

    def sized(scenario: Scenario) -> Future:
        if scenario is drawn[count // 2]:
            return Future(source, scenario, usual)
        search = source.draw(scenario)
        growth = search.busy / busy if search and busy else 1.0
        return Future(source, scenario, need_of(search, usual * growth))

    return parallel_map(sized, drawn)


def enough_for(needs: Sequence[float] | Array, share: float) -> float:
    """Return the servers that are enough for this share of the needs. It may be infinite."""
    finite = np.minimum(needs, 2**62)
    servers = math.floor(np.quantile(finite, share, method="hazen") + 0.5)
    return servers if servers < 2**40 else math.inf


def range_of(needs: Sequence[float]) -> tuple[float, float]:
    """Return the ends that hold nine of ten needs."""
    return enough_for(needs, (1 - RANGE) / 2), enough_for(needs, (1 + RANGE) / 2)


def error_of(needs: Sequence[float], share: float) -> float:
    """Return half a 95 % interval of `enough_for`, by resampling. The lattice makes it less."""
    draws = np.random.default_rng(0).choice(needs, (_RESAMPLES, len(needs)))
    low, high = np.quantile([min(enough_for(own, share), 2**40) for own in draws], [0.025, 0.975])
    return float(high - low) / 2


@dataclass(frozen=True)
class Horizon:
    """The time that a plan is for.

    Attributes:
        length: In the unit of the gaps; None for the long run.
        start: As a local date, if it is one.
        source: Where the futures came from: `"log"`, `"model"` or `"both"`.
        needs: Those of the futures.
        latest: The need of the log's latest week, or of all of a shorter one.
        is_short: Whether it is such a shorter one.
        floor: The fewest servers that the plan may have.
    """

    length: float | None
    start: str | None
    confidence: float
    source: str
    needs: list[float]
    latest: float | None = None
    is_short: bool = False
    floor: float = 0

    @property
    def foreseen(self) -> float:
        """The servers that are enough for the futures, with the confidence."""
        return enough_for(self.needs, self.confidence)

    @property
    def needed(self) -> int:
        """Those, or the floor."""
        return int(max(self.foreseen, self.floor))

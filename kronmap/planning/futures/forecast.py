"""From a log to the servers for the time after it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from kronmap.models.mdmap.model import MDMAP
from kronmap.planning.futures.history import MOST_LISTED, CountHistory, History
from kronmap.planning.futures.modelled import ModelFutures, with_outlook
from kronmap.planning.futures.needs import (
    Future,
    Futures,
    enough_for,
    futures_for,
    need_of,
    sized_futures,
)
from kronmap.planning.futures.outlook import Outlook, outlook_of
from kronmap.planning.futures.resampled import CountFutures, LogFutures
from kronmap.planning.search import Search
from kronmap.traces.trace import GAP

LOG, MODEL, BOTH = "log", "model", "both"
FLOORED = 0.9  # From this confidence on, a plan is never below the need of the latest week.


@dataclass(frozen=True)
class Forecast:
    """What is asked of the time after a log. The `model` is that of the log, or of its start."""

    history: History
    horizon: float
    confidence: float
    cycle: Any
    model: MDMAP

    @cached_property
    def outlook(self) -> Outlook:
        """The log's levels."""
        return outlook_of(self.history, self.cycle)

    @cached_property
    def latest(self) -> Search | None:
        """The question on the latest week, or on the whole log if that is shorter."""
        history = self.history
        return history.replay(history.end - history.week, history.end)

    @cached_property
    def latest_need(self) -> float:
        """The servers that it needs."""
        return need_of(self.latest)

    @property
    def floor(self) -> float:
        """The fewest servers that the plan may have."""
        return self.latest_need if self.confidence >= FLOORED else 0

    @property
    def arrivals(self) -> float:
        """Those that the horizon is expected to bring."""
        question = self.history.question
        users = question.workload.rules.copies * question.given.arrival_scale
        return users * self.horizon / self.outlook.means[GAP]

    @property
    def sources(self) -> tuple[str, ...]:
        """Those that can be used. Faster arrivals would make the log's days shorter."""
        if self._are_rates:
            return (LOG,)
        is_own = self.history.question.given.arrival_scale == 1 and self.arrivals <= MOST_LISTED
        return (LOG, MODEL) if is_own else (MODEL,)

    @property
    def _are_rates(self) -> bool:
        return isinstance(self.history, CountHistory) and self.arrivals > MOST_LISTED

    def usable(self, name: str) -> str:
        """Return this source, or else the only one that can be used."""
        return name if len(self.sources) > 1 else self.sources[0]

    def _source(self, name: str) -> Futures:
        history = self.history
        if name == LOG and self._are_rates:
            return CountFutures(cast(CountHistory, history), self.outlook, self.horizon)
        if name == LOG:
            return LogFutures(history, self.outlook, self.horizon)
        question = history.question.on(with_outlook(self.model, self.outlook))
        return ModelFutures(question, history.end, self.horizon)

    def futures(self, name: str, customers: float, seed: int) -> list[Future]:
        """Draw about so many customers from one source, or from both, and size each future."""
        names = self.sources if name == BOTH else (name,)
        count = futures_for(customers / len(names), self.arrivals, self.confidence)
        sources = map(self._source, names)
        return [f for own in sources for f in sized_futures(own, count, seed, self.latest_need)]

    def servers(self, needs: Sequence[float]) -> float:
        """Return the servers that are enough with the confidence, and not below the floor."""
        return max(enough_for(needs, self.confidence), self.floor)

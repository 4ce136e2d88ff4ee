"""Plans from earlier origins in a log, beside what came after each (Tashman, 2000).

They test the method on the user's own question, and decide where the futures come from.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from kronmap.errors import InvalidModelError, TraceError
from kronmap.linalg.arrays import Array
from kronmap.models.description import TextRows, aligned
from kronmap.planning.futures.forecast import BOTH, LOG, MODEL, Forecast
from kronmap.planning.futures.history import History
from kronmap.planning.futures.needs import (
    need_of,
    range_of,
)
from kronmap.planning.search import Search
from kronmap.traces.statistics.replay import half_width

_MOST_ORIGINS = 6
_MOST_FUTURES = 30  # Of one source at one origin.
_FEWEST_ARRIVALS = 200  # Before an origin.
_AMPLE = 2**17  # Arrivals of a horizon.
_SHARES = np.linspace(0.05, 0.95, 10)
_SURE = 0.8  # Of the interval of the mean gain over the origins, which must lie above...
_SLIGHT = 0.005  # ...this, in logarithms of servers.
_FAR = 1.1  # Times the plan: a higher need, by more than one server, is far beyond it.
_UNLIKELY, _FAR_UNLIKELY = 0.09, 0.25  # The chances of the shortfalls, at which a test fails.


class Origin(NamedTuple):
    """The plan from the log before a `time`, and what the time after it needed and got."""

    time: str
    servers: float
    range: tuple[float, float]
    replayed: float
    achieved: float


@dataclass(frozen=True, repr=False)
class PlanBacktest:
    """Plans from earlier parts of a log, beside what came after each. `print` shows the table.

    Attributes:
        origins: From the earliest on, each with `time`, `servers`, `range`, `replayed` (the need
            of what came) and `achieved` (the target's figure with those servers).
        horizon: That of each, in the unit of the gaps. In a short log it is less than the plan's.
        confidence: The share of the plans that should be enough.
        source: Where the futures came from that did best: `"log"`, `"model"` or `"both"`.
        losses: For each source, the mean pinball loss of its quantiles, in logarithms of servers.

    Examples:
        >>> log = km.example_trace(3000)
        >>> km.backtest(log, work="service", target="wait:p95=5s").failed
        False
    """

    origins: list[Origin]
    horizon: float
    confidence: float
    source: str
    losses: dict[str, float]

    @property
    def short(self) -> list[Origin]:
        """The origins whose plan was not enough."""
        return [origin for origin in self.origins if origin.servers < origin.replayed]

    @property
    def failed(self) -> bool:
        """Whether more plans fell short than chance explains, or the latest did so by far."""

        def chance(origins: list[Origin]) -> float:
            return float(bdtrc(len(origins) - 1, len(self.origins), 1 - self.confidence))

        far = [own for own in self.short if own.replayed > max(_FAR * own.servers, own.servers + 1)]
        return (
            chance(self.short) < _UNLIKELY or chance(far) < _FAR_UNLIKELY or self.origins[-1] in far
        )

    def table(self) -> TextRows:
        """Return a row for each origin."""
        rows = [["from", "plan", "range", "needed", ""]]
        for origin in self.origins:
            span = "{:,} to {:,}".format(*origin.range)
            verdict = "too few" if origin in self.short else "enough"
            rows.append([origin.time, f"{origin.servers:,}", span, f"{origin.replayed:,}", verdict])
        return rows

    def __repr__(self) -> str:
        enough = len(self.origins) - len(self.short)
        verdict = f"{enough} of {len(self.origins)} plans were enough."
        return "\n".join(
            [*aligned(self.table()), "", verdict + " The backtest has failed." * self.failed]
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints: the latest origin, and all of them."""
        origins = [origin._asdict() for origin in self.origins]
        return origins[-1] | vars(self) | {"origins": origins, "failed": self.failed}


def origins_of(history: History, horizon: float) -> tuple[list[float], float]:
    """Return the times from which a log can test plans, and the horizon of those plans."""
    length = horizon
    if history.span < 2.9 * horizon and history.span < horizon + 2 * history.week:
        length = history.span / 4
        if length >= history.day:
            length = history.day * math.floor(length / history.day + 0.05)
    times = history.end - length * np.arange(_MOST_ORIGINS, 0, -1)
    past = 0.95 * min(history.span / 3, 2 * history.week)
    times = times[times >= history.start + past]
    return [
        t for t in times.tolist() if history.count(history.start, t) >= _FEWEST_ARRIVALS
    ], length


def _loss(needs: Sequence[float], actual: float) -> float:
    """Return the mean pinball loss over the quantiles, which is half the CRPS."""
    excess = np.log(np.quantile(np.minimum(needs, 2**40), _SHARES) / min(actual, 2**40))
    return float(np.mean(np.maximum((1 - _SHARES) * excess, -_SHARES * excess)))


def _best(losses: dict[str, Array]) -> str:
    """Choose a source by its loss at each origin. The log's days assume least, so they win ties."""
    if LOG not in losses:
        return MODEL

    def is_better(name: str) -> bool:
        gains = losses[LOG] - losses[name]
        return bool(gains.mean() > _SLIGHT + half_width(gains, _SURE))

    return min(
        filter(is_better, sorted(losses.keys() - {LOG})),
        key=lambda name: losses[name].mean(),
        default=LOG,
    )


class _Trial(NamedTuple):
    """At one origin: the `needs` that each source has foreseen, and what `came`."""

    time: float
    forecast: Forecast
    needs: dict[str, list[float]]
    came: Search
    need: float


def _rivals(forecast: Forecast) -> tuple[str, ...]:
    """Return the sources that are worth a trial. Days with so many rows lack no kind of burst."""
    return forecast.sources[:1] if forecast.arrivals > _AMPLE else forecast.sources


def backtested(
    history: History, asked: Callable[[History, float], Forecast], horizon: float, customers: float
) -> PlanBacktest | None:
    """Plan from several origins. The model is that of the first, and gets the later levels."""
    times, length = origins_of(history, horizon)
    trials: list[_Trial] = []
    earlier = None
    for time in times:
        with suppress(InvalidModelError, TraceError):  # An early part may lack a class or a cycle.
            past = history.before(time)
            earlier = asked(past, length) if earlier is None else replace(earlier, history=past)
            budget = min(customers / len(times), _MOST_FUTURES * earlier.arrivals)
            sources = _rivals(trials[0].forecast if trials else earlier)
            needs = {
                name: [future.need for future in earlier.futures(name, budget, 0)]
                for name in sources
            }
            if len(needs) > 1:
                needs[BOTH] = needs[LOG] + needs[MODEL]
            came = history.replay(time, time + length)
            if came is not None:
                trials.append(
                    _Trial(time, earlier, needs, came, need_of(came, earlier.latest_need))
                )
    if not trials:
        return None
    losses = {
        name: np.array([_loss(own.needs[name], own.need) for own in trials])
        for name in trials[0].needs
    }
    source = _best(losses)
    origins = []
    for time, earlier, needs, came, actual in trials:
        servers = earlier.servers(needs[source])
        achieved = came.outcome(came.goal.achieved, servers)
        origins.append(
            Origin(history.name(time), servers, range_of(needs[source]), actual, achieved)
        )
    means = {name: float(own.mean()) for name, own in losses.items()}
    return PlanBacktest(origins, length, trials[0].forecast.confidence, source, means)

"""What has happened in a log that its plan's reader must know, and what to do about it."""

import math
from collections.abc import Iterator

import numpy as np

from kronmap.fitting.traces.verdict import HOLIDAY, holiday_notes
from kronmap.planning.futures.forecast import Forecast
from kronmap.traces.statistics.trends import DAILY_CYCLE, DRIFT, FEW_BURSTS
from kronmap.traces.trace import GAP

_WEEKS = 4  # The latest, that are listed.
_NOTABLE = 1.12  # The ratio of the last part to the first.
_BY_CHANCE = 4.0  # Deviations of a count.
_FAR = 1.05  # Times the log's length: a longer horizon rests on the prior.


def _listed(numbers: list[str]) -> str:
    return f"{', '.join(numbers[:-1])} and {numbers[-1]}"


def _changes(forecast: Forecast) -> Iterator[str]:
    """Compare the latest weeks; or the halves of a shorter log, in whole days if it has them."""
    history = forecast.history
    weeks = min(int(history.span / history.week + 0.07), _WEEKS)
    length, parts = history.week, f"last {weeks} weeks"
    if weeks < 2:
        length, parts = history.span / 2, "two halves"
        if length >= history.day:
            length = history.day * math.floor(length / history.day + 0.05)
    edges = history.end - length * np.arange(max(weeks, 2), -1, -1)
    arrivals, work = history.amounts(edges[:-1], edges[1:])
    follows = "The plan carries a rise on, with a margin, and counts on half of a fall at most"
    if forecast.outlook.cycle is None:
        follows = "The log is too short to show a trend, so the plan takes it as a whole"
    advice = f"{follows}. Plan again when there is more of the log."
    change = math.log((arrivals[-1] + 1) / (arrivals[0] + 1))
    noise = _BY_CHANCE * math.sqrt(2 / (arrivals.mean() + 1))
    if forecast.outlook.cycle is None:  # Its doubt is the error of the whole, from its bursts.
        noise = max(noise, _BY_CHANCE * forecast.outlook.levels[GAP].doubt[0])
    if abs(change) > max(math.log(_NOTABLE), noise):
        counts = _listed([f"{count:,.0f}" for count in arrivals])
        way = "growing" if change > 0 else "falling"
        yield f"The traffic is {way}: the log's {parts} had {counts} requests. {advice}"
    works = work / arrivals.clip(1)
    days = forecast.outlook.cycle.days if forecast.outlook.cycle else {}
    drifts = any(own.drifts for name, own in days.items() if name != GAP)
    if drifts and works.min() > 0 and abs(math.log(works[-1] / works[0])) > math.log(_NOTABLE):
        ratio = works[-1] / works[0]
        yield f"Over the log's {parts}, a request's work has changed by {ratio - 1:+.0%}. {advice}"


def log_cautions(forecast: Forecast, of_fit: list[str]) -> list[str]:
    """Return the sentences. Those of the fit on its own long run are left out."""
    history, cycle = forecast.history, forecast.outlook.cycle
    said = list(_changes(forecast))
    if cycle is not None:
        said += holiday_notes(cycle)
    if forecast.horizon > _FAR * history.span:
        said.append(
            f"The horizon is {forecast.horizon / history.span:.2g} times as long as the log, which"
            " cannot show how the load changes in such a time. Use a longer log, or plan again"
            " soon."
        )
    replaced = DRIFT, DAILY_CYCLE, HOLIDAY, *[FEW_BURSTS] * (cycle is not None)
    return said + [text for text in of_fit if not text.startswith(replaced)]

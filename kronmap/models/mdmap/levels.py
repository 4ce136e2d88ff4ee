"""How one day differs from the next: a level with its own memory, around a damped trend.

h days after the log's last, the logarithm of the level is

    latest + trend (d + d^2 + ... + d^h) + a_h,

where d is `DAMPING` (Gardner and McKenzie, 1985) and a is a Gaussian AR(1) process. In the long
run, only a is left.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, frozen, real_array

DAMPING = 0.985  # Of a trend, each day: a month ahead, four fifths of its steps have been taken.
_LARGEST_LOG = 30.0  # Of a level. It keeps every product of levels finite.


def damped_days(ahead: Array) -> Array:
    """Return the steps that a trend takes in so many days."""
    return np.asarray(DAMPING * (1 - DAMPING ** np.maximum(ahead, 0)) / (1 - DAMPING))


class Level:
    """The factor on the arrivals, or on a column, of each day. In the long run its mean is 1.

    Args:
        deviation: That of the factor's logarithm.
        memory: The correlation of that logarithm between one day and the next.
        days: The factors of the days that are known, such as those of a log.
        first_day: The number of the first of those. For dates, day 0 is 5 January 1970.
        latest: The factor from which the days after those start.
        trend: The growth of its logarithm in a day. It fades by 1.5 % a day.
        doubt: Three standard deviations in logarithms, for a plan: that of `latest`, that of a
            day's lasting change, and that of `trend`.

    Raises:
        InvalidModelError: A factor is not within e^±30, or `memory` is not from 0 to below 1.

    Examples:
        >>> clock = km.Clock(86400, [1, 3], levels={"gap": km.Level(0.1, memory=0.5)})
        >>> clock.levels["gap"]
        <Level that varies by 10 % from day to day>
    """

    def __init__(
        self,
        deviation: float,
        *,
        memory: float = 0.0,
        days: ArrayLike = (),
        first_day: int = 0,
        latest: float = 1.0,
        trend: float = 0.0,
        doubt: Sequence[float] = (0.0, 0.0, 0.0),
    ) -> None:
        figures = real_array([deviation, memory, latest, trend, first_day], "A level", 1)
        self.deviation, self.memory, self.latest, self.trend = figures[:4].tolist()
        self.first_day = int(first_day)
        self.days = frozen(real_array(days, "days", 1) if np.size(days) else np.zeros(0))
        self.doubt = tuple(real_array(doubt, "doubt", 1).tolist())
        if self.days.min(initial=self.latest) <= 0 or not 0 <= self.memory < 1:
            raise InvalidModelError(
                "A level needs positive factors, and a memory from 0 to below 1."
            )
        if len(self.doubt) != 3 or min(self.deviation, *self.doubt) < 0:
            raise InvalidModelError(
                "A level takes one deviation and three of doubt, all from 0 on."
            )
        logarithms = [self.deviation, self.trend, *self.doubt, *np.log([self.latest, *self.days])]
        if np.abs(logarithms).max() > _LARGEST_LOG:
            raise InvalidModelError(
                f"A level's logarithms, deviations and trend must lie within ±{_LARGEST_LOG:g}."
            )

    def __repr__(self) -> str:
        weekly = 100 * np.expm1(7 * self.trend)
        trend = f", with a trend of {weekly:+.1f} % a week" if abs(weekly) >= 0.05 else ""
        return f"<Level that varies by {100 * self.deviation:.0f} % from day to day{trend}>"


def _ahead(level: Level, days: Array) -> Array:
    return np.asarray(days - (level.first_day + len(level.days) - 1))


def forecast(level: Level, days: Array, surprise: Array | float = 0.0) -> Array:
    """Return the factor around which later days vary, so many deviations of its doubt higher."""
    ahead = np.maximum(_ahead(level, days), 0)
    steps = damped_days(ahead)
    now, daily, of_trend = level.doubt
    doubt = np.sqrt(now**2 + daily**2 * ahead + (of_trend * steps) ** 2)
    logarithm = (level.trend * steps + surprise * doubt).clip(-_LARGEST_LOG, _LARGEST_LOG)
    return np.asarray(level.latest * np.exp(logarithm))


def _deviates(memory: float, count: int, rng: np.random.Generator) -> Array:
    """Draw a stationary AR(1) process of variance 1."""
    values = rng.standard_normal(count).tolist()
    fresh = (1 - memory**2) ** 0.5
    for day in range(1, count):
        values[day] = memory * values[day - 1] + fresh * values[day]
    return np.array(values)


def undated_levels(level: Level, count: int, rng: np.random.Generator) -> Array:
    """Draw the factors of so many days of the long run."""
    logarithms = level.deviation * (_deviates(level.memory, count, rng) - level.deviation / 2)
    return np.asarray(np.exp(logarithms.clip(-_LARGEST_LOG, _LARGEST_LOG)))


def stratified_levels(level: Level, count: int, rng: np.random.Generator) -> Array:
    """Return a fair sample of the long run: evenly spaced quantiles, in a drawn order."""
    ranks = np.argsort(np.argsort(_deviates(level.memory, count, rng)))
    normal = ndtri((ranks + 0.5) / count)
    logarithms = level.deviation * normal / (normal.std() or 1.0)
    factors = np.exp(logarithms.clip(-_LARGEST_LOG, _LARGEST_LOG))
    return np.asarray(factors / factors.mean())


def dated_levels(
    level: Level, days: Array, rng: np.random.Generator | None = None, surprise: float = 0.0
) -> Array:
    """Return the factors of consecutive days. Unknown ones are drawn; without `rng`, expected."""
    is_later = _ahead(level, days) > 0
    factors = np.where(is_later, forecast(level, days, surprise), 1.0)
    if rng is not None:
        factors *= undated_levels(level, len(days), rng)
    is_known = (days >= level.first_day) & ~is_later
    factors[is_known] = level.days[days[is_known] - level.first_day]
    return factors

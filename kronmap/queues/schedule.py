"""Servers that change with the time of day."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import frozen, real_array
from kronmap.traces.calendar import DAYS
from kronmap.traces.instants import DAY_SECONDS, WEEK_SECONDS
from kronmap.traces.units import as_duration

HOUR = 3600
_SHORTEST = 0.001  # Seconds.


class Schedule:
    """The servers in each period of a cycle. When their number falls, services under way finish.

    Args:
        servers: One entry for each period, from midnight in local time; for a week, from Monday's.
        every: The length of a period: seconds, a `timedelta`, or text such as `"30m"`. Times that
            are plain numbers count from the cycle's start, as seconds if their unit is unknown.

    Raises:
        InvalidModelError: An entry is no whole number from 0 on, or all are 0.

    Examples:
        >>> km.Schedule([2] * 8 + [5] * 10 + [2] * 6)
        <Schedule of 24 periods of 3600 s: 2 to 5 servers, 78 server hours>
    """

    def __init__(self, servers: ArrayLike, every: Any = HOUR) -> None:
        levels = real_array(servers, "servers", 1)
        if (levels < 0).any() or (levels % 1).any() or not 0 < levels.max() < 2**31:
            raise InvalidModelError(
                "A schedule needs whole numbers of servers from 0 on, and at least one above 0."
            )
        self.servers = frozen(levels.astype(np.int64))
        self.every = as_duration(every)
        if self.every < _SHORTEST:
            raise InvalidModelError(f"A period lasts at least {_SHORTEST} s, not {self.every:g} s.")

    def __repr__(self) -> str:
        return (
            f"<Schedule of {len(self.servers)} periods of {self.every:g} s: {self.servers.min()} to"
            f" {self.servers.max()} servers, {self.server_hours():,.6g} server hours>"
        )

    @property
    def period(self) -> float:
        """The length of the whole cycle, in seconds."""
        return len(self.servers) * self.every

    def server_hours(self) -> float:
        """Return the hours that all servers together work in one cycle."""
        return float(self.servers.sum() * self.every / HOUR)


def period_name(schedule: Schedule, number: int) -> str:
    """Say when a period starts, as "Tue 09:30" or "09:30" if the cycle is a week or a day."""
    day, seconds = divmod(round(number * schedule.every), DAY_SECONDS)
    time = f"{seconds // HOUR:02}:{seconds % HOUR // 60:02}"
    if round(schedule.period) == WEEK_SECONDS:
        return f"{DAYS[day][:3].title()} {time}"
    if round(schedule.period) == DAY_SECONDS:
        return time
    return f"{number * schedule.every:g} s"

"""How the numbers of a plan are named and written: durations in human units, shares in percent."""

from typing import Any, NamedTuple

import numpy as np

from kronmap.models.description import number_text
from kronmap.planning.result import Plan
from kronmap.planning.service_levels import SHARES
from kronmap.traces.units import seconds_in

# Each unit with its seconds, and the least duration that is written in it.
_UNITS = (
    ("days", 86400, 2 * 86400),
    ("h", 3600, 2 * 3600),
    ("min", 60, 120),
    ("s", 1, 1),
    ("ms", 1e-3, 1e-3),
    ("µs", 1e-6, 1e-6),
    ("ns", 1e-9, 0),
)
_TIMES = {
    "sojourn": "response time",
    "first_token": "time to the first token",
    "token_gap": "time between tokens",
}
_HIGHEST = 5  # Times the penalty that the target allows: an axis ends there.


def count_text(servers: float) -> str:
    """Write a number of servers, which is infinite if none is enough."""
    return f"{servers:,.0f}" if np.isfinite(servers) else "no number"


def servers_text(count: float) -> str:
    """Write it with its noun."""
    return f"{count_text(count)} server{'s' * (count != 1)}"


def range_text(ends: tuple[float, float]) -> str:
    """Write two numbers of servers, or one if they are equal."""
    if not np.isfinite(ends[1]):
        return f"{count_text(ends[0])} or more"
    return " to ".join(map(count_text, dict.fromkeys(ends)))


def percent(share: float) -> str:
    """Write a share that the user has given."""
    return f"{100 * share:.6g} %"


def human_unit(length: float, unit: str | None) -> tuple[str, float]:
    """Return the unit in which people would say a length, and the factor to it from `unit`."""
    if unit is None:
        return "time units", 1.0
    seconds = length * seconds_in(unit)
    whole = (own for own in _UNITS[1:3] if np.isclose(seconds, own[1]))
    name, size, _ = next(whole, None) or next(own for own in _UNITS if (seconds or 1) >= own[2])
    return name, seconds_in(unit) / size


def duration_text(length: float, unit: str | None) -> str:
    """Write a time that is given in the `unit` of the gaps."""
    name, factor = human_unit(length, unit)
    return f"{number_text(length * factor, 3)} {name}"


def value_text(plan: Plan, value: float) -> str:
    """Write a value of the figure that the target is on."""
    if not np.isfinite(value):
        return "unbounded"
    if plan.goal.metric in SHARES:
        return f"{number_text(100 * value, 3)} %"
    return duration_text(value, plan.unit)


def time_name(plan: Plan) -> str:
    """Name the time that the target is on."""
    if plan.goal.metric in _TIMES:
        return _TIMES[plan.goal.metric]
    return "time to first output" if plan.workload.roles.plus else "wait"


def stretch_names(plan: Plan) -> dict[str, str]:
    """Name the stretches that the curve has."""
    is_week = plan.hours is not None and round(plan.hours) == 7 * 24
    noun = "week" if is_week else "future"
    names = {
        "latest": f"the {latest_name(plan)}",
        "usual": f"a usual {noun}",
        "busy": "the long run" if plan.horizon.length is None else f"a busy {noun}",
    }
    return {key: name for key, name in names.items() if key in plan.curve.penalties}


def latest_name(plan: Plan) -> str:
    """Name the stretch that sets the floor."""
    return "log" if plan.horizon.is_short else "latest week"


class Scale(NamedTuple):
    """How a mean penalty is shown: as `offset + factor * penalty`, up to the `highest` one."""

    name: str
    unit: str
    offset: float
    factor: float
    limit: float
    highest: float

    @classmethod
    def of(cls, plan: Plan) -> "Scale":
        """Show a quantile's target as the share in time, and any other as its own figure."""
        goal = plan.goal
        highest = _HIGHEST * goal.limit
        if goal.metric in SHARES:
            name = "not served" if goal.metric == "loss" else "giving up"
            return cls(name, "%", 0, 100, goal.limit, min(highest, 1))
        if goal.quantile is None:
            unit, factor = human_unit(goal.target, plan.unit)
            return cls(f"mean {time_name(plan)}", unit, 0, factor, goal.limit, highest)
        name = f"within {value_text(plan, goal.target)}"
        return cls(name, "%", 100, -100, goal.limit, min(highest, 1))

    @property
    def label(self) -> str:
        """That of an axis."""
        return f"{self.name} ({self.unit})"

    def shown(self, penalty: Any) -> Any:
        """Return the number that stands for a penalty."""
        return self.offset + self.factor * penalty

    def text(self, penalty: float) -> str:
        """Write it, with enough digits to tell it from the target."""
        if not np.isfinite(penalty):
            return "overload"
        if not self.offset:
            return f"{number_text(self.shown(penalty), 3)} {self.unit}"
        digits = max(1, 1 - int(np.log10(100 * self.limit) // 1))
        return f"{np.floor(self.shown(penalty) * 10**digits + 1e-6) / 10**digits:.{digits}f} %"

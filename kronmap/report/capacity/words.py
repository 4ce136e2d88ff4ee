"""A capacity plan in sentences and small tables, for the terminal and for the page."""

import textwrap
from collections.abc import Mapping

import numpy as np

from kronmap.models.description import TextRows, aligned, number_text
from kronmap.planning.result import Plan
from kronmap.planning.service_levels import SHARES
from kronmap.traces.trace import Trace
from kronmap.traces.units import seconds_in, unit_symbol

_SPANS = ((86400, "days"), (3600, "hours"), (60, "minutes"), (1, "seconds"))
_DISCIPLINES = {
    "fcfs": "Requests are served in the order in which they arrive",
    "ps": "The requests in service share the servers equally",
    "easy": "Jobs start in order, but a later one may go first if it does not delay the next in"
    " line (EASY backfilling, with each job's run time known)",
}


def count_text(servers: float) -> str:
    """Write a number of servers, which is infinite if none is enough."""
    return f"{servers:,.0f}" if np.isfinite(servers) else "no number"


def _servers(count: float) -> str:
    return f"{count_text(count)} server{'s' * (count != 1)}"


def _range(ends: tuple[float, float]) -> str:
    if not np.isfinite(ends[1]):
        return f"{count_text(ends[0])} or more"
    return " to ".join(map(count_text, dict.fromkeys(ends)))


def _percent(share: float) -> str:
    return f"{100 * share:.4g} %"


def unit_text(plan: Plan) -> str:
    """Name the unit of the figure that the target is on."""
    if plan.goal.metric in SHARES:
        return "%"
    return _time_unit(plan)


def _time_unit(plan: Plan) -> str:
    return unit_symbol(plan.unit) if plan.unit else "time units"


def value_text(plan: Plan, value: float) -> str:
    """Write a value of that figure."""
    if not np.isfinite(value):
        return "unbounded"
    return f"{number_text(value * (100 if plan.goal.metric in SHARES else 1), 3)} {unit_text(plan)}"


def _times(plan: Plan) -> str:
    if plan.goal.metric == "sojourn":
        return "response time"
    return "time to first output" if plan.workload.roles.plus else "wait"


def figure_name(plan: Plan) -> str:
    """Name the figure that the target is on."""
    goal = plan.goal
    if goal.metric in SHARES:
        return "share not served" if goal.metric == "loss" else "share that gives up"
    if goal.quantile is None:
        return f"mean {_times(plan)}"
    return f"p{100 * goal.quantile:.6g} of the {_times(plan)}"


def _goal(plan: Plan) -> str:
    goal = plan.goal
    who = "requests" if goal.only is None else f"{goal.only!r} requests"
    target = value_text(plan, goal.target)
    if goal.metric in SHARES:
        return f"at most {target} of {who} {'go unserved' if goal.metric == 'loss' else 'give up'}"
    if goal.quantile is None:
        return f"the mean {_times(plan)} of {who} is at most {target}"
    verb = {"wait": "start", "response time": "are done"}.get(
        _times(plan), "give their first output"
    )
    return f"{_percent(goal.quantile)} of {who} {verb} within {target}"


def _length(plan: Plan, trace: Trace) -> str:
    rows = f"{len(trace):,} requests"
    if plan.unit is None:
        return rows
    seconds = trace.values[:, 0].sum() * seconds_in(plan.unit)
    size, name = next((pair for pair in _SPANS if seconds >= 2 * pair[0]), _SPANS[-1])
    return f"{rows} in {number_text(seconds / size, 3 - (seconds < 100 * size))} {name}"


def answer(plan: Plan) -> str:
    """Return the one sentence."""
    factors = {
        "for {:g} times the users": plan.workload.rules.copies,
        "at {:g} times the traffic": plan.given.arrival_scale,
        "at {:g} times the speed": plan.given.speed,
    }
    scaled = "".join(f" {text.format(x)}" for text, x in factors.items() if x != 1)
    other = f"could need {_range(plan.range)}"
    if set(plan.range) == {plan.servers}:
        other = "would need the same"
    stretch = "another stretch like this log"
    if plan.trace is None:
        stretch = f"a stretch of {plan.sizing.stretch:,} requests"
    return f"Plan {_servers(plan.servers)}{scaled}, so that {_goal(plan)}; {stretch} {other}."


def _replay_text(plan: Plan) -> list[str]:
    if plan.trace is None or plan.replayed is None:
        return []
    low, high = plan.range
    text = f"The log itself ({_length(plan, plan.trace)}) needs {count_text(plan.replayed)}."
    if plan.replayed > plan.servers:
        text += " Take that many, if its worst hours must be covered when they come again."
    if not low <= plan.replayed <= high:
        text += " That is outside the range, so the model misses something in the log."
    if plan.replayed < low:
        text += " Perhaps the system that wrote it held its arrivals back."
    return [text]


def reasons(plan: Plan) -> list[str]:
    """Return what stands behind the answer."""
    sizing = plan.sizing
    stretches = "such stretches" if plan.trace is None else "stretches as long as the log"
    lines = [
        *_replay_text(plan),
        f"With {_servers(plan.servers)}, the {figure_name(plan)} is"
        f" {value_text(plan, sizing.achieved)} in the long run, at a mean load of"
        f" {100 * sizing.queue.utilization:.0f} %.",
        f"The range holds nine of ten {stretches}. The simulation's own error is"
        f" {f'±{sizing.error:g}' if sizing.error else 'under one server'}, and is no part of it.",
    ]
    if plan.overloaded:
        lines.append(
            f"In {len(plan.overloaded)} period(s), first at {plan.overloaded[0]}, more work is"
            " under way than these servers can do. The target allows for that, but the requests of"
            " those periods fare far worse than the rest."
        )
    return lines


def shift_table(plan: Plan) -> TextRows:
    """Compare the schedule with a fixed pool, and with Erlang C."""
    shifts = plan.shifts
    if shifts is None:
        return []
    hours = len(shifts.servers) * shifts.every / 3600
    cycle = {24: "a day", 168: "a week"}.get(round(hours), "a cycle")
    plans = [
        ("fixed pool", [plan.servers], plan.servers * hours, shifts.fixed_replayed),
        ("schedule", shifts.servers, shifts.server_hours, shifts.replayed),
    ]
    if shifts.erlang_c is not None:
        plans.append(("Erlang C", shifts.erlang_c, shifts.erlang_c_hours, shifts.erlang_c_replayed))  # type: ignore[arg-type]
    is_quantile = plan.goal.quantile is not None
    figure = f"within {value_text(plan, plan.goal.target)}" if is_quantile else figure_name(plan)
    where = "in the log" if shifts.in_log else "by the model"
    rows = [["", "servers", f"server hours {cycle}", f"{figure} {where}"]]
    for name, servers, total, achieved in plans:
        spread = _range((min(servers), max(servers)))
        shown = value_text(plan, achieved)
        if is_quantile and np.isfinite(achieved):
            shown = f"{100 * (1 - achieved):.1f} %"
        rows.append([name, spread, f"{total:,.0f}", shown])
    return rows


def growth_table(plan: Plan) -> TextRows:
    """List the servers for more users."""
    rows = [["load", "from more users", "from faster arrivals"]]
    for row in plan.growth:
        rows.append(
            [f"{row.users:g} times", count_text(row.servers), count_text(row.faster_arrivals)]
        )
    return rows


def backtest_text(plan: Plan) -> str:
    """Say how the method fares within the log."""
    if plan.trace is None:
        return "A model was given, so there is no log to test the plan on."
    if plan.backtest is None:
        return "The log is too short to test the method on its halves."
    need = plan.backtest
    place = "inside" if need.range[0] <= need.replayed <= need.range[1] else "outside"
    text = (
        f"From the first half of the log alone, the plan would have been {_servers(need.servers)},"
        f" with a range of {_range(need.range)}. The second half needed"
        f" {count_text(need.replayed)}, which is {place} that range. With"
        f" {count_text(need.servers)}, its {figure_name(plan)} was"
        f" {value_text(plan, plan.backtest.achieved)}."
    )
    if place == "outside":
        text += " So the load changes by more than the range allows for."
    return text


def _formula(plan: Plan, weights: Mapping[int, float]) -> str:
    names = plan.workload.rows.names
    return " + ".join(f"{w:g} times " * (w != 1) + repr(names[k]) for k, w in weights.items())


def assumptions(plan: Plan) -> list[str]:
    """List what the plan takes for granted."""
    roles = plan.workload.roles
    rules = plan.workload.rules
    names = plan.workload.rows.names
    unit = _time_unit(plan)
    work = _formula(plan, roles.weights) or "a time from the given distribution"
    held = "one server" if roles.needs is None else f"{names[roles.needs]!r} servers"
    lines = [
        f"A request holds {held} for {work}: {number_text(plan.workload.mean_work, 3)} {unit} on"
        " average, whatever the load. That must not include a wait.",
        f"{_DISCIPLINES[rules.discipline]}. All servers are alike, and share one queue.",
    ]
    if plan.given.speed != 1:
        lines.append(f"The planned servers do that work {plan.given.speed:g} times as fast.")
    if rules.slots is not None:
        speed = "" if rules.shares else ", each at full speed"
        lines.append(f"A server runs up to {rules.slots} requests at once{speed}.")
    if rules.priority is not None:
        interrupts = "interrupts" if rules.preemptive else "does not interrupt"
        order = ", ".join(map(repr, rules.priority))
        lines.append(f"The classes go in the order {order}. A higher one {interrupts} a lower one.")
    if rules.capacity is not None:
        lines.append(f"A request that finds {rules.capacity:,} present is lost.")
    if rules.patience is not None:
        lines.append("A request gives up when its patience ends, and does not try again.")
    if rules.sheds_load:
        lines.append("A request that is not served misses every percentile; a mean leaves it out.")
    else:
        lines.append("Every request waits for as long as it takes.")
    if roles.plus:
        lines.append(f"The first output comes after the wait and {_formula(plan, roles.plus)}.")
    clock = plan.workload.clock if plan.fit is None else plan.fit.model.clock
    cycle = "no cycle" if clock is None else f"a {repr(clock)[1:-1].split(':')[0].lower()}"
    if plan.trace is None:
        return [*lines, f"The future is like the model, which has {cycle} and no trend."]
    lines.append(
        f"The future is like the log. The model has {cycle}; it extends no trend, and foresees no"
        " event that is rarer than those of the log."
    )
    return lines


def summary(plan: Plan) -> str:
    """Return what `kronmap plan` prints."""

    def paragraph(*sentences: str) -> list[str]:
        return [*textwrap.wrap(" ".join(sentences), 100, break_on_hyphens=False), ""]

    lines = [line for text in plan.preface for line in paragraph(text)]
    lines += paragraph(answer(plan)) + paragraph(*reasons(plan))
    for table in (shift_table(plan), growth_table(plan)):
        if table:
            lines += [*aligned(table), ""]
    lines += paragraph(backtest_text(plan))
    for text in plan.cautions:
        lines += paragraph("Take care:", text)
    return "\n".join(lines).rstrip()

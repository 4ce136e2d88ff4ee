"""A capacity plan in sentences and small tables, for the terminal and for the page."""

import textwrap
from collections.abc import Mapping

import numpy as np

from kronmap.models.description import TextRows, aligned
from kronmap.planning.futures.forecast import BOTH, LOG, MODEL
from kronmap.planning.result import Plan
from kronmap.planning.service_levels import SHARES
from kronmap.queues.mechanisms import Batching
from kronmap.report.capacity.figures import (
    Scale,
    count_text,
    duration_text,
    latest_name,
    percent,
    range_text,
    servers_text,
    stretch_names,
    time_name,
    value_text,
)

_SOURCES = {
    LOG: "are made of the log's own {days}",
    MODEL: "are drawn from the model",
    BOTH: "come from the log's own {days} and from the model",
}
_QUEUES = {
    None: "All servers share one queue",
    "random": "Each joins the queue of a random server",
    "round_robin": "They join the servers' own queues in turn",
    "least": "Each joins the server that has the fewest",
    "two_choices": "Each joins the shorter queue of two random servers",
}
_DISCIPLINES = {
    "fcfs": "Requests are served in the order in which they arrive",
    "ps": "The requests in service share the servers equally",
    "easy": "Jobs start in order, but a later one may go first if it does not delay the next in"
    " line (EASY backfilling, with each job's run time known)",
}


def _goal(plan: Plan) -> str:
    goal = plan.goal
    who = "requests" if goal.only is None else f"{goal.only!r} requests"
    target = value_text(plan, goal.target)
    if goal.metric in SHARES:
        return f"at most {target} of {who} {'go unserved' if goal.metric == 'loss' else 'give up'}"
    if goal.quantile is None:
        return f"the mean {time_name(plan)} of {who} is at most {target}"
    verbs = {"wait": "start", "response time": "are done", "time between tokens": "get each token"}
    verb = verbs.get(time_name(plan), "give their first output")
    return f"{percent(goal.quantile)} of {who} {verb} within {target}"


def _length(plan: Plan, length: float) -> str:
    """Write a stretch of the calendar. Stamps without a unit count as seconds."""
    return duration_text(length, plan.unit or (None if plan.hours is None else "s"))


def answer(plan: Plan) -> str:
    """Return the headline."""
    factors = {
        "for {:g} times the users": plan.workload.rules.copies,
        "at {:g} times the traffic": plan.given.arrival_scale,
        "at {:g} times the speed": plan.given.speed,
    }
    scaled = "".join(f" {text.format(x)}" for text, x in factors.items() if x != 1)
    horizon = plan.horizon
    start = f"Plan {servers_text(plan.servers)}{scaled}"
    if horizon.length is None:
        return f"{start}, so that {_goal(plan)} in the long run."
    when = f"the next {_length(plan, horizon.length)}"
    if horizon.start is not None:
        when = f"the {_length(plan, horizon.length)} from {horizon.start}"
    return (
        f"{start} for {when}, so that {_goal(plan)}, with {percent(horizon.confidence)} confidence."
    )


def failure(plan: Plan) -> str | None:
    """Return what stands beside the headline if the backtest has failed."""
    backtest = plan.backtest
    if backtest is None or not backtest.failed:
        return None
    last = backtest.short[-1]
    return (
        f"The backtest has failed: {len(backtest.short)} of {len(backtest.origins)} plans from"
        f" earlier parts of the log had too few servers. That from {last.time} had"
        f" {count_text(last.servers)}, where {count_text(last.replayed)} were needed. This load can"
        " outgrow its plan, so keep servers in reserve, or raise the confidence."
    )


def _purchase(plan: Plan) -> list[str]:
    purchase = plan.purchase
    if plan.servers == plan.needed:
        return []
    extras = {
        f"a shrinkage of {percent(purchase.shrinkage)}": purchase.shrinkage,
        f"{purchase.spare:,} spare": purchase.spare,
        f"the least number, {purchase.min_servers:,}": purchase.min_servers == plan.servers,
    }
    added = " and ".join(text for text, applies in extras.items() if applies)
    return [f"{count_text(plan.needed)} must be at work; the rest come from {added}."]


def _log(plan: Plan) -> list[str]:
    horizon = plan.horizon
    if plan.replayed is None or horizon.latest is None or plan.log is None:
        return []
    history = plan.log.history
    extent = f"{history.count(-np.inf, np.inf):,.0f} requests in {_length(plan, history.span)}"
    latest = "" if horizon.is_short else f", and its latest week {count_text(horizon.latest)}"
    lines = [f"The log ({extent}) needs {count_text(plan.replayed)}{latest}."]
    if horizon.floor > horizon.foreseen:
        lines.append(
            f"The futures alone ask for {count_text(horizon.foreseen)}. A plan is never below what"
            f" the {latest_name(plan)} needs, and here that floor decides."
        )
    return lines


def reasons(plan: Plan) -> list[str]:
    """Return what stands behind the answer."""
    horizon = plan.horizon
    lines = _purchase(plan)
    if horizon.length is not None:
        days = "parts" if plan.course is None or not plan.course.are_days else "days"
        source = _SOURCES[horizon.source].format(days=days)
        if plan.backtest is not None and len(plan.backtest.losses) > 1:
            source += (
                ", as the backtest found best"
                if horizon.source != LOG
                else "; the model did not do clearly better in the backtest"
            )
        lines.append(f"Nine of ten futures need {range_text(plan.range)}.")
        lines.append(f"The {len(horizon.needs):,} futures {source}.")
    lines += _log(plan)
    if plan.overloaded:
        lines.append(
            f"In {len(plan.overloaded)} period(s), first at {plan.overloaded[0]}, more work is"
            " under way than these servers can do. The target allows for that, but the requests of"
            " those periods fare far worse than the rest."
        )
    return lines


def loss_of_one(plan: Plan) -> str:
    """Say what happens if a server fails for the whole horizon."""
    left = plan.purchase.at_work(plan.servers) - 1
    if left < 1:
        return "If the one server fails, nobody is served."
    scale = Scale.of(plan)
    place = plan.curve.servers.index(left)
    outcomes = [
        f"{scale.text(plan.curve.penalties[key][place])} in {name}"
        for key, name in stretch_names(plan).items()
    ]
    text = f"With one server lost, {count_text(left)} are at work."
    text += f" {scale.name.capitalize()}: {', '.join(outcomes)}."
    if plan.horizon.length is None:
        return text
    return f"{text} The target then holds in {100 * plan.curve.enough[place]:.0f} % of the futures."


def cost_text(plan: Plan) -> str:
    """Say what the plan costs, in money if there is a price."""
    costs = plan.costs
    hours = plan.hours
    if costs is None:
        used = "" if hours is None else f"The plan takes {plan.servers * hours:,.0f} server hours. "
        return f"{used}Give --price, the cost of one server for an hour, to see the money."
    when = "an hour" if hours is None else "over the horizon"
    text = (
        f"At {plan.purchase.price:g} a server hour, a fixed pool costs {costs['fixed']:,.2f} {when}"
    )
    return text + (
        "." if costs["schedule"] is None else f", and the schedule {costs['schedule']:,.2f}."
    )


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
    scale = Scale.of(plan)
    where = f"in the {latest_name(plan)}" if shifts.in_log else "by the model"
    rows = [["", "servers", f"server hours {cycle}", f"{scale.name} {where}"]]
    for name, servers, total, penalty in plans:
        rows.append(
            [name, range_text((min(servers), max(servers))), f"{total:,.0f}", scale.text(penalty)]
        )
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
    backtest = plan.backtest
    if backtest is None:
        return "The log is too short to test the plan on its own past."
    count = len(backtest.origins)
    return (
        f"In the backtest, {count - len(backtest.short)} of {count} plans from earlier parts of the"
        f" log were enough for the {_length(plan, backtest.horizon)} that followed."
    )


def _formula(plan: Plan, weights: Mapping[int, float]) -> str:
    names = plan.workload.rows.names
    return " + ".join(f"{w:g} times " * (w != 1) + repr(names[k]) for k, w in weights.items())


def _batching(plan: Plan, batching: Batching) -> str:
    step, read, advanced = (
        duration_text(cost, plan.unit)
        for cost in (batching.step, batching.per_prompt_token, batching.per_request)
    )
    memory = f" It holds {batching.memory:,.0f} tokens." if batching.memory else ""
    return (
        f"A replica's step takes {step}, plus {read} for each prompt token that it reads, and"
        f" {advanced} for each request that it advances.{memory}"
    )


def _retries(plan: Plan) -> str:
    retry = plan.workload.rules.retry
    if retry is None:
        return "Nobody tries again."
    pause = duration_text(retry.backoff, plan.unit)
    return f"A request makes up to {retry.attempts} attempts, with a first pause of {pause}."


def assumptions(plan: Plan) -> list[str]:
    """List what the plan takes for granted."""
    roles = plan.workload.roles
    rules = plan.workload.rules
    names = plan.workload.rows.names
    work = _formula(plan, roles.weights) or "a time from the given distribution"
    mean = duration_text(plan.workload.mean_work, plan.unit)
    held = "one server" if roles.needs is None else f"{names[roles.needs]!r} servers"
    if rules.resources:
        held = f"its {' and '.join(map(repr, rules.resources))} of one server"
    lines = [
        f"A request holds {held} for {work}: {mean} on average, whatever the load. That must not"
        " include a wait."
    ]
    if rules.batching is not None:
        lines = [_batching(plan, rules.batching)]
    lines.append(f"{_DISCIPLINES[rules.discipline]}. {_QUEUES[rules.routing]}.")
    if rules.speeds is not None:
        lines.append(
            f"The servers have the speeds {', '.join(f'{x:g}' for x in rules.speeds)}, in turn."
        )
    if rules.resources:
        sizes = " and ".join(f"{size:g} {name!r}" for name, size in rules.resources.items())
        lines.append(f"A server has {sizes}, and runs as many requests as fit.")
    if plan.given.speed != 1:
        lines.append(f"The planned servers do that work {plan.given.speed:g} times as fast.")
    if rules.slots is not None:
        speed = "" if rules.shares or rules.batching else ", each at full speed"
        lines.append(f"A server runs up to {rules.slots} requests at once{speed}.")
    if rules.priority is not None:
        interrupts = "interrupts" if rules.preemptive else "does not interrupt"
        order = ", ".join(map(repr, rules.priority))
        lines.append(f"The classes go in the order {order}. A higher one {interrupts} a lower one.")
    if rules.capacity is not None:
        lines.append(f"A request that finds {rules.capacity:,} present is lost.")
    if rules.patience is not None:
        mean_of = getattr(roles.patience, "mean", None)
        usual = f", after {duration_text(mean_of(), plan.unit)} on average" if mean_of else ""
        lines.append(f"A request gives up when its patience ends{usual}.")
    if rules.push_out:
        lines.append("A higher class displaces a lower one from the full pool.")
    if rules.sheds_load:
        lines.append(_retries(plan))
        lines.append("A request that is not served misses every percentile; a mean leaves it out.")
    else:
        lines.append("Every request waits for as long as it takes.")
    if roles.plus:
        lines.append(f"The first output comes after the wait and {_formula(plan, roles.plus)}.")
    if plan.trace is None:
        return [*lines, "The future is like the model."]
    if plan.trace.interval is not None:
        work = " Their work is exponential, with its mean." if roles.service is None else ""
        lines.append(f"Within an interval, requests come at random.{work}")
    lines.append(
        "The future is like the log's latest weeks, at a level that follows its trend. No holiday"
        " is foreseen, nor any event that is rarer than those of the log."
    )
    return lines


def summary(plan: Plan) -> str:
    """Return what `kronmap plan` prints."""

    def paragraph(*sentences: str) -> list[str]:
        return [*textwrap.wrap(" ".join(sentences), 100, break_on_hyphens=False), ""]

    lines = [line for text in plan.preface for line in paragraph(text)]
    failed = failure(plan)
    lines += paragraph(answer(plan), failed or "") + paragraph(*reasons(plan))
    for text in plan.cautions:
        lines += paragraph("Take care:", text)
    for table in (shift_table(plan), growth_table(plan)):
        if table:
            lines += [*aligned(table), ""]
    lines += paragraph(loss_of_one(plan))
    if plan.costs is not None:
        lines += paragraph(cost_text(plan))
    lines += paragraph(backtest_text(plan))
    return "\n".join(lines).rstrip()

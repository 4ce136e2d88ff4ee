"""Work whose unit is unknown is taken to be in that of the gaps. This says so, or refuses."""

import shlex

from kronmap.errors import InvalidModelError
from kronmap.models.description import number_text
from kronmap.queues.sources.workload import Workload
from kronmap.traces.units import NANOSECONDS, factor, unit_word

# The mean number of busy servers. Beyond these, a wrong unit is far likelier than such a service.
_LIGHTEST = 1e-4
_HEAVIEST = 1e5


def _in_plain_words(time: float, unit: str | None) -> str:
    """Write a time in the longest unit of which it holds two."""
    if unit is None:
        return f"{number_text(time, 3)} time units"
    fitting = [other for other in NANOSECONDS if time * factor(unit, other) >= 2]
    plain = fitting[-1] if fitting else "ns"
    return f"{number_text(time * factor(unit, plain), 3)} {unit_word(plain)}"


def _busy_servers(workload: Workload) -> float:
    return workload.mean_load / workload.mean_gap / workload.rules.copies


def assumed_unit(workload: Workload) -> str | None:
    """Say what was assumed about the unit of the work, if anything, and what follows from it."""
    roles = workload.roles
    if not roles.assumed:
        return None
    names = roles.rows.names
    work = names[roles.assumed[0]]
    gap = names[roles.gap]
    if roles.unit is not None:
        assumed = f"The unit of {work!r} is unknown, so it was taken to be {unit_word(roles.unit)}"
        options = {work: "ms" if roles.unit == "s" else "s"}
    else:
        assumed = f"The unit of the gaps is unknown, so {work!r} was taken to be in the same"
        options = {gap: "s"} | ({} if work in roles.rows.units else {work: "ms"})
    flags = " ".join(f"--unit {shlex.quote(f'{name}={unit}')}" for name, unit in options.items())
    return (
        f"{assumed}. A request then takes {_in_plain_words(workload.mean_work, roles.unit)} on"
        f" average, and the mean load keeps {number_text(_busy_servers(workload), 3)} servers busy."
        f" If that is wrong, name the unit, as in {flags}."
    )


def require_likely_load(workload: Workload, scale: float = 1.0) -> None:
    """Refuse a load, times `scale`, that only a wrongly assumed unit explains."""
    if workload.roles.assumed and not _LIGHTEST <= scale * _busy_servers(workload) <= _HEAVIEST:
        work = workload.rows.names[workload.roles.assumed[0]]
        raise InvalidModelError(
            f"That load is hard to believe. {assumed_unit(workload)} In Python that is units= of"
            f" read_trace. If the column is no time, give it a weight: --work {work}=WEIGHT."
        )

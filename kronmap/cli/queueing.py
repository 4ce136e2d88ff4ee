"""The options that describe a queue and its target, which `queue` and `plan` share."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
from kronmap.cli.reading import Reading
from kronmap.errors import InvalidModelError

_LAWS = "exponential:MEAN, constant:VALUE, erlang:K:MEAN or a model file"
_SERVICE = f"In place of --work: {_LAWS}."
_RETRY = "Who is not served comes back: attempts=3,backoff=1s; and perhaps factor and jitter."
_BATCHING = (
    "In place of --work, replicas of a language model: prompt=COL,output=COL,step=20ms,"
    "per_prompt_token=0.2ms,per_request=0.5ms,memory=TOKENS."
)
TARGET_HELP = (
    "Such as p99=500ms for the sojourn, wait:p80=20s, wait:mean=2min, first_token:p99=2s,"
    " token_gap:p99=50ms, loss=1% or abandoned=5%. A bare number is in the unit of the gaps."
)


@dataclasses.dataclass
class Queueing:
    """Who brings what work, and how the queue treats them."""

    work: options.Work = None
    service: Annotated[str | None, option("SPEC", _SERVICE)] = None
    gap: options.Gap = None
    by: Annotated[str | None, option("COL", "The column of the classes.")] = None
    capacity: Annotated[int | None, option("N", "The most present, with those in service.")] = None
    patience: Annotated[
        str | None, option("TIME|COL|SPEC", "The wait after which a customer leaves.")
    ] = None
    priority: Annotated[str | None, option("A,B", "The classes, the highest first.")] = None
    preemptive: Annotated[
        bool, typer.Option("--preemptive", help="A higher class interrupts a lower one.")
    ] = False
    discipline: Annotated[
        str, option("fcfs|ps|easy", "In order, by processor sharing, or with backfilling.")
    ] = "fcfs"
    needs: Annotated[str | None, option("COL", "The servers that a job holds at once.")] = None
    slots: Annotated[int | None, option("N", "The jobs that one server runs at once.")] = None
    copies: Annotated[float, option("N", "So many times the users.")] = 1
    speed: Annotated[str, option("F[,F...]", "Divides the work; or one for each server.")] = "1"
    resources: Annotated[
        str | None, option("COL=N,...", "What one server has, such as cores=64,memory=256.")
    ] = None
    dispatch: Annotated[
        str | None,
        option("HOW", "A queue for each server: random, round_robin, least, two_choices."),
    ] = None
    push_out: Annotated[
        bool, typer.Option("--push-out", help="A higher class displaces a lower from a full pool.")
    ] = False
    retry: Annotated[str | None, option("KEY=VALUE,...", _RETRY)] = None
    batching: Annotated[str | None, option("KEY=VALUE,...", _BATCHING)] = None
    tenant: Annotated[
        list[str] | None, option("MODEL", "A further model that shares the queue.")
    ] = None
    only: Annotated[str | None, option("CLASS", "The class that the target is for.")] = None
    plus: Annotated[
        str | None, option("COL[=WEIGHT],...", "A part of the work that a wait target includes.")
    ] = None

    def read_log(self, reading: Reading, source: object) -> "km.Trace":
        """Read a log, with the columns that these options name."""
        needed = options.named_columns(self.work, self.gap, self.by, self.needs, self.patience)
        needed += [*options.named_columns(self.plus), *_items(self.resources, "--resources")]
        tokens = _items(self.batching, "--batching")
        needed += [tokens[key] for key in ("prompt", "output") if key in tokens]
        categories = [self.by] if self.by and self.priority else []
        return reading.read(source, needed=needed, categories=categories, for_replay=True)

    def read(self, reading: Reading, path: str) -> Any:
        """Read a log, or a model with its further tenants."""
        from kronmap.io.models.files import model_or_source
        from kronmap.models.mdmap.model import fitted_to
        from kronmap.models.mdmap.tenants import Tenants

        found: object = path
        if not Path(path).is_dir():
            found = model_or_source(path, options.limits(reading.limit))
        if not isinstance(found, km.MDMAP):
            if self.tenant:
                raise InvalidModelError(
                    "Tenants must be models, each in its own file. Make them with fit."
                )
            return found if isinstance(found, Tenants) else self.read_log(reading, found)
        found = fitted_to(found, found.fitted_rows, reading.units_of(found), found.resolution)
        if not self.tenant:
            return found
        labels = [Path(name).name.split(".")[0] for name in (path, *self.tenant)]
        others = [options.load_mdmap(name, reading.limit) for name in self.tenant]
        are_distinct = len({*labels}) == len(labels)
        return km.superpose(found, *others, labels=labels if are_distinct else None)

    def arguments(self, source: Any) -> dict[str, Any]:
        """Return the keywords of `sweep_queue`, for a trace or a model."""
        names = source.names
        unit = source.units.get(self.gap or "gap")
        if [self.work, self.service, self.batching].count(None) != 2:
            raise InvalidModelError(
                "Give either --work COLUMN or --service DISTRIBUTION, or else --batching."
            )
        speeds = [options.number(text, "--speed") for text in self.speed.split(",")]
        sizes = _items(self.resources, "--resources")
        return {
            "work": options.work_weights(self.work, names)
            or (self.service and _law(self.service, "--service", unit)),
            "gap": self.gap,
            "by": self.by,
            "capacity": self.capacity,
            "patience": self._patience(names, unit),
            "priority": self.priority and [label.strip() for label in self.priority.split(",")],
            "preemptive": self.preemptive,
            "discipline": self.discipline,
            "needs": self.needs,
            "slots": self.slots,
            "copies": self.copies,
            "speed": speeds if len(speeds) > 1 else speeds[0],
            "resources": {k: options.number(own, "--resources") for k, own in sizes.items()}
            or None,
            "dispatch": self.dispatch and self.dispatch.replace("-", "_"),
            "push_out": self.push_out,
            "retry": _described(km.Retry, self.retry, "--retry"),
            "batching": _described(km.Batching, self.batching, "--batching"),
        }

    def goal(self, target: str, names: Sequence[str]) -> dict[str, Any]:
        """Return the keywords of `size_queue` that --target, --only and --plus stand for."""
        from kronmap.planning.service_levels import read_target

        level = dict(zip(("target", "metric", "quantile"), read_target(target), strict=True))
        return level | {"plus": options.work_weights(self.plus, names), "only": self.only}

    def _patience(self, names: Sequence[str], unit: str | None) -> object:
        text = self.patience
        if text is None or text in names:
            return text
        if re.fullmatch(r"[-+\d.e]+", text):
            return options.number(text, "--patience")
        is_law = ":" in text or os.path.isfile(text)
        return _law(text, "--patience", unit) if is_law else text


def _items(text: str | None, flag: str) -> dict[str, str]:
    return options.pairs(text.split(",") if text else (), flag, "NAME=VALUE")


def _described(kind: Any, text: str | None, flag: str) -> object:
    """Make a `Retry` or a `Batching` of the keywords in an option's value."""
    if text is None:
        return None
    given: dict[str, Any] = {k.replace("-", "_"): own for k, own in _items(text, flag).items()}
    fields = {field.name: field for field in dataclasses.fields(kind)}
    needed = [name for name, own in fields.items() if own.default is dataclasses.MISSING]
    if not set(needed) <= given.keys() <= fields.keys():
        raise InvalidModelError(f"{flag} takes {', '.join(fields)}; it needs {', '.join(needed)}.")
    for name in given.keys() & {"attempts", "factor", "jitter", "memory"}:
        given[name] = options.number(given[name], flag)
    return kind(**given)


def _law(text: str, flag: str, unit: str | None) -> object:
    from kronmap.traces.units import as_time

    kind, *parts = text.split(":")
    if (kind, len(parts)) not in (("exponential", 1), ("constant", 1), ("erlang", 2)):
        if parts and len(kind) > 1:  # One letter before a colon is a drive.
            raise InvalidModelError(f"{flag} takes {_LAWS}, not {text!r}.")
        return options.load_model(text)
    mean = as_time(parts[-1], unit, f"The mean of {flag}")
    order = {"exponential": 1, "constant": math.inf}.get(kind) or options.number(parts[0], flag)
    return km.Branches([mean], [order]).distribution([1.0])  # type: ignore[arg-type]


takes_queue = options.expands("queueing", Queueing, "The work and the queue")

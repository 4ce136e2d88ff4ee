"""The options that several commands share, and what they turn into."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

import kronmap as km
from kronmap.errors import InvalidModelError, TraceError

Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
SeedOption = Annotated[int | None, typer.Option(min=0, help="Seeds the random numbers.")]
ModelFile = Annotated[
    str,
    typer.Argument(metavar="MODEL", help="A model file; or a .mat or .R file from another tool."),
]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model here.")
]
Report = Annotated[str | None, typer.Option(metavar="FILE", help="Write an HTML report here.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 if a target is missed.")]
Work = Annotated[
    str | None,
    typer.Option(metavar="COL[=WEIGHT],...", help="The columns that make up a customer's work."),
]
Gap = Annotated[
    str | None, typer.Option(metavar="COL", help="The column of gaps, if it is not named gap.")
]

CycleOption = Annotated[
    str, typer.Option(metavar="auto|none|day|week|PERIOD", help="The cycle that the model follows.")
]

Horizon = Annotated[
    str | None, typer.Option(metavar="4w", help="The time to plan for; by default a week.")
]
Confidence = Annotated[str, typer.Option(metavar="90%", help="The chance that a plan is enough.")]

Every = Annotated[str, typer.Option(metavar="1h", help="The length of a schedule's periods.")]

Command: TypeAlias = Callable[..., None]

Limit = Annotated[
    list[str] | None, typer.Option(metavar="NAME=N", help="Raise a limit on the input's size.")
]


def option(metavar: str, text: str, *flags: str) -> object:
    """Describe an option that takes a value."""
    return typer.Option(*flags, metavar=metavar, help=text)


def expands(name: str, group: type, heading: str) -> Callable[[Command], Command]:
    """Return a decorator that replaces a command's parameter by the fields of a dataclass.

    The help lists them under the `heading`.
    """
    shared = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**options: Any) -> None:
            command(**{name: group(**{key: options.pop(key) for key in shared})}, **options)

        own = [p for key, p in inspect.signature(command).parameters.items() if key != name]
        run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in (*own, *shared.values())}
        vars(run)["groups"] = getattr(command, "groups", {}) | {heading: list(shared)}
        return run

    return decorate


def tell(*lines: str) -> None:
    """Print messages to standard error."""
    for line in lines:
        typer.echo(line, err=True)


def pairs(items: Sequence[str], option: str, form: str) -> dict[str, str]:
    """Split NAME=VALUE items."""
    found = {}
    for item in items:
        name, equals, value = item.rpartition("=")
        if not equals:
            raise TraceError(f"{option} takes {form}, not {item!r}.")
        found[name.strip()] = value.strip()
    return found


def number(text: str, option: str) -> float:
    """Read a number that is part of an option's value."""
    try:
        return float(text)
    except ValueError:
        raise InvalidModelError(f"In {option}, {text!r} is not a number.") from None


def limits(items: Sequence[str] | None) -> "km.Limits":
    """Return the limits with the given ones raised."""
    given = pairs(items or (), "--limit", "NAME=N")
    known = [field.name for field in dataclasses.fields(km.Limits)]
    for name in given.keys() - known:
        raise TraceError(f"There is no limit {name!r}; there are {', '.join(known)}.")
    raised = {name: int(min(number(value, "--limit"), 2.0**62)) for name, value in given.items()}
    return km.Limits(**raised)


def work_weights(text: str | None, names: Sequence[str]) -> dict[str, float | None] | None:
    """Read the value of --work. A column without a weight gets None, so that it is converted."""
    if text is None:
        return None
    weights: dict[str, float | None] = {}
    for item in [text] if text in names else text.split(","):
        name, equals, weight = item.rpartition("=")
        if equals and item not in names:
            weights[name.strip()] = number(weight, "--work")
        else:
            weights[item.strip()] = None
    return weights


def cycle_of(text: str) -> str | None:
    """Read the value of --cycle."""
    return None if text.lower() == "none" else text.lower()


def named_columns(work: str | None, *others: str | None) -> list[str]:
    """Return the names that --work and other options may stand for."""
    parts = [item.rpartition("=")[0] or item for item in (work or "").split(",")]
    return [name.strip() for name in (work, *parts, *others) if name]


def require_writable(*paths: str | None, source: str | None = None) -> None:
    """Refuse, before any long work, an output that has no folder or would replace the input."""
    for path in (Path(p) for p in paths if p not in (None, "-")):
        if path.is_dir():
            raise TraceError(f"{path} cannot be written: it is a folder.")
        if not path.resolve().parent.is_dir():
            raise TraceError(f"{path} cannot be written: its folder does not exist.")
        if source and path.is_file() and os.path.exists(source) and path.samefile(source):
            raise TraceError(f"{path} is the input; choose another name for the output.")


def load_model(path: str, limit: Sequence[str] | None = None) -> object:
    """Load one of our model files, or another tool's."""
    if path.lower().endswith((".mat", ".r")):
        return km.import_model(path, limits=limits(limit))
    return km.load(path, limits=limits(limit))


def load_mdmap(path: str, limit: Sequence[str] | None = None) -> "km.MDMAP":
    """Load a model that must be an MDMAP."""
    model = load_model(path, limit)
    if not isinstance(model, km.MDMAP):
        raise InvalidModelError(f"{path} holds a {type(model).__name__}, but this needs an MDMAP.")
    return model

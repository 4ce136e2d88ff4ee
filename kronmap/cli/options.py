"""The options that several commands share, and what they turn into."""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.errors import InvalidModelError, TraceError

Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Seeds the random numbers.")]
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
Limit = Annotated[
    list[str] | None, typer.Option(metavar="NAME=N", help="Raise a limit on the input's size.")
]


@dataclasses.dataclass
class Reading:
    """How a trace is read."""

    columns: Annotated[str | None, typer.Option(metavar="A,B", help="Use only these columns.")] = (
        None
    )
    time: Annotated[str, typer.Option(metavar="COL|none", help="The column of arrival times.")] = (
        "auto"
    )
    kind: Annotated[
        list[str] | None, typer.Option(metavar="COL=KIND", help="continuous, discrete or category.")
    ] = None
    start: Annotated[
        str | None, typer.Option("--from", metavar="T", help="Use rows from this time on.")
    ] = None
    until: Annotated[str | None, typer.Option(metavar="T", help="Use rows before this time.")] = (
        None
    )
    sort: Annotated[bool, typer.Option("--sort", help="Sort rows that are out of order.")] = False
    part: Annotated[
        str | None, typer.Option(metavar="NAME", help="The sheet, variable or archive member.")
    ] = None
    decimal: Annotated[
        str | None, typer.Option(metavar=".|,", help="The decimal mark, if in doubt.")
    ] = None
    dayfirst: Annotated[
        bool | None,
        typer.Option("--dayfirst/--monthfirst", help="The order in dates, if in doubt."),
    ] = None
    limit: Limit = None

    def choice(self) -> dict[str, Any]:
        """Return the arguments that choose the columns."""
        kinds = pairs(
            [item for given in self.kind or () for item in given.split(",")], "--kind", "COL=KIND"
        )
        columns = (
            None if self.columns is None else [name.strip() for name in self.columns.split(",")]
        )
        return {
            "columns": columns,
            "time": None if self.time.lower() == "none" else self.time,
            "kinds": kinds,
        }

    def read(self, source: Any, categories: Sequence[str] = ()) -> Any:
        """Read a trace, and print what was guessed."""
        options = {
            "sort": self.sort,
            "part": self.part,
            "decimal": self.decimal,
            "dayfirst": self.dayfirst,
            **self.choice(),
        }
        options["kinds"] = dict.fromkeys(categories, "category") | options["kinds"]
        trace = km.read_trace(source, limits=limits(self.limit), **options)
        tell(*trace.notes)
        return self.window(trace)

    def window(self, trace: Any) -> Any:
        """Return the rows between --from and --until."""
        return (
            trace
            if self.start is None and self.until is None
            else trace.between(self.start, self.until)
        )


def reads_trace(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `reading` by the options of `Reading`."""
    shared = inspect.signature(Reading).parameters

    @functools.wraps(command)
    def run(**options: Any) -> None:
        command(reading=Reading(**{name: options.pop(name) for name in shared}), **options)

    own = [p for name, p in inspect.signature(command).parameters.items() if name != "reading"]
    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (*own, *shared.values())}
    return run


def tell(*lines: str) -> None:
    """Print messages to standard error."""
    for line in lines:
        typer.echo(line, err=True)


def pairs(items: Sequence[str], option: str, form: str) -> dict[str, str]:
    """Split NAME=VALUE items."""
    for item in items:
        if "=" not in item:
            raise TraceError(f"{option} takes {form}, not {item!r}.")
    return {
        name.strip(): value.strip() for name, _, value in (item.rpartition("=") for item in items)
    }


def number(text: str, option: str) -> float:
    """Read a number that is part of an option's value."""
    try:
        return float(text)
    except ValueError:
        raise InvalidModelError(f"In {option}, {text!r} is not a number.") from None


def limits(items: Sequence[str] | None) -> Any:
    """Return the limits with the given ones raised."""
    given, known = (
        pairs(items or (), "--limit", "NAME=N"),
        [field.name for field in dataclasses.fields(km.Limits)],
    )
    for name in given.keys() - known:
        raise TraceError(f"There is no limit {name!r}; there are {', '.join(known)}.")
    return km.Limits(
        **{name: int(min(number(value, "--limit"), 2.0**62)) for name, value in given.items()}
    )


def work_weights(text: str | None, names: Sequence[str]) -> dict[str, float] | None:
    """Read the value of --work."""
    if text is None or text in names:
        return None if text is None else {text: 1.0}
    items = [item if "=" in item and item not in names else f"{item}=1" for item in text.split(",")]
    return {
        name: number(weight, "--work")
        for name, weight in pairs(items, "--work", "COL=WEIGHT").items()
    }


def require_writable(*paths: str | None, source: str | None = None) -> None:
    """Refuse, before any long work, an output that has no folder or would replace the input."""
    for path in (Path(p) for p in paths if p not in (None, "-")):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise TraceError(
                f"{path} cannot be written:"
                f" {'it is a folder' if path.is_dir() else 'its folder does not exist'}."
            )
        if source and path.is_file() and os.path.exists(source) and path.samefile(source):
            raise TraceError(f"{path} is the input; choose another name for the output.")


def load_model(path: str, limit: Sequence[str] | None = None) -> Any:
    """Load one of our model files, or another tool's."""
    return (km.import_model if path.lower().endswith((".mat", ".r")) else km.load)(
        path, limits=limits(limit)
    )


def load_mdmap(path: str, limit: Sequence[str] | None = None) -> Any:
    """Load a model that must be an MDMAP."""
    model = load_model(path, limit)
    if not isinstance(model, km.MDMAP):
        raise InvalidModelError(f"{path} holds a {type(model).__name__}, but this needs an MDMAP.")
    return model

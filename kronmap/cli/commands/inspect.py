"""`kronmap inspect`."""

import dataclasses
import shutil
import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.cli.reading import Reading, reads_trace

if TYPE_CHECKING:
    from kronmap.io.logs.roles.record import ColumnRole
    from kronmap.traces.trace import Trace

_WIDEST = 100
_LONGEST_NAME = 28  # A longer name does not widen the table.


@reads_trace
def inspect(
    reading: Reading,
    trace: Annotated[str, typer.Argument(help="A file, a folder of Parquet files, or -.")],
    as_json: options.Json = False,
) -> None:
    """Show how each column of a trace is read, why, and the option that changes it."""
    from kronmap.io.logs.assembly import decide_all, finished_trace

    table = reading.table(trace)
    choice = dataclasses.replace(reading.choice(), for_fit=True)
    decision = decide_all(table, choice)
    if not as_json:  # Before any error, as the roles may explain it.
        print(f"{table.source}: {table.frame.height:,} rows, {table.frame.width} columns\n")
        print(*_role_lines(decision.roles), sep="\n", flush=True)
    result = finished_trace(decision, choice)
    if as_json:
        print_json(
            {
                "columns": [dataclasses.asdict(role) for role in decision.roles],
                "rows": len(result),
                "names": result.names,
                "means": _means(result),
                "units": result.units,
                "resolution": result.resolution,
                "notes": list(map(str, result.notes)),
            }
        )
        return
    print(f"\nThe trace has {len(result):,} rows.")
    for name, mean in _means(result).items():
        if mean is None:
            print(f"  {name}: {len(result.labels[name])} labels")
        else:
            print(f"  {name}: mean {mean:.6g} {result.units.get(name, '')}".rstrip())
    told = tuple(f"Column {role.name!r} left out" for role in decision.roles)
    for note in result.notes:
        if not note.startswith(told):
            print("", *_wrapped(note, ""), sep="\n")


def _means(trace: "Trace") -> dict[str, float | None]:
    means = zip(trace.names, trace.mean().tolist(), strict=True)
    return {name: None if name in trace.labels else mean for name, mean in means}


def _role_lines(roles: "list[ColumnRole]") -> list[str]:
    width = min(max(len(role.name) for role in roles), _LONGEST_NAME) + 2
    indent = " " * width
    lines = []
    for role in roles:
        if role.becomes is None:
            fate = "left out"
        elif role.becomes == role.name:
            fate = "used"
        else:
            fate = f"gives {role.becomes!r}"
        lines.append(f"{role.name + ' ':{width}}{role.role}, {fate}")
        lines += _wrapped(f"why: {role.reason}", indent)
        if role.overrule:
            lines += _wrapped(f"to change: {role.overrule}", indent)
    return lines


def _wrapped(text: str, indent: str) -> list[str]:
    width = min(shutil.get_terminal_size((_WIDEST, 24)).columns, _WIDEST)
    return textwrap.wrap(
        text,
        max(width, len(indent) + 30),
        initial_indent=indent,
        subsequent_indent=indent + "  " * bool(indent),
        break_on_hyphens=False,
        break_long_words=False,
    )

"""Printing: strict JSON, and a progress bar on a terminal."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

import kronmap as km
from kronmap.cli.options import tell


def print_json(content: Any) -> None:
    """Print JSON in which NaN and infinity are null. It is ASCII, so any code page holds it."""
    import msgspec

    strict = msgspec.json.encode(content, enc_hook=lambda value: value.tolist())
    print(json.dumps(json.loads(strict), indent=2))


@contextmanager
def progress_bar() -> Iterator[Callable[[float, str], None] | None]:
    """Yield a `progress` function if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("starting (the first run compiles)", total=1.0)
        yield lambda share, doing: bar.update(task, completed=share, description=doing)


def finish_fit(
    fit: Any, output: str | None, as_json: bool, strict: bool, more: dict[str, Any]
) -> None:
    """Save a fit, and print it."""
    if output is not None:
        km.save(fit.model, output)
    if output == "-":
        tell(fit.summary())
    elif as_json:
        print_json(fit.to_dict() | more)
    else:
        print(fit.summary())
    tell(f"Wrote {output}." if output else "No model was saved; -o model.json saves it.")
    if strict and not fit.targets_met:
        raise typer.Exit(1)

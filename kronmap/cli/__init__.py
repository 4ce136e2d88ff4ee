"""The command line. Each command imports the library only when it runs, so `--help` is quick."""

import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import kronmap as km
from kronmap.cli.command import GroupedCommand, configurable
from kronmap.cli.commands import (
    backtest,
    bench,
    build,
    check,
    export,
    fit,
    inspect,
    plan,
    queue,
    sample,
    show,
    solve,
)
from kronmap.errors import ConvergenceError, KronmapError, UnstableQueueError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    plan.plan,
    inspect.inspect,
    fit.fit,
    show.show,
    sample.sample,
    queue.queue,
    check.check,
    backtest.backtest,
    solve.solve,
    build.build,
    export.export,
    bench.bench,
):
    app.command(cls=GroupedCommand)(configurable(_command))

_LISTS = ("--servers", "--utilization", "--arrival-scale")


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Plan capacity from a log: fit a model, predict waiting times, and draw synthetic load."""
    if version:
        print(km.__version__)
        raise typer.Exit


def _spread_lists(arguments: Sequence[str]) -> list[str]:
    """Turn `--servers 1 2,4` into one option for each number."""
    out = list[str]()
    option = None
    for argument in arguments:
        name, _, attached = argument.partition("=")
        option, values = (name, attached) if name in _LISTS else (option, argument)
        if option and re.fullmatch(r"([\d.]+(e-?\d+)?,?)*", values):
            out += [part for value in values.split(",") if value for part in (option, value)] or [
                option
            ] * (argument is arguments[-1])
        else:
            out, option = (
                [*out, *[option] * bool(option and option not in out and name != option), argument],  # type: ignore[list-item]
                None,
            )
    return out


def _fail(message: object, status: int) -> None:
    print(f"kronmap: {message}", file=sys.stderr)
    raise SystemExit(status)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and other failures with 1, each with one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not fit the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    gc.set_threshold(50_000)  # Imports make many objects, and none of them is garbage.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            try:
                app(
                    _spread_lists(sys.argv[1:] if arguments is None else arguments),
                    prog_name="kronmap",
                )
            finally:
                sys.stdout.flush()
    except BrokenPipeError:  # The reader has all it wants; keep Python from flushing again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(1) from None
    except KronmapError as error:
        _fail(error, 1 if isinstance(error, ConvergenceError | UnstableQueueError) else 2)
    except OSError as error:
        _fail(f"{error.filename or 'The output'} cannot be written: {error.strerror or error}.", 1)
    except MemoryError:
        _fail("Out of memory.", 1)
    except KeyboardInterrupt:
        _fail("Interrupted.", 130)

"""What every command has: `--config`, and a help that lists its options in groups."""

import functools
import inspect
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

from kronmap.cli.options import Command
from kronmap.errors import InvalidModelError, did_you_mean


class GroupedCommand(TyperCommand):
    """A command whose help lists options under the headings in its callback's `groups`."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = getattr(self.callback, "groups", {})
        heading_of = {name: heading for heading, names in groups.items() for name in names}
        sections: dict[str, list[Any]] = {key: [] for key in ("Arguments", "Options", *groups)}
        for parameter in self.get_params(ctx):
            usual = "Options" if isinstance(parameter, TyperOption) else "Arguments"
            if record := parameter.get_help_record(ctx):
                sections[heading_of.get(parameter.name, usual)].append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def configurable(command: Command) -> Command:
    """Give a command the option `--config`."""

    @functools.wraps(command)
    def run(config: object, **options: Any) -> None:
        command(**options)

    text = "Take options from this TOML file. The command line overrules it."
    option = typer.Option(metavar="FILE", help=text, callback=_configure, is_eager=True)
    annotation = Annotated[str | None, option]
    config = inspect.Parameter(
        "config", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
    own = inspect.signature(command).parameters.values()
    vars(run)["__signature__"] = inspect.Signature([*own, config])
    run.__annotations__ = command.__annotations__ | {"config": annotation}
    return run


def _configure(ctx: typer.Context, path: str | None) -> None:
    """Make the options in a file the command's defaults."""
    if path is None:
        return
    from kronmap.io.settings import read_settings

    options = {
        flag.removeprefix("--"): option
        for option in ctx.command.params
        for flag in (*option.opts, *option.secondary_opts)
        if isinstance(option, TyperOption) and not option.is_eager
    }
    defaults: dict[Any, object] = {}
    for key, value in read_settings(path).items():
        flag = key.replace("_", "-")
        if flag not in options:
            hint = did_you_mean(flag, options)
            raise InvalidModelError(f"{path}: {ctx.info_name} has no option {key!r}.{hint}")
        option = options[flag]
        if option.is_flag != isinstance(value, bool):
            wanted = "true or false" if option.is_flag else "a value, not true or false"
            raise InvalidModelError(f"{path}: {key} takes {wanted}.")
        if option.is_flag:
            defaults[option.name] = value != (f"--{flag}" in option.secondary_opts)
        else:
            texts = _as_typed(value)
            defaults[option.name] = texts if option.multiple else ",".join(texts)
    ctx.default_map = defaults


def _as_typed(value: object) -> list[str]:
    """Return the items of a value as on the command line; those of a table as NAME=VALUE."""
    if isinstance(value, dict):
        return [f"{name}={','.join(_as_typed(item))}" for name, item in value.items()]
    return list(map(str, value)) if isinstance(value, list) else [str(value)]

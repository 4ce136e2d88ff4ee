"""`kronmap build`."""

import warnings
from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import finish_fit, progress_bar


def build(
    spec: Annotated[str, typer.Argument(help="A TOML file of marginals and correlations.")],
    output: options.Output = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
    limit: options.Limit = None,
) -> None:
    """Make a model from named distributions and target correlations."""
    options.require_writable(output, source=spec)
    with progress_bar() as progress, warnings.catch_warnings():
        warnings.simplefilter("ignore", km.KronmapWarning)  # The summary lists the misses.
        fit = km.build(spec, limits=options.limits(limit), progress=progress)
    finish_fit(fit, output, as_json, strict, {})

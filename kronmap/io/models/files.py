"""Model files: JSON with a format version. Loading one never runs code."""

import re
from typing import Any, cast

import msgspec

from kronmap.errors import InvalidModelError, KronmapError, TooLargeError, TraceError
from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits, nesting_depth
from kronmap.io.models.records import Model, describe
from kronmap.io.sources import Location, Source, open_source
from kronmap.models.description import model_in
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import Tenants
from kronmap.models.processes.process import MAP
from kronmap.queues.sources.workload import trace_or_model


class _File(msgspec.Struct):
    format: str
    version: int
    model: msgspec.Raw


FORMAT = "kronmap"

VERSION = 3
# Version 2 had a type for each set of optional keys. Within a composition, it wrote them as 1 too.
_TYPES_OF_VERSION_2 = {
    "ClockedMDMAP": "MDMAP",
    "FittedMDMAP": "MDMAP",
    "DependentComposition": "Composition",
}


def save(model: Any, path: Location) -> None:
    """Write a model of any class, or that of a `Fit`. The file is replaced atomically.

    Args:
        model: A distribution, a process, an MDMAP, tenants, a composition, or a `Fit`.
        path: The file; `.gz` compresses it.

    Raises:
        InvalidModelError: The object is no model.

    Examples:
        >>> km.save(km.PH.exponential(2), "service.json")
        >>> km.load("service.json").mean()
        0.5
    """
    file = {"format": FORMAT, "version": VERSION, "model": describe(model_in(model))}
    with replacing(path) as stream:
        stream.write(msgspec.json.encode(file) + b"\n")


def load(path: Location, *, limits: Limits | None = None) -> Any:
    """Read a model that `save` wrote, with every check that its constructor makes.

    Args:
        path: The file.
        limits: Raises the limits on its size.

    Returns:
        A model of the class that was saved.

    Raises:
        InvalidModelError: The file is damaged, or comes from a newer release.
        TooLargeError: The model is past a limit.

    Examples:
        >>> km.save(km.MAP.poisson(4), "arrivals.json")
        >>> km.load("arrivals.json").rate()
        4.0
    """
    return read_model(open_source(path, limits, InvalidModelError))


def read_model(source: Source) -> object:
    """Build the model in a file that has been read."""
    text = source.text()
    source.require("nesting", nesting_depth(text))
    try:
        file = msgspec.json.decode(text, type=_File)
    except ValueError as error:
        raise InvalidModelError(
            f"{source.name} is damaged, or is no model file: {error}."
        ) from None
    if file.format != FORMAT or not 1 <= file.version <= VERSION:
        raise InvalidModelError(
            f"{source.name} has format {file.format[:40]!r}, version {file.version}; this release "
            f"reads {FORMAT!r}, up to version {VERSION}. A newer file needs a newer kronmap."
        )
    try:
        stored = msgspec.json.decode(file.model)
        record: Any = msgspec.convert(_migrated(stored) if file.version < 3 else stored, Model)
        return record.build(source.limits)
    except TooLargeError as error:
        raise TooLargeError(f"{source.name}: {error}") from None
    except (KronmapError, ValueError, OverflowError) as error:
        raise InvalidModelError(f"{source.name} is damaged: {str(error).rstrip('.')}.") from None


def _migrated(stored: Any) -> Any:
    """Give a model of version 2, and the compositions within it, today's types."""
    if not isinstance(stored, dict):
        return stored
    migrated = stored | {
        "type": _TYPES_OF_VERSION_2.get(str(stored.get("type")), stored.get("type"))
    }
    if isinstance(stored.get("components"), list):
        migrated["components"] = list(map(_migrated, stored["components"]))
    return migrated


def model_or_source(path: Location, limits: Limits | None) -> MDMAP | Tenants | Source:
    """Read a file once: return its model of a workload, or else the source of a trace."""
    source = open_source(path, limits, TraceError)
    with source.mapped() as view:
        ends = view[:200] + view[-200:]
    if not re.search(rb'"format"\s*:\s*"kronmap"', ends):
        return source
    model = read_model(source)
    if isinstance(model, MDMAP | Tenants):
        return model
    if isinstance(model, MAP | PH):
        return cast(MDMAP, trace_or_model(model))
    raise InvalidModelError(
        f"{source.name} holds a {type(model).__name__}. This command takes an MDMAP, tenants or a"
        " MAP; use km.queue."
    )

"""Frames and folders as the arguments of public functions.

The layers below know only traces. So the package's front door reads any other log on its way in,
as `read_trace` would, with the columns that the call names.
"""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

from kronmap.errors import TraceError
from kronmap.traces.frames import computed, is_frame
from kronmap.traces.joining import are_several
from kronmap.traces.notes import warn_of_losses

_LOGS = ("data", "source", "trace")
_NAME_COLUMNS = ("work", "plus", "gap", "by", "needs", "patience", "resources")


def taking_logs(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return the function, such that it takes a frame wherever it takes a trace."""
    positional = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        def read(name: str, value: Any) -> Any:
            if name not in _LOGS:
                return value
            return _for_fit(value, options) if name == "data" else _as_trace(value, options)

        read_arguments = [*map(read, positional, arguments), *arguments[len(positional) :]]
        return function(*read_arguments, **{k: read(k, v) for k, v in options.items()})

    wrapped.__module__ = "kronmap"  # Where pickle finds it again.
    return wrapped


def _censored(options: Mapping[str, Any]) -> Mapping[Any, Any]:
    given = options.get("censored")
    return given if isinstance(given, Mapping) else {}


def _named_columns(options: Mapping[str, Any]) -> list[str]:
    given = [options.get(name) for name in _NAME_COLUMNS]
    given += [getattr(options.get("batching"), name, None) for name in ("prompt", "output")]
    given += [*_censored(options)]
    keys = [key for own in given for key in (own if isinstance(own, Mapping | list) else [own])]
    return [key for key in keys if isinstance(key, str)]


def _as_trace(log: Any, options: Mapping[str, Any], *, for_fit: bool = False) -> object:
    if not is_frame(log):
        return log
    from kronmap.io.logs.assembly import table_to_trace
    from kronmap.io.logs.choice import Choice
    from kronmap.io.logs.formats.frames import frame_table

    if not all(isinstance(flag, str) for flag in _censored(options).values()):
        raise TraceError("A frame's rows may be sorted, so censored must name its column of flags.")
    kinds = dict.fromkeys(_censored(options).values(), "category") | (options.get("kinds") or {})
    choice = Choice(kinds=kinds, needed=_named_columns(options), for_fit=for_fit)
    trace = table_to_trace(frame_table(log), choice)
    warn_of_losses(trace.notes)
    return trace


def _for_fit(log: Any, options: Mapping[str, Any]) -> object:
    """Return the trace of a fit's argument; of a Dask frame or a folder, in parts."""
    if are_several(log):
        return [_as_trace(computed(own), options, for_fit=True) for own in log]
    is_path = isinstance(log, str | os.PathLike)
    if is_path and not os.path.isdir(log):
        raise TraceError(
            "fit takes rows or a folder, not a file. Use"
            f" km.fit(km.read_trace({os.fspath(log)!r}))."
        )
    if is_path or (hasattr(type(log), "npartitions") and hasattr(log, "columns")):
        from kronmap.io.logs.partitions.partitions import Partitions

        return Partitions(log, kinds=options.get("kinds"), executor=options.get("executor"))
    return _as_trace(computed(log), options, for_fit=True)

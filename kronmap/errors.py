"""The errors and warnings that kronmap raises."""

import inspect
import os
import warnings
from collections.abc import Iterable


class KronmapError(Exception):
    """The base of every error that kronmap raises on purpose."""


class InvalidModelError(KronmapError, ValueError):
    """A matrix, a model file or an argument does not describe what it should."""


class TraceError(KronmapError, ValueError):
    """A trace cannot be read, or cannot be used as it is."""


class UnstableQueueError(KronmapError, ValueError):
    """Work arrives at least as fast as it is served.

    Attributes:
        utilization: The offered load on each server.
    """

    def __init__(self, message: str, utilization: float = float("nan")) -> None:
        super().__init__(message)
        self.utilization = utilization


class ConvergenceError(KronmapError):
    """An iterative method stopped short of its tolerance; the message says where."""


class TooLargeError(KronmapError):
    """The answer would need more memory than allowed; the message says how much."""


class KronmapWarning(UserWarning):
    """A result is usable, but less accurate than was asked for."""


def warn(message: str) -> None:
    """Give a `KronmapWarning` that points at the line which called into the package."""
    package = os.path.dirname(__file__) + os.sep
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, KronmapWarning, stacklevel=level)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return the sentence, after a space, that names the nearest known name; if one is near."""
    from difflib import get_close_matches  # Only an error needs it, so start-up does not.

    nearest = get_close_matches(name, list(known), 1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""

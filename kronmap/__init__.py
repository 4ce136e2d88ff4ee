"""Markovian workload and queueing models that are too large to write down.

The public names are loaded on first use, so that importing the package costs nothing.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import lazy_loader

__version__ = "0.1.0"

_import_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_TAKE_LOGS = {"backtest", "fit", "plan", "size_queue", "staff", "sweep_queue", "workload_queue"}


def __getattr__(name: str) -> object:
    found = _import_public(name)
    if name in _TAKE_LOGS:
        found = import_module("kronmap.io.logs.arguments").taking_logs(found)
    globals()[name] = found
    return found


class _Package(ModuleType):
    """Keeps the function `compose` from being hidden when the layer of that name is imported."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package

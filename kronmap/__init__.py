"""Markovian workload and queueing models that are too large to write down.

The public names are loaded on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "errors": (
        "ConvergenceError InvalidModelError KronmapError KronmapWarning TooLargeError TraceError"
        " UnstableQueueError"
    ),
    "io.limits": "Limits",
    "io.model_files": "load save",
    "io.trace_files": "read_trace write_trace",
    "linalg.operators": "Operator diag identity kron kronsum",
    "linalg.stationary": "SolverInfo stationary",
    "linalg.transient": "transient",
    "models.columns": "Branches",
    "models.couplings.regimes": "Regimes",
    "models.couplings.terms": "ProductForm TrainForm",
    "models.marked": "BatchMAP MarkedMAP",
    "models.mdmap": "MDMAP",
    "models.phase_type": "ME PH",
    "models.process": "MAP RAP",
    "models.superposition": "superpose",
    "traces.trace": "Trace",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

if TYPE_CHECKING:
    from kronmap.errors import ConvergenceError as ConvergenceError
    from kronmap.errors import InvalidModelError as InvalidModelError
    from kronmap.errors import KronmapError as KronmapError
    from kronmap.errors import KronmapWarning as KronmapWarning
    from kronmap.errors import TooLargeError as TooLargeError
    from kronmap.errors import TraceError as TraceError
    from kronmap.errors import UnstableQueueError as UnstableQueueError
    from kronmap.io.limits import Limits as Limits
    from kronmap.io.model_files import load as load
    from kronmap.io.model_files import save as save
    from kronmap.io.trace_files import read_trace as read_trace
    from kronmap.io.trace_files import write_trace as write_trace
    from kronmap.linalg.operators import Operator as Operator
    from kronmap.linalg.operators import diag as diag
    from kronmap.linalg.operators import identity as identity
    from kronmap.linalg.operators import kron as kron
    from kronmap.linalg.operators import kronsum as kronsum
    from kronmap.linalg.stationary import SolverInfo as SolverInfo
    from kronmap.linalg.stationary import stationary as stationary
    from kronmap.linalg.transient import transient as transient
    from kronmap.models.columns import Branches as Branches
    from kronmap.models.couplings.regimes import Regimes as Regimes
    from kronmap.models.couplings.terms import ProductForm as ProductForm
    from kronmap.models.couplings.terms import TrainForm as TrainForm
    from kronmap.models.marked import BatchMAP as BatchMAP
    from kronmap.models.marked import MarkedMAP as MarkedMAP
    from kronmap.models.mdmap import MDMAP as MDMAP
    from kronmap.models.phase_type import ME as ME
    from kronmap.models.phase_type import PH as PH
    from kronmap.models.process import MAP as MAP
    from kronmap.models.process import RAP as RAP
    from kronmap.models.superposition import superpose as superpose
    from kronmap.traces.trace import Trace as Trace
else:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kronmap' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"kronmap.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(_HOMES)

"""Markovian workload and queueing models that are too large to write down.

The public names are loaded on first use, so that importing the package costs nothing.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "compose.component": ["Component"],
    "compose.composition": ["Composition", "compose"],
    "compose.reduction": ["Reduction", "equivalent_components", "reduce", "replicate"],
    "errors": [
        "ConvergenceError",
        "InvalidModelError",
        "KronmapError",
        "KronmapWarning",
        "TooLargeError",
        "TraceError",
        "UnstableQueueError",
    ],
    "fitting.backtests": ["Backtest", "backtest"],
    "fitting.comparison": ["Comparison", "compare"],
    "fitting.couplings.compression": ["Compression", "compress"],
    "fitting.couplings.correlations": ["fit_correlations", "fit_targets"],
    "fitting.couplings.reach": ["correlation_range"],
    "fitting.couplings.targets": ["Target", "estimate_targets"],
    "fitting.result": ["Fit"],
    "fitting.traces.trace_fit": ["fit"],
    "fitting.univariate.ph_fit": ["distribution_distance", "fit_ph"],
    "io.limits": ["Limits"],
    "io.models.exchange": ["export", "import_model"],
    "io.models.files": ["load", "save"],
    "io.models.specification": ["build"],
    "io.prism.model": ["PrismModel", "read_prism"],
    "io.logs.files": ["read_trace", "write_trace"],
    "linalg.markov.solution": ["SolverInfo"],
    "linalg.markov.stationary": ["stationary"],
    "linalg.markov.transient": ["transient"],
    "linalg.operators.operator": ["Operator", "diag", "identity", "kron", "kronsum"],
    "linalg.trains.formats": ["CP", "TensorTrain", "TrainOperator"],
    "models.distributions.closure": ["convolve", "maximum", "minimum", "mixture"],
    "models.distributions.concentrated": ["concentrated"],
    "models.distributions.paths": ["expand"],
    "models.distributions.phase_type": ["ME", "PH"],
    "models.mdmap.columns": ["Branches"],
    "models.mdmap.couplings.regimes": ["Regimes"],
    "models.mdmap.couplings.terms": ["ProductForm", "TrainForm"],
    "models.mdmap.clock": ["Clock"],
    "models.mdmap.model": ["MDMAP"],
    "models.mdmap.pairs": [
        "correlated_exponential",
        "correlated_map",
        "correlated_pair",
        "correlated_sum",
        "expand_for",
    ],
    "models.merging": ["superpose"],
    "models.processes.marked": ["BatchMAP", "MarkedMAP"],
    "models.processes.process": ["MAP", "RAP"],
    "models.representations.approximation": ["approximate"],
    "models.representations.distances": ["acf_distance", "density_distance"],
    "models.representations.forms": [
        "CharacteristicForm",
        "JordanForm",
        "LaplaceForm",
        "MomentForm",
        "RealizationForm",
    ],
    "models.representations.moment_matching": ["match_moments"],
    "models.representations.similarity": ["canonical_form", "equivalent", "markovian", "minimal"],
    "models.representations.validity": ["find_negative_density"],
    "queues.classical": ["queue"],
    "queues.networks.closed": ["closed_network"],
    "queues.networks.departures": ["departures"],
    "queues.networks.open": ["network"],
    "queues.networks.result": ["NetworkResult"],
    "queues.result": ["QueueResult"],
    "queues.planning.sizing": ["Sizing", "size_queue"],
    "queues.planning.staffing": ["staff"],
    "queues.planning.sweeps": ["sweep_queue"],
    "queues.schedule": ["Schedule"],
    "queues.structured.fluid_queue": ["FluidQueue"],
    "queues.structured.qbd": ["QBD"],
    "queues.structured.skip_free": ["GM1", "MG1"],
    "queues.workload": ["workload_queue"],
    "report.page": ["write_report"],
    "report.plots": [
        "plot_acf",
        "plot_correlation",
        "plot_density",
        "plot_scatter",
        "plot_series",
        "plot_tail",
        "plot_variance",
    ],
    "report.bursts": ["plot_cycle", "plot_envelope"],
    "report.waits": ["plot_waits"],
    "traces.example": ["example_trace"],
    "io.logs.partitions.partitions": ["Partitions"],
    "traces.trace": ["Trace"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_TAKE_LOGS = {"backtest", "fit", "size_queue", "staff", "sweep_queue", "workload_queue"}

if TYPE_CHECKING:
    from kronmap.compose.component import Component as Component
    from kronmap.compose.composition import Composition as Composition
    from kronmap.compose.composition import compose as compose
    from kronmap.compose.reduction import Reduction as Reduction
    from kronmap.compose.reduction import equivalent_components as equivalent_components
    from kronmap.compose.reduction import reduce as reduce
    from kronmap.compose.reduction import replicate as replicate
    from kronmap.errors import ConvergenceError as ConvergenceError
    from kronmap.errors import InvalidModelError as InvalidModelError
    from kronmap.errors import KronmapError as KronmapError
    from kronmap.errors import KronmapWarning as KronmapWarning
    from kronmap.errors import TooLargeError as TooLargeError
    from kronmap.errors import TraceError as TraceError
    from kronmap.errors import UnstableQueueError as UnstableQueueError
    from kronmap.fitting.backtests import Backtest as Backtest
    from kronmap.fitting.backtests import backtest as backtest
    from kronmap.fitting.comparison import Comparison as Comparison
    from kronmap.fitting.comparison import compare as compare
    from kronmap.fitting.couplings.compression import Compression as Compression
    from kronmap.fitting.couplings.compression import compress as compress
    from kronmap.fitting.couplings.correlations import fit_correlations as fit_correlations
    from kronmap.fitting.couplings.correlations import fit_targets as fit_targets
    from kronmap.fitting.couplings.reach import correlation_range as correlation_range
    from kronmap.fitting.couplings.targets import Target as Target
    from kronmap.fitting.couplings.targets import estimate_targets as estimate_targets
    from kronmap.fitting.result import Fit as Fit
    from kronmap.fitting.traces.trace_fit import fit as fit
    from kronmap.fitting.univariate.ph_fit import distribution_distance as distribution_distance
    from kronmap.fitting.univariate.ph_fit import fit_ph as fit_ph
    from kronmap.io.limits import Limits as Limits
    from kronmap.io.logs.files import read_trace as read_trace
    from kronmap.io.logs.files import write_trace as write_trace
    from kronmap.io.logs.partitions.partitions import Partitions as Partitions
    from kronmap.io.models.exchange import export as export
    from kronmap.io.models.exchange import import_model as import_model
    from kronmap.io.models.files import load as load
    from kronmap.io.models.files import save as save
    from kronmap.io.models.specification import build as build
    from kronmap.io.prism.model import PrismModel as PrismModel
    from kronmap.io.prism.model import read_prism as read_prism
    from kronmap.linalg.markov.solution import SolverInfo as SolverInfo
    from kronmap.linalg.markov.stationary import stationary as stationary
    from kronmap.linalg.markov.transient import transient as transient
    from kronmap.linalg.operators.operator import Operator as Operator
    from kronmap.linalg.operators.operator import diag as diag
    from kronmap.linalg.operators.operator import identity as identity
    from kronmap.linalg.operators.operator import kron as kron
    from kronmap.linalg.operators.operator import kronsum as kronsum
    from kronmap.linalg.trains.formats import CP as CP
    from kronmap.linalg.trains.formats import TensorTrain as TensorTrain
    from kronmap.linalg.trains.formats import TrainOperator as TrainOperator
    from kronmap.models.distributions.closure import convolve as convolve
    from kronmap.models.distributions.closure import maximum as maximum
    from kronmap.models.distributions.closure import minimum as minimum
    from kronmap.models.distributions.closure import mixture as mixture
    from kronmap.models.distributions.concentrated import concentrated as concentrated
    from kronmap.models.distributions.paths import expand as expand
    from kronmap.models.distributions.phase_type import ME as ME
    from kronmap.models.distributions.phase_type import PH as PH
    from kronmap.models.mdmap.clock import Clock as Clock
    from kronmap.models.mdmap.columns import Branches as Branches
    from kronmap.models.mdmap.couplings.regimes import Regimes as Regimes
    from kronmap.models.mdmap.couplings.terms import ProductForm as ProductForm
    from kronmap.models.mdmap.couplings.terms import TrainForm as TrainForm
    from kronmap.models.mdmap.model import MDMAP as MDMAP
    from kronmap.models.mdmap.pairs import correlated_exponential as correlated_exponential
    from kronmap.models.mdmap.pairs import correlated_map as correlated_map
    from kronmap.models.mdmap.pairs import correlated_pair as correlated_pair
    from kronmap.models.mdmap.pairs import correlated_sum as correlated_sum
    from kronmap.models.mdmap.pairs import expand_for as expand_for
    from kronmap.models.merging import superpose as superpose
    from kronmap.models.processes.marked import BatchMAP as BatchMAP
    from kronmap.models.processes.marked import MarkedMAP as MarkedMAP
    from kronmap.models.processes.process import MAP as MAP
    from kronmap.models.processes.process import RAP as RAP
    from kronmap.models.representations.approximation import approximate as approximate
    from kronmap.models.representations.distances import acf_distance as acf_distance
    from kronmap.models.representations.distances import density_distance as density_distance
    from kronmap.models.representations.forms import CharacteristicForm as CharacteristicForm
    from kronmap.models.representations.forms import JordanForm as JordanForm
    from kronmap.models.representations.forms import LaplaceForm as LaplaceForm
    from kronmap.models.representations.forms import MomentForm as MomentForm
    from kronmap.models.representations.forms import RealizationForm as RealizationForm
    from kronmap.models.representations.moment_matching import match_moments as match_moments
    from kronmap.models.representations.similarity import canonical_form as canonical_form
    from kronmap.models.representations.similarity import equivalent as equivalent
    from kronmap.models.representations.similarity import markovian as markovian
    from kronmap.models.representations.similarity import minimal as minimal
    from kronmap.models.representations.validity import (
        find_negative_density as find_negative_density,
    )
    from kronmap.queues.classical import queue as queue
    from kronmap.queues.networks.closed import closed_network as closed_network
    from kronmap.queues.networks.departures import departures as departures
    from kronmap.queues.networks.open import network as network
    from kronmap.queues.networks.result import NetworkResult as NetworkResult
    from kronmap.queues.planning.sizing import Sizing as Sizing
    from kronmap.queues.planning.sizing import size_queue as size_queue
    from kronmap.queues.planning.staffing import staff as staff
    from kronmap.queues.planning.sweeps import sweep_queue as sweep_queue
    from kronmap.queues.result import QueueResult as QueueResult
    from kronmap.queues.schedule import Schedule as Schedule
    from kronmap.queues.structured.fluid_queue import FluidQueue as FluidQueue
    from kronmap.queues.structured.qbd import QBD as QBD
    from kronmap.queues.structured.skip_free import GM1 as GM1
    from kronmap.queues.structured.skip_free import MG1 as MG1
    from kronmap.queues.workload import workload_queue as workload_queue
    from kronmap.report.bursts import plot_cycle as plot_cycle
    from kronmap.report.bursts import plot_envelope as plot_envelope
    from kronmap.report.page import write_report as write_report
    from kronmap.report.plots import plot_acf as plot_acf
    from kronmap.report.plots import plot_correlation as plot_correlation
    from kronmap.report.plots import plot_density as plot_density
    from kronmap.report.plots import plot_scatter as plot_scatter
    from kronmap.report.plots import plot_series as plot_series
    from kronmap.report.plots import plot_tail as plot_tail
    from kronmap.report.plots import plot_variance as plot_variance
    from kronmap.report.waits import plot_waits as plot_waits
    from kronmap.traces.example import example_trace as example_trace
    from kronmap.traces.trace import Trace as Trace
else:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'kronmap' has no attribute {name!r}")
    found = getattr(import_module(f"kronmap.{_HOMES[name]}"), name)
    if name in _TAKE_LOGS:
        found = import_module("kronmap.io.logs.arguments").taking_logs(found)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted(_HOMES)


class _Package(ModuleType):
    """Keeps the function `compose` from being hidden when the layer of that name is imported."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package

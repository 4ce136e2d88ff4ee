"""The records of a model file, version 1. Each knows the object that it stands for."""

from typing import Any, Self, TypeAlias

import msgspec
import numpy as np
import scipy.sparse as sp

from kronmap.compose import component, composition
from kronmap.errors import InvalidModelError
from kronmap.io.limits import Limits, require_within
from kronmap.linalg.arrays import is_sparse
from kronmap.models.distributions import mixtures, phase_type
from kronmap.models.mdmap import columns
from kronmap.models.mdmap import model as mdmap
from kronmap.models.mdmap.couplings import explicit, regimes, terms
from kronmap.models.processes import marked, process, superposition

Vector: TypeAlias = list[float]
Dense: TypeAlias = list[list[float]]


class Record(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    """A JSON object whose key `type` is the name of its class here."""

    @classmethod
    def of(cls, model: Any) -> Self:
        """Describe an object. By default each field is the attribute of the same name."""
        return cls(*(plain(getattr(model, name)) for name in cls.__struct_fields__))

    def build(self, limits: Limits) -> Any:
        """Make the object, with all the checks of its constructor."""
        return CLASSES[type(self)](**self.fields(limits))

    def fields(self, limits: Limits) -> dict[str, Any]:
        """Return the fields, with the records among them built."""
        return {name: _built(getattr(self, name), limits) for name in self.__struct_fields__}


def plain(value: Any) -> Any:
    """Turn a model or a part of one into records, lists and numbers."""
    for kind in type(value).__mro__:
        if kind in RECORDS:
            return RECORDS[kind].of(value)
    if hasattr(value, "to_sparse") or is_sparse(value):
        return Sparse.of(value.to_sparse() if hasattr(value, "to_sparse") else value)
    if hasattr(value, "items"):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _built(value: Any, limits: Limits) -> Any:
    if isinstance(value, dict):
        return {key: _built(item, limits) for key, item in value.items()}
    if isinstance(value, list):
        if value and isinstance(value[0], list):
            require_within(limits, "order", len(value), "A matrix")
        return (
            [_built(v, limits) for v in value]
            if value and isinstance(value[0], Record | list)
            else value
        )
    return value.build(limits) if isinstance(value, Record) else value


class Sparse(Record):
    """A matrix, as its non-zero entries."""

    shape: tuple[int, int]
    rows: list[int]
    columns: list[int]
    values: Vector

    @classmethod
    def of(cls, model: Any) -> Self:
        M = sp.coo_array(model)
        return cls(
            (int(M.shape[0]), int(M.shape[1])), M.row.tolist(), M.col.tolist(), M.data.tolist()
        )

    def build(self, limits: Limits) -> Any:
        require_within(limits, "order", max(self.shape), "A matrix")
        places = np.array(self.rows, np.int64), np.array(self.columns, np.int64)
        return sp.csr_array((np.array(self.values), places), shape=self.shape)


Matrix: TypeAlias = Dense | Sparse


class _WithOrders(Record):
    """JSON has no infinity, so the order of a constant is null."""

    def fields(self, limits: Limits) -> dict[str, Any]:
        fields = super().fields(limits)
        return fields | {"orders": [np.inf if n is None else n for n in fields["orders"]]}


class PH(Record):
    """A phase-type distribution."""

    alpha: Vector
    A: Matrix


class ME(PH):
    """A matrix-exponential distribution."""


class BranchMixture(_WithOrders):
    """A mixture of Erlang distributions and constants."""

    weights: Vector
    means: Vector
    orders: list[float | None]


class HyperErlang(BranchMixture):
    """A mixture that is a PH."""


class MAP(Record):
    """A Markovian arrival process."""

    D0: Matrix
    D1: Matrix


class RAP(MAP):
    """A rational arrival process."""


class Superposition(Record):
    """Independent sources."""

    processes: list[MAP | RAP]

    def build(self, limits: Limits) -> Any:
        return superposition.superpose(*self.fields(limits)["processes"])


class MarkedMAP(Record):
    """A MAP with classes."""

    D0: Matrix
    marks: dict[str, Matrix]


class BatchMAP(Record):
    """The moves into (phases, instant states), out of the former and out of the latter."""

    D0: Matrix
    first: Sparse
    onward: Sparse

    @classmethod
    def of(cls, model: Any) -> Self:
        return cls(*plain([model.D0, model._first, model._onward]))

    def build(self, limits: Limits) -> Any:
        return marked.BatchMAP._from_states(**self.fields(limits))


class Subgenerator(Record):
    """A column of phases."""

    A: Dense


class Branches(_WithOrders):
    """A column of branches."""

    means: Vector
    orders: list[float | None]
    kind: str
    labels: list[str] | None
    resolution: float | None
    whole: bool


class Explicit(Record):
    """A coupling on its ports."""

    ports: Sparse
    states: list[int]
    entries: list[list[int]]
    exits: list[list[int]]
    memory: int


class ProductForm(Record):
    """A coupling in CP form."""

    weights: Vector
    factors: list[list[Dense]]


class TrainForm(Record):
    """A coupling in tensor-train form."""

    links: list[Dense]
    factors: list[list[Dense]]
    order: list[int]


class Regimes(Record):
    """A regime chain."""

    transitions: Dense
    mixes: list[Dense]


class MDMAP(Record):
    """Columns and their coupling."""

    names: list[str]
    columns: list[Subgenerator | Branches]
    coupling: Explicit | ProductForm | TrainForm | Regimes


class Component(Record):
    """A part of a composed model."""

    initial: Vector
    events: dict[str, Matrix]
    local: Matrix


class Composition(Record):
    """Components, or compositions, with their shared and hidden events."""

    components: "list[Component | Composition]"
    sync: list[str]
    rates: dict[str, float]
    hidden: list[str]

    @classmethod
    def of(cls, model: Any) -> Self:
        return cls(*plain([model.components, model.sync, model._given_rates, model.hidden]))


Model: TypeAlias = (
    Component
    | Composition
    | PH
    | ME
    | BranchMixture
    | HyperErlang
    | MAP
    | RAP
    | Superposition
    | MarkedMAP
    | BatchMAP
    | MDMAP
)
CLASSES: dict[type[Record], Any] = {
    PH: phase_type.PH,
    ME: phase_type.ME,
    BranchMixture: mixtures.BranchMixture,
    HyperErlang: phase_type.HyperErlang,
    MAP: process.MAP,
    RAP: process.RAP,
    Superposition: superposition.RationalSuperposition,
    MarkedMAP: marked.MarkedMAP,
    BatchMAP: marked.BatchMAP,
    Subgenerator: columns.Subgenerator,
    Branches: columns.Branches,
    Explicit: explicit.Explicit,
    ProductForm: terms.ProductForm,
    TrainForm: terms.TrainForm,
    Regimes: regimes.Regimes,
    MDMAP: mdmap.MDMAP,
    Component: component.Component,
    Composition: composition.Composition,
}
RECORDS = {kind: record for record, kind in CLASSES.items()}


def describe(model: Any) -> Record:
    """Return the record of a whole model."""
    record = plain(model) if isinstance(model, tuple(RECORDS)) else None
    if not isinstance(record, Model):
        raise InvalidModelError(f"A {type(model).__name__} is not a model that can be saved.")
    return record

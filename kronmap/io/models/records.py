"""The records of a model file. Each knows the object that it stands for."""

import math
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import msgspec
import numpy as np
import scipy.sparse as sp

from kronmap.compose import component, composition
from kronmap.compose.wiring import paced
from kronmap.errors import InvalidModelError
from kronmap.io.limits import Limits, require_within
from kronmap.linalg.arrays import HasSparseForm, formed, is_sparse, real_array
from kronmap.models.distributions import mixtures, phase_type
from kronmap.models.distributions.discrete import DPH, MG
from kronmap.models.mdmap import clock, columns, levels, tenants
from kronmap.models.mdmap import model as mdmap
from kronmap.models.mdmap.couplings import explicit, regimes, terms
from kronmap.models.mdmap.couplings.regime_form import distinct_rows
from kronmap.models.processes import marked, process, superposition
from kronmap.models.processes.discrete import DMAP, DRAP

Vector: TypeAlias = list[float]
Dense: TypeAlias = list[list[float]]


def _tag(name: str) -> str:
    return name.removesuffix("Record")


class Record(msgspec.Struct, tag=_tag, forbid_unknown_fields=True):
    """A JSON object whose key `type` is the name of its class here, less "Record"."""

    @classmethod
    def of(cls, model: Any) -> Self:
        """Describe an object. By default each field is the attribute of the same name."""
        return cls.from_parts(*(getattr(model, name) for name in cls.__struct_fields__))

    def build(self, limits: Limits) -> object:
        """Make the object, with all the checks of its constructor."""
        return CLASSES[type(self)](**self.fields(limits))

    def fields(self, limits: Limits) -> dict[str, Any]:
        """Return the fields, with the records among them built."""
        return {name: _built(getattr(self, name), limits) for name in self.__struct_fields__}

    @classmethod
    def from_parts(cls, *parts: object) -> Self:
        """Describe an object by the value of each field."""
        return cls(*map(plain, parts))


def plain(value: Any) -> object:
    """Turn a model or a part of one into records, lists and numbers."""
    for kind in type(value).__mro__:
        if kind in RECORDS:
            return RECORDS[kind].of(value)
    if isinstance(value, HasSparseForm) or is_sparse(value):
        return SparseRecord.of(formed(value))
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value


def _built(value: Any, limits: Limits) -> object:
    if isinstance(value, dict):
        return {key: _built(item, limits) for key, item in value.items()}
    if isinstance(value, list):
        if value and isinstance(value[0], list):
            require_within(limits, "order", len(value), "A matrix")
        if value and isinstance(value[0], Record | list):
            return [_built(v, limits) for v in value]
        return value
    if isinstance(value, Record):
        return value.build(limits)
    return value


class SparseRecord(Record):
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

    def build(self, limits: Limits) -> object:
        require_within(limits, "order", max(self.shape), "A matrix")
        places = np.array(self.rows, np.int64), np.array(self.columns, np.int64)
        return sp.csr_array((np.array(self.values), places), shape=self.shape)


StoredMatrix: TypeAlias = Dense | SparseRecord


class _WithOrders(Record):
    """A record with Erlang orders. JSON has no infinity, so that of a constant is null."""

    def fields(self, limits: Limits) -> dict[str, Any]:
        fields = super().fields(limits)
        return fields | {"orders": [np.inf if n is None else n for n in fields["orders"]]}


class PHRecord(Record):
    """A phase-type distribution."""

    alpha: Vector
    A: StoredMatrix


class MERecord(PHRecord):
    """A matrix-exponential distribution."""


class DPHRecord(PHRecord):
    """A phase-type distribution in discrete time."""


class MGRecord(PHRecord):
    """A matrix-geometric distribution."""


class BranchMixtureRecord(_WithOrders):
    """A mixture of Erlang distributions and constants."""

    weights: Vector
    means: Vector
    orders: list[float | None]


class HyperErlangRecord(BranchMixtureRecord):
    """A mixture that is a PH."""


class MAPRecord(Record):
    """A Markovian arrival process."""

    D0: StoredMatrix
    D1: StoredMatrix


class RAPRecord(MAPRecord):
    """A rational arrival process."""


class DMAPRecord(MAPRecord):
    """A Markovian arrival process in discrete time."""


class DRAPRecord(MAPRecord):
    """A rational arrival process in discrete time."""


class SuperpositionRecord(Record):
    """Independent sources."""

    processes: list[MAPRecord | RAPRecord]

    def build(self, limits: Limits) -> object:
        return superposition.merged_processes(*self.fields(limits)["processes"])


class MarkedMAPRecord(Record):
    """A MAP with classes."""

    D0: StoredMatrix
    marks: dict[str, StoredMatrix]


class MarkedRAPRecord(MarkedMAPRecord):
    """A RAP with classes."""


class BatchMAPRecord(Record):
    """The moves into (phases, instant states), out of the former and out of the latter."""

    D0: StoredMatrix
    first: SparseRecord
    onward: SparseRecord

    @classmethod
    def of(cls, model: Any) -> Self:
        return cls.from_parts(model.D0, *marked.batch_moves(model))

    def build(self, limits: Limits) -> object:
        return marked.from_batch_moves(**self.fields(limits))


class SubgeneratorRecord(Record):
    """A column of phases."""

    A: Dense


class BranchesRecord(_WithOrders):
    """A column of branches."""

    means: Vector
    orders: list[float | None]
    kind: str
    labels: list[str] | None
    resolution: float | None
    whole: bool
    shift: float = 0.0


class ExplicitRecord(Record):
    """A coupling on its ports."""

    ports: SparseRecord
    states: list[int]
    entries: list[list[int]]
    exits: list[list[int]]
    memory: int


class ProductFormRecord(Record):
    """A coupling in CP form."""

    weights: Vector
    factors: list[list[Dense]]


class TrainFormRecord(Record):
    """A coupling in tensor-train form."""

    links: list[Dense]
    factors: list[list[Dense]]
    order: list[int]


class RegimesRecord(Record):
    """A regime chain."""

    transitions: Dense
    mixes: list[Dense]


class RegimeGridRecord(Record):
    """A regime chain in factors. Each column has its different `mixes`, and that of each regime."""

    levels: Dense
    points: Dense
    mixes: list[Dense]
    chosen: list[list[int]]

    @classmethod
    def of(cls, model: Any) -> Self:
        mixes, chosen = zip(*map(distinct_rows, model.mixes), strict=True)
        return cls.from_parts(model.levels, model.points, mixes, chosen)

    def build(self, limits: Limits) -> object:
        tables = [real_array(own, "mixes", 2) for own in self.mixes]
        pairs = list(zip(tables, self.chosen, strict=True))
        if not all(min(own) >= 0 and max(own) < len(table) for table, own in pairs):
            raise InvalidModelError("A regime has a mix that is not listed.")
        entries = sum(len(own) * table.shape[1] for table, own in pairs)
        require_within(limits, "dense_entries", entries, "The mixes of the regimes")
        return regimes.RegimeGrid(self.levels, self.points, [table[own] for table, own in pairs])


class LevelRecord(Record):
    """How one day differs from the next."""

    deviation: float
    memory: float
    days: Vector
    first_day: int
    latest: float
    trend: float
    doubt: Vector


class ClockRecord(Record):
    """A cycle's profiles."""

    period: float
    rates: Vector
    scales: dict[str, Vector]
    mixes: dict[str, Dense]
    origin: float
    unit: float
    utc_offset: float
    zone: str | None = None
    bands: list[list[int]] | None = None
    levels: dict[str, LevelRecord] = msgspec.field(default_factory=dict)


class MDMAPRecord(Record):
    """Columns and their coupling, and what is known of the trace that they stand for."""

    names: list[str]
    columns: list[SubgeneratorRecord | BranchesRecord]
    coupling: (
        ExplicitRecord | ProductFormRecord | TrainFormRecord | RegimesRecord | RegimeGridRecord
    )
    clock: ClockRecord | None = None
    fitted_rows: int | None = None
    units: dict[str, str] = msgspec.field(default_factory=dict)
    resolution: float = 0.0
    ranges: dict[str, Vector] = msgspec.field(default_factory=dict)


class TenantsRecord(Record):
    """Independent MDMAPs that share a queue, and the label of each."""

    models: list[MDMAPRecord]
    sources: list[str]


class ComponentRecord(Record):
    """A part of a composed model."""

    initial: Vector
    events: dict[str, StoredMatrix]
    local: StoredMatrix


class FactorRecord(Record):
    """What an event's rate is multiplied by. `values` is flat, with the last component fastest."""

    event: str
    components: list[int]
    shape: list[int]
    values: Vector


class CompositionRecord(Record):
    """Components, or compositions, with their shared and hidden events."""

    components: "list[ComponentRecord | CompositionRecord]"
    sync: list[str]
    rates: dict[str, float]
    hidden: list[str]
    depends: list[FactorRecord] = msgspec.field(default_factory=list)
    names: list[str] = msgspec.field(default_factory=list)
    immediate: dict[str, float] = msgspec.field(default_factory=dict)
    clocks: dict[str, ClockRecord] = msgspec.field(default_factory=dict)

    @classmethod
    def of(cls, model: Any) -> Self:
        factors = [
            FactorRecord.from_parts(event, components, values.shape, values.ravel())
            for event, own in model.depends.items()
            for components, values in own.items()
        ]
        paces = {name: paced(own, name) for name, own in composition.given_rates(model).items()}
        rates = {name: rate for name, (rate, _) in paces.items()}
        clocks = {name: own for name, (_, own) in paces.items() if own is not None}
        for name in (name for name, own in clocks.items() if callable(own)):
            raise InvalidModelError(
                f"The rate of {name!r} is a function, and a file holds no code. Use a Clock."
            )
        wired = model.sync, rates, model.hidden, factors, model.names, model.immediate, clocks
        return cls.from_parts(model.components, *wired)

    def build(self, limits: Limits) -> object:
        depends: dict[str, dict[tuple[int, ...], Any]] = {}
        for factor in self.depends:
            if min(factor.shape, default=0) < 1 or math.prod(factor.shape) != len(factor.values):
                raise InvalidModelError(f"The factors of {factor.event!r} do not fill their shape.")
            table = np.reshape(factor.values, factor.shape)
            depends.setdefault(factor.event, {})[tuple(factor.components)] = table
        parts: Any = _built(self.components, limits)
        if self.names and not len(set(self.names)) == len(self.names) == len(parts):
            raise InvalidModelError("The components need one name each.")
        named = dict(zip(self.names, parts, strict=False)) or parts
        rates = self.rates | {
            name: (self.rates.get(name, 1.0), own.build(limits))
            for name, own in self.clocks.items()
        }
        return composition.Composition(
            named, self.sync, rates, self.hidden, depends=depends, immediate=self.immediate
        )


Model: TypeAlias = (
    ComponentRecord
    | CompositionRecord
    | PHRecord
    | MERecord
    | BranchMixtureRecord
    | HyperErlangRecord
    | MAPRecord
    | RAPRecord
    | SuperpositionRecord
    | MarkedMAPRecord
    | BatchMAPRecord
    | MarkedRAPRecord
    | DPHRecord
    | MGRecord
    | DMAPRecord
    | DRAPRecord
    | MDMAPRecord
    | TenantsRecord
)
CLASSES: dict[type[Record], Any] = {
    PHRecord: phase_type.PH,
    MERecord: phase_type.ME,
    BranchMixtureRecord: mixtures.BranchMixture,
    HyperErlangRecord: phase_type.HyperErlang,
    MAPRecord: process.MAP,
    RAPRecord: process.RAP,
    SuperpositionRecord: superposition.RationalSuperposition,
    MarkedMAPRecord: marked.MarkedMAP,
    MarkedRAPRecord: marked.MarkedRAP,
    DPHRecord: DPH,
    MGRecord: MG,
    DMAPRecord: DMAP,
    DRAPRecord: DRAP,
    BatchMAPRecord: marked.BatchMAP,
    SubgeneratorRecord: columns.Subgenerator,
    BranchesRecord: columns.Branches,
    ExplicitRecord: explicit.Explicit,
    ProductFormRecord: terms.ProductForm,
    TrainFormRecord: terms.TrainForm,
    RegimesRecord: regimes.Regimes,
    RegimeGridRecord: regimes.RegimeGrid,
    LevelRecord: levels.Level,
    ClockRecord: clock.Clock,
    MDMAPRecord: mdmap.MDMAP,
    TenantsRecord: tenants.Tenants,
    ComponentRecord: component.Component,
    CompositionRecord: composition.Composition,
}
RECORDS = {kind: record for record, kind in CLASSES.items()}


def describe(model: Any) -> Record:
    """Return the record of a whole model."""
    record = None
    if isinstance(model, tuple(RECORDS)):
        record = plain(model)
    if not isinstance(record, Model):
        raise InvalidModelError(f"A {type(model).__name__} is not a model that can be saved.")
    return record

"""The smallest equivalent component: by lumping, by linear algebra, or by counting copies."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component, row_sums
from kronmap.compose.composition import Composition, compose
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense, frozen, whole_number
from kronmap.linalg.equations.subspaces import RANK_TOLERANCE, invariant_span, same_words, to_ones
from kronmap.linalg.memory import require_dense

METHODS = ("minimal", "ordinary", "weak")
_LINEAR_STATES = 3000  # After lumping; the search for invariant subspaces is dense.


@dataclass(frozen=True)
class Reduction:
    """The result of `reduce`.

    Attributes:
        component: The equivalent component. It need not be Markovian.
        V: Takes a distribution of the original, as a row, to that of the result.
        rates: The rates of the events, to pass on to `compose`.
    """

    component: Component
    V: Any
    rates: dict[str, float]


class _System:
    """What must be kept: the moves between events, the events, and the shared events' row sums."""

    def __init__(
        self,
        model: Component | Composition,
        sync: Collection[str],
        rates: Mapping[str, float] | None,
    ) -> None:
        nested = compose([model], sync, rates)
        part = model if isinstance(model, Component) else model.to_component()
        self.rates, self.sync, self.initial = nested.rates, nested.sync, part.initial
        self.events = {name: sp.csr_array(part.events[name]) for name in sorted(part.events)}
        self.shared = [row_sums(self.events[name]) for name in self.sync]
        self.silent = sp.csr_array(part.local) - sp.diags_array(
            row_sums(part.local) + self._alone(self.events)
        )

    def _alone(self, events: Mapping[str, Any]) -> Any:
        return sum(
            self.rates[name] * row_sums(E) for name, E in events.items() if name not in self.sync
        )

    @property
    def matrices(self) -> list[Any]:
        return [self.silent, *self.events.values()]

    def transform(self, V: Any, W: Any) -> None:
        self.initial, self.silent = self.initial @ V, W @ self.silent @ V
        self.events = {name: W @ E @ V for name, E in self.events.items()}
        self.shared = [row_sums(self.events[name]) for name in self.sync]


def _refine(labels: Array, values: Array) -> Array:
    """Split each block where its values differ by more than rounding."""
    order = np.lexsort((values, labels))
    apart = np.diff(values[order]) > 1e-11 * np.maximum(
        np.abs(values[order][1:]), 1e-3 * np.abs(values).max()
    )
    out = np.empty_like(labels)
    out[order] = np.append(0, np.cumsum(apart | (np.diff(labels[order]) > 0)))
    return out


def _classes(n: int, signatures: Sequence[Array]) -> Array:
    labels = np.zeros(n, np.int64)
    for values in signatures:
        labels = _refine(labels, values)
    return labels


def _lumping(system: _System, weak: bool) -> tuple[Any, Any]:
    """Refine a partition until each block's rows agree; if `weak`, its columns and its start."""
    n, rng = len(system.initial), np.random.default_rng(0)
    matrices = [M.T if weak else M for M in system.matrices]
    labels, count = (
        _classes(
            n,
            [*system.shared, *([system.initial, *map(row_sums, system.matrices)] if weak else [])],
        ),
        0,
    )
    while count < (count := labels.max() + 1):
        for M in matrices * 2:  # Random values for the blocks stand for all the sums into them.
            labels = _refine(labels, M @ rng.uniform(1, 2, n)[labels])
    V = sp.csr_array((np.ones(n), (np.arange(n), labels)))
    return V, sp.diags_array(1 / np.bincount(labels)) @ V.T


def _by_class(basis: Array, labels: Array) -> tuple[Array, Array] | None:
    """Return (V, W) on the span, each column inside one class, so that row sums stay diagonal."""
    columns, rows = [], []
    for label in range(labels.max() + 1):
        U, values, _ = np.linalg.svd(basis * (labels == label)[:, None], full_matrices=False)
        U = U[:, values > 0.5]
        if U.size and np.linalg.norm(U.sum(axis=0)) < 1e-6:
            return None
        if U.size:
            B, undo = to_ones(U.sum(axis=0))
            columns.append(U @ B)
            rows.append(undo @ U.T)
    return np.hstack(columns), np.vstack(rows)


def reduce(
    model: Component | Composition,
    *,
    sync: Collection[str] = (),
    rates: Mapping[str, float] | None = None,
    method: str = "minimal",
    tol: float = RANK_TOLERANCE,
) -> Reduction:
    """Return the smallest component that can replace `model`; a composition is written out first.

    Args:
        model: A component or a composition.
        sync: The events on which it will later be composed. With none, the result is equivalent
            to an observer; with some, it is so in every composition on them.
        rates: Those of the other events, which the result depends on.
        method: `"minimal"`, or `"ordinary"` or `"weak"` lumping, which keep it Markovian.
        tol: A direction smaller than this, relative to the rates, counts as none.
    """
    if method not in METHODS:
        raise InvalidModelError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    system = _System(model, sync, rates)
    total, W = _lumping(system, method == "weak")
    system.transform(total, W)
    for reaching in (False, True) if method == "minimal" else ():
        n = len(system.initial)
        require_dense([n], "The lumped component", _LINEAR_STATES)
        labels = _classes(n, system.shared)
        matrices = [dense(M) for M in system.matrices] + [np.diag(1.0 + labels)] * bool(
            labels.max()
        )
        start = system.initial if reaching else np.ones(n)
        starts = start[:, None] * (labels[:, None] == np.arange(labels.max() + 1))
        basis = invariant_span(starts, [M.T if reaching else M for M in matrices], tol)
        if basis.shape[1] < n and (found := _by_class(basis, labels)):
            system.transform(*found)
            total = total @ found[0]
    return Reduction(
        Component(system.initial / system.initial.sum(), system.events, system.silent),
        total,
        system.rates,
    )


def equivalent_components(
    a: Any,
    b: Any,
    *,
    sync: Collection[str] = (),
    rates: Mapping[str, float] | None = None,
    tol: float = 1e-8,
) -> bool:
    """Tell whether two components give every sequence of events the same density.

    With `sync`, tell whether each can replace the other in any composition on those events.
    """
    systems = [_System(model, sync, rates) for model in (a, b)]
    if list(systems[0].events) != list(systems[1].events):
        return False
    sides = []
    for system in systems:
        system.transform(*_lumping(system, False))
        require_dense([len(system.initial)], "The lumped component", _LINEAR_STATES)
        events = (
            dense(E) * (1 if name in system.sync else system.rates[name])
            for name, E in system.events.items()
        )
        sides.append(
            (system.initial, [dense(system.silent), *events, *map(np.diag, system.shared)])
        )
    return same_words(sides[0], sides[1], tol)


class Copies(Component):
    """What `replicate` returns.

    Attributes:
        counts: For each state, how many of the copies are in each of their own states.
    """

    counts: Array


def replicate(component: Component, copies: int, *, sync: Collection[str] = ()) -> Copies:
    """Return identical components as one, which only counts how many are in each state.

    Events in `sync` fire in all copies together. `counts` of the result names its states.
    """
    n, sync = component.order, compose([component], sync).sync
    parts = {None: component.local, **component.events}  # type: ignore[misc]
    counts, start, total = np.eye(n, dtype=np.int64), component.initial, dict(parts)
    for _ in range(whole_number(copies, "copies", 1) - 1):
        require_dense([len(counts), n, n], "The counts of these copies")
        eye = sp.eye_array(len(counts))
        pairs = (counts[:, None] + np.eye(n, dtype=np.int64)).reshape(-1, n)
        counts, first, merged = np.unique(-pairs, axis=0, return_index=True, return_inverse=True)
        counts, V = (
            -counts,
            sp.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), merged.ravel()))),
        )
        start = np.kron(start, component.initial) @ V
        for name, M in parts.items():
            both = (
                sp.kron(total[name], M)
                if name in sync
                else sp.kron(total[name], sp.eye_array(n)) + sp.kron(eye, M)
            )
            total[name] = sp.csr_array(both)[first] @ V
    local = total.pop(None)
    made = Copies(start, {str(name): E for name, E in total.items()}, local)
    made.counts = frozen(counts)
    return made

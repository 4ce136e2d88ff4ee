"""The smallest equivalent component: by lumping, by linear algebra, or by counting copies.

A reduction is a pair (V, W) with W V = I, which replaces each matrix M by W M V. In a lumping, V
merges the states of each block of a partition (Buchholz, 1994). In general V spans an invariant
subspace, and the result need not be Markovian (Buchholz and Telek, 2013).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component
from kronmap.compose.composition import Composition, compose
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Sparse, dense, frozen, row_sums, whole_number
from kronmap.linalg.equations.subspaces import RANK_TOLERANCE, invariant_span, same_words, to_ones
from kronmap.linalg.memory import require_dense

METHODS = ("minimal", "ordinary", "weak")
_LINEAR_STATES = 3000  # After lumping; the search for invariant subspaces is dense.


@dataclass(frozen=True)
class Reduction:
    """A smaller component that can replace a given one.

    Attributes:
        component: The equivalent component. It need not be Markovian.
        V: Takes a distribution of the original, as a row, to that of the result.
        rates: The rates of the events, to pass on to `compose`.

    Examples:
        >>> km.reduce(km.Component([0.5, 0.5], {"tick": [[0, 1], [1, 0]]})).component
        <Component of 1 states: tick>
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
        if isinstance(model, Component):
            part = model
        else:
            part = model.to_component()
        self.rates = nested.rates
        self.sync = nested.sync
        self.initial = part.initial
        self.events = {name: sp.csr_array(part.events[name]) for name in sorted(part.events)}
        self.shared = [row_sums(self.events[name]) for name in self.sync]
        self.silent = sp.csr_array(part.local) - sp.diags_array(
            row_sums(part.local) + self._alone(self.events)
        )

    def _alone(self, events: Mapping[str, Any]) -> Array | int:
        return sum(
            self.rates[name] * row_sums(E) for name, E in events.items() if name not in self.sync
        )

    @property
    def matrices(self) -> list[Any]:
        return [self.silent, *self.events.values()]

    def transform(self, V: Any, W: Any) -> None:
        self.initial = self.initial @ V
        self.silent = W @ self.silent @ V
        self.events = {name: W @ E @ V for name, E in self.events.items()}
        self.shared = [row_sums(self.events[name]) for name in self.sync]


def _refine(labels: Array, values: Array) -> Array:
    """Split each block where its values differ by more than rounding."""
    order = np.lexsort((values, labels))
    scale = np.maximum(np.abs(values[order][1:]), 1e-3 * np.abs(values).max())
    apart = np.diff(values[order]) > 1e-11 * scale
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
    n = len(system.initial)
    rng = np.random.default_rng(0)
    matrices = system.matrices
    signatures = list(system.shared)
    if weak:
        signatures += [system.initial, *map(row_sums, matrices)]
        matrices = [M.T for M in matrices]
    labels = _classes(n, signatures)

    blocks = 0
    while blocks <= labels.max():
        blocks = labels.max() + 1
        for M in matrices * 2:  # Random values for the blocks stand for all the sums into them.
            labels = _refine(labels, M @ rng.uniform(1, 2, n)[labels])
    V = sp.csr_array((np.ones(n), (np.arange(n), labels)))
    return V, sp.diags_array(1 / np.bincount(labels)) @ V.T


def _smaller_span(system: _System, reaching: bool, tol: float) -> tuple[Array, Array] | None:
    """Return (V, W) on what the start reaches, or else on what can be observed, if that is less."""
    n = len(system.initial)
    require_dense([n], "The lumped component", _LINEAR_STATES)
    labels = _classes(n, system.shared)
    matrices = [dense(M) for M in system.matrices]
    if labels.max():
        matrices.append(np.diag(1.0 + labels))
    start = np.ones(n)
    if reaching:
        start = system.initial
        matrices = [M.T for M in matrices]
    in_class = labels[:, None] == np.arange(labels.max() + 1)
    basis = invariant_span(start[:, None] * in_class, matrices, tol)
    if basis.shape[1] < n:
        return _by_class(basis, labels)
    return None


def _by_class(basis: Array, labels: Array) -> tuple[Array, Array] | None:
    """Return (V, W) on the span, each column inside one class, so that row sums stay diagonal."""
    columns = []
    rows = []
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

    Returns:
        The smaller component, with the map from the old states to the new.

    Raises:
        InvalidModelError: The method or an event is unknown.
        TooLargeError: More than 3,000 states are left after lumping, with `"minimal"`.

    Examples:
        >>> machine = km.Component([1, 0], {"fail": [[0, 1], [0, 0]], "repair": [[0, 0], [1, 0]]})
        >>> km.reduce(km.compose([machine] * 4)).component.order
        5
    """
    if method not in METHODS:
        raise InvalidModelError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    system = _System(model, sync, rates)
    total, W = _lumping(system, method == "weak")
    system.transform(total, W)
    if method == "minimal":
        for reaching in (False, True):
            if smaller := _smaller_span(system, reaching, tol):
                V, W = smaller
                system.transform(V, W)
                total = total @ V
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

    Args:
        a: A component or a composition.
        b: Another.
        sync: The events on which they may later be composed.
        rates: The rates of the other events.
        tol: The relative difference that still counts as none.

    Returns:
        Whether they are equivalent.

    Raises:
        TooLargeError: One has more than 3,000 states after lumping.

    Examples:
        >>> swinging = km.Component([1, 0], {"tick": [[0, 1], [1, 0]]})
        >>> km.equivalent_components(swinging, km.Component([1], {"tick": [[1]]}))
        True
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
    """Identical components, lumped by how many of them are in each state.

    Attributes:
        counts: For each state, how many of the copies are in each of their own states.
    """

    counts: Array


def replicate(component: Component, copies: int, *, sync: Collection[str] = ()) -> Copies:
    """Return identical components as one, which only counts how many are in each state.

    Events in `sync` fire in all copies together. `counts` of the result names its states.

    Args:
        component: One copy.
        copies: Their number.
        sync: The events that they share.

    Returns:
        A component, with the attribute `counts`.

    Raises:
        TooLargeError: There are too many ways to share the copies among the states.

    Examples:
        >>> machine = km.Component([1, 0], {"fail": [[0, 1], [0, 0]], "repair": [[0, 0], [1, 0]]})
        >>> km.replicate(machine, 3).counts.tolist()
        [[3, 0], [2, 1], [1, 2], [0, 3]]
    """
    n = component.order
    sync = compose([component], sync).sync
    parts: dict[str | None, Sparse] = {None: sp.csr_array(component.local)}
    for event, E in component.events.items():
        parts[event] = sp.csr_array(E)
    counts = np.eye(n, dtype=np.int64)
    start = component.initial
    total = dict(parts)
    for _ in range(whole_number(copies, "copies", 1) - 1):
        require_dense([len(counts), n, n], "The counts of these copies")
        eye = sp.eye_array(len(counts))
        pairs = (counts[:, None] + np.eye(n, dtype=np.int64)).reshape(-1, n)
        counts, first, merged = np.unique(-pairs, axis=0, return_index=True, return_inverse=True)
        counts = -counts
        V = sp.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), merged.ravel())))
        start = np.kron(start, component.initial) @ V
        for name, M in parts.items():
            if name in sync:
                both = sp.kron(total[name], M)
            else:
                both = sp.kron(total[name], sp.eye_array(n)) + sp.kron(eye, M)
            total[name] = sp.csr_array(both)[first] @ V
    local = total.pop(None)
    made = Copies(start, {str(name): E for name, E in total.items()}, local)
    made.counts = frozen(counts)
    return made

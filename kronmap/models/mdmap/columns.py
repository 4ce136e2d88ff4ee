"""The columns of an MDMAP. Each enters a formula as one small states x exits matrix.

A port is a state in which a column's chain is entered or left. Entry (i, x) of a port matrix is a
mean, given the entry i, of something that counts only if the exit is x: a power of the time, or
whether it is below a bound. H is the port matrix of the probabilities alone.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, cast, get_args

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Matrix,
    dense,
    frozen,
    positive_number,
    real_array,
    square_array,
)
from kronmap.linalg.choices import choices, draw
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov.transient.exponential import Exponential
from kronmap.models.checks import checked_exit_rates
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.erlang_blocks import erlang_block, stand_in_order
from kronmap.models.distributions.mixtures import BranchMixture, Erlangs, log_terms
from kronmap.models.distributions.phase_type import PH, HyperErlang
from kronmap.models.distributions.shifted import Shifted
from kronmap_kernels.densities import branch_densities
from kronmap_kernels.markov import advance
from kronmap_kernels.sampling import NO_ENDS, draw_passages

Kind = Literal["continuous", "discrete", "category"]
KINDS: tuple[str, ...] = get_args(Kind)


class Column(ABC):
    """One column of an MDMAP: a chain that starts in a state, takes a time, and leaves by an exit.

    Attributes:
        name: Its name in the model.
        kind: `"continuous"`, `"discrete"` or `"category"`.
        labels: For a category, the label of each code 0, 1, 2, ...
        resolution: The smallest step that the data can show, if known.
        whole: Whether the values that a model draws are rounded to whole numbers.
        shift: What is added to the time, for a column that can be negative.
        states: The number of phases or branches.
        exits: The states from which it can end.
    """

    name: str = ""
    kind: str = "continuous"
    labels: tuple[str, ...] | None = None
    resolution: float | None = None
    whole: bool = False
    shift: float = 0.0
    states: int
    exits: Array

    @abstractmethod
    def port_moments(self, order: int) -> Array:
        """Return E[X^order; exit | state]. Order 0 gives the exit probabilities H."""

    @abstractmethod
    def port_cdfs(self, x: Array) -> Array:
        """Return P(X <= x; exit | state), for each finite x from the shift on."""

    @abstractmethod
    def port_densities(self, x: Array) -> tuple[Array, Array]:
        """Return the densities at each x by state and exit, and the log of a factor taken out."""

    @abstractmethod
    def draw(self, entries: Array, exits: Array | None, rng: np.random.Generator) -> Array:
        """Draw a value for each entry state, given its exit if that has been drawn already."""

    @abstractmethod
    def distribution(self, weights: Array) -> Distribution:
        """Return the distribution of the value when the entry state has these weights."""

    @abstractmethod
    def phases(self) -> tuple[Any, Any, Any]:
        """Return (enter, A, leave): states x phases, the subgenerator, and phases x exits rates.

        A state that takes no time enters no phase.
        """

    def compact_phases(self, most: int) -> tuple[Array, Array, Array]:
        """Return `phases` as arrays. A branch, even a constant, takes at most `most` of them."""
        enter, A, leave = map(dense, self.phases())
        return enter, A, leave

    def state_densities(self, x: Array) -> tuple[Array, Array]:
        """Return `port_densities` summed over the exits."""
        densities, log_scale = self.port_densities(x)
        return densities.sum(axis=2), log_scale


class Subgenerator(Column):
    """A column that is the time to absorption of a Markov chain.

    Attributes:
        A: The subgenerator.
    """

    def __init__(self, A: Matrix, name: str = "A") -> None:
        self.A = frozen(square_array(A, name))
        self._rates = checked_exit_rates(self.A, name)
        self.states = len(self.A)
        self.exits = frozen(np.flatnonzero(self._rates))
        self._leave = np.diag(self._rates)[:, self.exits]

    def __repr__(self) -> str:
        return f"<Subgenerator {self.name!r}: {self.states} phases, {len(self.exits)} exits>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.A, dtype, copy=copy)

    @cached_property
    def _times(self) -> Array:
        return np.maximum(Inverse(-self.A).right(np.eye(self.states)), 0)

    @cached_property
    def _exponential(self) -> Exponential:
        return Exponential(self.A, self._leave)

    def port_moments(self, order: int) -> Array:
        matrix = self._times @ self._leave
        matrix /= matrix.sum(axis=1, keepdims=True)
        for k in range(1, order + 1):
            matrix = k * self._times @ matrix
        return np.asarray(matrix)

    def port_cdfs(self, x: Array) -> Array:
        eye = np.eye(self.states + len(self.exits))
        return self._exponential(eye[: self.states], x, eye[:, self.states :])

    def port_densities(self, x: Array) -> tuple[Array, Array]:
        eye = np.eye(self.states + len(self.exits))
        ends = np.vstack([self._leave, np.zeros((len(self.exits),) * 2)])
        densities = self._exponential(eye[: self.states], x, ends)
        log_scale = np.zeros(len(x))
        far = np.flatnonzero(densities.max(axis=(1, 2)) < 1e-100 * self._rates.max())
        if len(far):  # So far in the tail that the exponential must be taken in logarithms.
            ladder = self._exponential.scaled_ladder(x.max())
            work = np.empty((2, self.states))
            for t in far:
                rows = np.eye(self.states)
                logs = np.array(
                    [advance(r, x[t] * self._exponential.rate, *ladder, work) for r in rows]
                )
                log_scale[t] = logs.max()
                densities[t] = np.exp(logs - logs.max())[:, None] * rows @ self._leave
        return densities, log_scale

    @cached_property
    def _jumps(self) -> tuple[Any, Any, Array]:
        """The jump chain conditioned on each exit (Doob's transform), one copy after the other."""
        H = self.port_moments(0)
        n = self.states
        moves = sp.csr_array(self.A - np.diag(np.diag(self.A)))
        onward = sp.block_diag([moves @ sp.diags_array(h) for h in H.T])
        table = choices(sp.hstack([onward, sp.csr_array(self._leave.T.reshape(-1, 1))]))
        return choices(H), table, np.tile(-np.diag(self.A), H.size // n)

    def draw(self, entries: Array, exits: Array | None, rng: np.random.Generator) -> Array:
        ends, table, rates = self._jumps
        if exits is None:
            exits = draw(ends, entries, rng)
        out = np.empty(len(entries))
        draw_passages(table, rates, exits * self.states + entries, False, rng, out, NO_ENDS)
        return out

    def distribution(self, weights: Array) -> Distribution:
        return PH(weights, self.A)

    def phases(self) -> tuple[Any, Any, Any]:
        return (
            sp.eye_array(self.states, format="csr"),
            sp.csr_array(self.A),
            sp.csr_array(self._leave),
        )


class Branches(Column):
    """A column that is a list of branches, each an Erlang distribution or a constant.

    A coupling sees each branch as one state, whatever its order.

    Args:
        means: The mean of each branch.
        orders: The Erlang order of each branch; `inf` makes it a constant, which may be zero.
        kind: By default `"category"` with labels, `"discrete"` if every branch is a constant,
            and else `"continuous"`.
        labels: For a category, the label of each code. The constants are the codes 0, 1, 2, ...
        resolution: The smallest step that the data can show. In `loglik`, a constant is spread
            evenly over one step; without a resolution it counts with its probability.
        whole: Round to whole numbers in `MDMAP.generate`.
        shift: A number up to 0 that is added to every value, for a column that can be negative.

    Raises:
        InvalidModelError: A mean is negative, or an order is not a whole number from 1.

    Examples:
        >>> packet_size = km.Branches([64, 1500], [np.inf, np.inf])
        >>> packet_size.kind
        'discrete'
    """

    def __init__(
        self,
        means: ArrayLike,
        orders: ArrayLike,
        *,
        kind: Kind | None = None,
        labels: Sequence[str] | None = None,
        resolution: float | None = None,
        whole: bool = False,
        shift: float = 0.0,
    ) -> None:
        self._branches = Erlangs(means, orders)
        self.means = self._branches.means
        self.orders = self._branches.orders
        self.states = len(self.means)
        self.exits = frozen(np.arange(self.states))
        constants = bool(self._branches.constant.all())
        self.labels = None if labels is None else tuple(map(str, labels))
        self.kind = kind or ("category" if labels else "discrete" if constants else "continuous")
        self.resolution = None
        if resolution is not None:
            self.resolution = positive_number(resolution, "resolution")
        self.whole = bool(whole)
        (self.shift,) = real_array([shift], "shift", 1).tolist()
        if self.shift > 0 or (self.shift and labels):
            raise InvalidModelError(f"shift must be at most 0, and 0 for a category, not {shift}.")
        if self.kind not in KINDS:
            raise InvalidModelError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
        if self.kind != "continuous" and not constants:
            raise InvalidModelError(f"Every branch of a {self.kind} column must have order inf.")
        if self.labels is not None and not np.isin(self.means, np.arange(len(self.labels))).all():
            raise InvalidModelError(
                f"With {len(self.labels)} labels, means must be codes below that."
            )

    def __repr__(self) -> str:
        return f"<Branches {self.name!r}: {self.kind}, {self.states} branches>"

    def port_moments(self, order: int) -> Array:
        powers = range(0 if self.shift else order, order + 1)
        factors = [math.comb(order, j) * self.shift ** (order - j) for j in powers]
        return np.diag(factors @ np.array([self._branches.moments(j) for j in powers]))

    def port_cdfs(self, x: Array) -> Array:
        return np.asarray(self._branches.cdfs(x - self.shift)[:, :, None] * np.eye(self.states))

    def port_densities(self, x: Array) -> tuple[Array, Array]:
        densities, log_scale = self.state_densities(x)
        return densities[:, :, None] * np.eye(self.states), log_scale

    @cached_property
    def _terms(self) -> Array:
        return log_terms(self.means, self.orders)

    def state_densities(self, x: Array) -> tuple[Array, Array]:
        out = np.empty((self.states, len(x)))
        top = np.empty(len(x))
        values, logs, atoms = self.encode(x)
        log_atom = -math.log(self.resolution or 1.0)
        branch_densities(values, logs, atoms, self._terms, log_atom, out, top)
        constants = np.flatnonzero(self._branches.constant)
        for b in constants:  # Equal constants share the density that the first was given.
            out[b] = out[constants[np.argmax(self.means[constants] == self.means[b])]]
        return out.T, top

    def tails(self, x: Array) -> Array:
        """Return the chance of each branch to be at least each x."""
        x = x - self.shift
        return np.where(self._branches.constant, self.means >= x[:, None], self._branches.sfs(x))

    def encode(self, x: Array) -> tuple[Array, Array, Array]:
        """Return x and log x as the Erlang branches see them, and the constant that each x is."""
        if self.shift:  # No branch reaches below it, nor to such a far value.
            x = np.where(x < self.shift, 1e200, x - self.shift)
        atoms = constant_branches(self, x)
        if x.min(initial=1) > 0:
            return x, np.log(x), atoms
        # A zero belongs to the zero branch. Without one, it stands for less than half a step.
        seen = np.where((x == 0) & (atoms < 0), (self.resolution or 0.0) / 4, x)
        return seen, np.where(seen > 0, np.log(np.where(seen > 0, seen, 1.0)), -1e200), atoms

    def draw(self, entries: Array, exits: Array | None, rng: np.random.Generator) -> Array:
        drawn = self._branches.draw(entries, rng)
        return drawn + self.shift if self.shift else drawn

    def distribution(self, weights: Array) -> Distribution:
        if self.shift:
            return Shifted(BranchMixture(weights, self.means, self.orders), self.shift)
        constant = self._branches.constant
        phase_type = not self.means[constant].any() and not constant.all()
        return (HyperErlang if phase_type else BranchMixture)(weights, self.means, self.orders)

    def phases(self) -> tuple[Any, Any, Any]:
        require_unshifted([self])
        constant = self._branches.constant
        if self.means[constant].any() or constant.all():
            raise InvalidModelError(
                f"Column {self.name!r} takes constant values, which no phases can give. "
                f"Fit it with kinds={{{self.name!r}: 'continuous'}}."
            )
        A, first, last = self._branches.phases()
        timed = np.flatnonzero(~constant)
        n = A.shape[0]
        enter = sp.csr_array((np.ones(len(timed)), (timed, first)), shape=(self.states, n))
        leave = sp.csr_array((-A.diagonal()[last], (last, timed)), shape=(n, self.states))
        return enter, A, leave

    def compact_phases(self, most: int) -> tuple[Array, Array, Array]:
        parts = []
        for mean, order in zip(self.means, self.orders, strict=True):
            if mean:
                alpha, A = erlang_block(order, stand_in_order(order, most))
            else:
                alpha = np.zeros(0)
                A = np.zeros((0, 0))
            parts.append((alpha[None], A / mean, -A.sum(axis=1)[:, None] / mean))
        enter, A, leave = (scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True))
        return enter, A, leave


def require_unshifted(columns: Sequence[Column]) -> None:
    """Refuse columns that are no times."""
    for column in (own for own in columns if own.shift):
        raise InvalidModelError(f"Column {column.name!r} can be negative, so it is no time.")


def shifted(column: Column, shift: float) -> Column:
    """Return a column of branches with this shift."""
    twin = copy.copy(column)
    twin.shift = shift
    return twin


def renamed(column: Column, name: str) -> Column:
    """Return a copy of a column under another name."""
    twin = copy.copy(column)
    twin.name = name
    return twin


def with_branches(column: Branches, means: Array, orders: Array) -> Branches:
    """Return a column of the same kind, labels and resolution, with other branches."""
    return Branches(
        means,
        orders,
        kind=cast(Kind, column.kind),
        labels=column.labels,
        resolution=column.resolution,
        whole=column.whole,
        shift=column.shift,
    )


def constant_branches(column: Branches, x: Array) -> Array:
    """Return the constant branch that each x is, to within half a step; -1 if there is none."""
    constants = np.flatnonzero(column.orders == np.inf)
    branches = np.full(len(x), -1, np.int32)
    if len(constants):
        values, first = np.unique(column.means[constants], return_index=True)
        nearest = np.searchsorted((values[1:] + values[:-1]) / 2, x)
        slack = np.maximum((column.resolution or 0.0) / 2, 1e-12 * values[nearest])
        hit = np.abs(x - values[nearest]) <= slack
        branches[hit] = constants[first[nearest[hit]]]
    return branches

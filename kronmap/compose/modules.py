"""Guarded commands as a composition, with one component for each module. No joint state is met."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component
from kronmap.compose.guarded import code as codes
from kronmap.compose.guarded.groups import Group, GroupMoves, NoFactorsError, terms_of, units_of
from kronmap.compose.guarded.program import Tables, evaluated
from kronmap.compose.measures import train_axes
from kronmap.compose.terms import Move
from kronmap.compose.wiring import Wiring
from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.linalg.trains.modes import LARGEST_MODE

_MOST_ENTRIES = 2**20  # Of the table of one summand of an expression.


def _explored(group: Group) -> GroupMoves:
    """Return all moves that a module could make if no other held it back."""
    batches = []
    done = 0
    while done < len(group):
        if len(group) > LARGEST_MODE:
            raise NoFactorsError(f"a module has more than {LARGEST_MODE:,} states of its own")
        states, done = np.arange(done, len(group)), len(group)
        batches.append(group.moves_from(states))
    return GroupMoves(*map(np.concatenate, zip(*batches, strict=True)))


class Modules:
    """The modules of a model as the leaves of a wiring, whose events are its actions' numbers.

    Raises:
        NoFactorsError: A module is too large, or reads too much of the others.
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._units = units_of(tables)
        terms = terms_of(tables, self._units)
        matrices: list[dict[int, sp.csr_array]] = [{} for _ in terms]
        leaves = []
        self._packed = []
        for k in range(len(self._units)):
            group = Group(tables, self._units, k, terms)
            moves = _explored(group)
            n = len(group)
            for term in np.flatnonzero(~group.is_idle).tolist():
                _, origins, targets, rates = (own[moves.terms == term] for own in moves)
                matrices[term][k] = sp.csr_array((rates, (origins, targets)), shape=(n, n))
            leaves.append(Component((np.arange(n) < group.initial) / group.initial, {}))
            self._packed.append(group.packed(range(n)))
        events: dict[str, list[Move]] = {}
        for fired, own in zip(terms, matrices, strict=True):
            if all(M.nnz for M in own.values()):
                events.setdefault(str(fired.action), []).append(Move(1.0, own))
        groups = [range(k, k + 1) for k in range(len(leaves))]
        self.wiring = Wiring(leaves, groups, [], events)

    def _tables_of(self, code: codes.Code) -> Iterator[tuple[list[int], Array]]:
        """Yield the leaves that each summand of an expression reads, and its values on them."""
        for summand in codes.summands(code):
            leaves = [k for k, unit in enumerate(self._units) if summand.variables & set(unit)]
            shape = [len(self._packed[k]) for k in leaves]
            if math.prod(shape) > _MOST_ENTRIES:
                raise TooLargeError(
                    f"An expression reads {len(leaves)} modules at once. For a tensor train, write"
                    " it as a sum of terms or of reward items that each read a few."
                )
            packed = np.zeros_like(self._packed[0][:1])
            for k in leaves:
                packed = (packed[:, None] | self._packed[k]).reshape(-1, packed.shape[1])
            yield leaves, evaluated(self._tables, summand, packed).reshape(shape)

    def mean(self, train: TensorTrain, code: codes.Code, actions: Array | None) -> float:
        """Return the mean of an expression, or what it earns from the actions in a mask."""
        axes = train_axes(self.wiring)
        moves = [Move(1.0, {})]
        if actions is not None:
            moves = [
                m for name, own in self.wiring.events.items() if actions[int(name)] for m in own
            ]
        total = 0.0
        for leaves, values in self._tables_of(code):
            for _, matrices in moves:
                rates = {k: row_sums(M) for k, M in matrices.items()}
                cores = list(train.cores)
                for k in rates.keys() & axes.keys():
                    cores[axes[k]] = cores[axes[k]] * rates[k][:, None]
                weight = math.prod(float(rates[k][0]) for k in rates.keys() - axes.keys())
                flows = np.ravel(
                    TensorTrain(cores).marginal([axes[k] for k in leaves if k in axes])
                )
                total += weight * float(flows[flows != 0] @ values.ravel()[flows != 0])
        return total

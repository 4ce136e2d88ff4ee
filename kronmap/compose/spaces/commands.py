"""A composition as guarded commands, so that its reachable states can be searched.

Each leaf is a variable and each move an action. A move's matrices are its parts, and their entries
the commands, of which the leaf's state picks one row.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from kronmap.compose.guarded import code
from kronmap.compose.guarded.program import Tables, Variable, bits_of, fields_of
from kronmap.compose.wiring import Wiring
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_dense
from kronmap_kernels.states import expressions as machine
from kronmap_kernels.states import moves as tables

_MOST_TARGETS = 2**23  # Of one state.


def _all_within(masks: Mapping[range, Array], sizes: Sequence[int]) -> code.Code:
    """Return the condition that each of some groups of leaves is within its mask."""
    holds = code.constant(1)
    for group, mask in masks.items():
        index = code.variable(group.start)
        for k in group[1:]:
            index = code.applied(machine.MULTIPLY, index, code.constant(sizes[k]))
            index = code.applied(machine.ADD, index, code.variable(k))
        holds = code.both(holds, code.looked_up(mask, index))
    return holds


def _records(kind: np.dtype, count: int, **fields: object) -> Array:
    records = np.zeros(count, kind)
    for name, values in fields.items():
        records[name] = values
    return records


def tables_of_wiring(wiring: Wiring, stops: Mapping[range, Array], urgent: int) -> Tables:
    """Return the tables. If there are `stops`, a state that is within them all is not left.

    While one of the first `urgent` moves can happen, no later one does.
    """
    variables = [
        Variable(f"c{k}", 0, leaf.order - 1, np.flatnonzero(leaf.initial))
        for k, leaf in enumerate(wiring.leaves)
    ]
    moves = wiring.all_moves()
    places = list[int]()
    matrices = []
    most = 0
    for move in moves:
        own = [sp.csr_array(M) for M in move.matrices.values()]
        own[0] = own[0] * move.weight
        most += math.prod(max(int(np.diff(M.indptr).max()), 1) for M in own)
        places += move.matrices
        matrices += own
    require_dense([most], "The moves out of one state", _MOST_TARGETS)

    none = np.zeros(0, np.int64)
    count = sum(M.nnz for M in matrices)
    one_each = {"code": tables.NO_CODE, "first": np.arange(count), "end": np.arange(count) + 1}
    rates = np.concatenate([none, *(M.data for M in matrices)])
    first_cases = np.cumsum([0, *(M.shape[0] for M in matrices)])[:-1]
    fields = fields_of(variables)
    program = tables.CommandTables(
        fields,
        code.as_array(_all_within(stops, wiring.sizes).instructions),
        actions=np.cumsum([0, *(len(move.matrices) for move in moves)]),
        parts=_records(tables.PART, len(places), variable=places, first_case=first_cases),
        cases=np.cumsum(np.concatenate([[0], *(np.diff(M.indptr) for M in matrices)])),
        commands=_records(tables.COMMAND, count, **one_each),
        tests=np.zeros(0, tables.TEST),
        updates=_records(tables.UPDATE, count, constant=rates, **one_each),
        assignments=_records(
            tables.ASSIGNMENT,
            count,
            variable=np.repeat(places, [M.nnz for M in matrices]),
            code=tables.NO_CODE,
            source=len(variables),
            constant=np.concatenate([none, *(M.indices for M in matrices)]),
        ),
        seen=bits_of(fields, [[k] for k in places]),
        halt=0 if stops else tables.NO_CODE,
        urgent=urgent,
        least_rate=-math.inf,
    )
    own_leaf = [{k} for k in places]
    return Tables(variables, program, own_leaf, own_leaf, most_moves=most + 1)

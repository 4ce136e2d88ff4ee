"""The columns of an MDMAP as the parts of one component, with an event for the end of each.

A state is the coupling's memory and, for each column, a phase or the exit by which it has ended.
"""

import math
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Sparse, row_sums
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import reachable
from kronmap.linalg.memory import require_dense
from kronmap.models.mdmap.couplings.explicit import explicit_chain
from kronmap.models.mdmap.model import MDMAP, chain_of
from kronmap.models.mdmap.order_statistics import time_factors

_MOST_STATES = 2**22


def _kron(memory: int, factors: list[Any]) -> Sparse:
    return sp.csr_array(reduce(partial(sp.kron, format="csr"), [sp.eye_array(memory), *factors]))


def row_moves(model: MDMAP, restart: str | None) -> tuple[Array, dict[str, Sparse], Sparse, Array]:
    """Return the start, the events and the local moves, and which columns have ended in each state.

    The next row starts when all columns have ended; or, at any time, by the event `restart`.
    """
    columns = chain_of(model).columns
    phases = [column.phases() for column in columns]
    sizes = [sum(leave.shape) for _, _, leave in phases]
    require_dense(sizes, "The component of these columns", _MOST_STATES)
    for column, (enter, _, _) in zip(columns, phases, strict=True):
        if row_sums(enter).min() == 0:
            raise InvalidModelError(f"Column {column.name!r} can be 0, but an event takes time.")
    chain = explicit_chain(chain_of(model))
    coupling, memory = chain.coupling, chain.coupling.memory
    require_dense([memory, *sizes], "The component of these columns", _MOST_STATES)

    entering, finishing, ends, inside = (list[Any]() for _ in range(4))
    for k, ((enter, A, leave), unit) in enumerate(zip(phases, time_factors(model), strict=True)):
        n, exits = leave.shape
        entering.append(enter[coupling.entries[k]] @ sp.eye_array(n, n + exits))
        ahead = sp.csr_array(Inverse(-A).right(leave.toarray()).clip(min=0))
        finishing.append(sp.vstack([ahead, sp.eye_array(exits)]))
        phase, exit = sp.eye_array(n + exits, n), sp.eye_array(exits, n + exits, k=n)
        for moves, own in (ends, phase @ leave @ exit), (inside, phase @ moves_of(A) @ phase.T):
            factors = [own / unit if j == k else sp.eye_array(size) for j, size in enumerate(sizes)]
            moves.append(_kron(memory, factors))
    places = np.unravel_index(np.arange(memory * math.prod(sizes)), (memory, *sizes))[1:]
    has_ended = np.column_stack(
        [own >= A.shape[0] for own, (_, A, _) in zip(places, phases, strict=True)]
    )

    may_start = has_ended.all(axis=1) | (restart is not None)
    finished = sp.diags_array(1.0 * may_start) @ _kron(memory, finishing)
    renewal = finished @ coupling.ports @ _kron(memory, entering)
    events = dict(zip(model.names, ends, strict=True))
    if restart is None:
        onward = sp.diags_array(1.0 * ~may_start) + renewal
        events = {name: E @ onward for name, E in events.items()}
    else:
        events[restart] = renewal
    initial, local = chain.vector @ _kron(memory, entering), sum(inside[1:], inside[0])
    kept = np.flatnonzero(reachable(sum(events.values(), local), initial > 0))
    events = {name: sp.csr_array(E)[kept][:, kept] for name, E in events.items()}
    return initial[kept], events, sp.csr_array(local)[kept][:, kept], has_ended[kept]

"""One column of an MDMAP, written out as a classical arrival process.

With the column's phases as (enter, A, leave) and the coupling G, the process has D0 = A and
D1 = leave G enter, with one copy of the phases for each hidden state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.markov.small_chains import reachable
from kronmap.linalg.memory import require_dense
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.explicit import Explicit
from kronmap.models.processes.marked import BatchMAP, MarkedMAP, from_batch_moves
from kronmap.models.processes.process import MAP


def arrival_process(coupling: Explicit, columns: Sequence[Column]) -> MAP | BatchMAP | MarkedMAP:
    """Return the process of the first column. A second column, a category, marks its arrivals.

    A phase of the result is (memory, class, phase of the column).
    """
    enter, A, leave = columns[0].phases()
    classes = columns[1].states if len(columns) > 1 else 1
    copies = coupling.memory * classes
    states = columns[0].states
    require_dense([16, copies, A.shape[0]], "The phases of this column")
    # Order the ports as (memory, class, state).
    order = (
        np.arange(copies * states).reshape(coupling.memory, states, classes).swapaxes(1, 2).ravel()
    )
    exits = np.arange(len(order)).reshape(copies, states)[:, columns[0].exits].ravel()
    G = coupling.to_sparse()[order[exits]][:, order]
    enter, D0, leave = (sp.csr_array(sp.kron(sp.eye_array(copies), M)) for M in (enter, A, leave))
    instant = np.flatnonzero(enter.sum(axis=1) == 0)
    if len(instant) and len(columns) > 1:
        raise InvalidModelError(
            f"Column {columns[0].name!r} has zero gaps, which a marked MAP cannot have."
        )
    # A regime need not use every branch: phases that are never entered are left out.
    kept = np.flatnonzero(reachable(D0, (G @ enter).sum(axis=0) > 0))
    enter = enter[:, kept]
    D0 = D0[kept][:, kept]
    leave = leave[kept]
    if len(instant):
        onward = sp.hstack([G @ enter, G[:, instant]], format="csr")
        return from_batch_moves(D0, leave @ onward, onward[instant])
    D1 = leave @ G @ enter
    if len(columns) == 1:
        return MAP(D0, D1)
    category: Any = columns[1]
    codes = np.tile(np.repeat(category.means, A.shape[0]), coupling.memory)[kept]
    names = {code: category.labels[int(code)] if category.labels else f"{code:g}" for code in codes}
    return MarkedMAP(
        D0, {name: sp.diags_array((codes == c) * 1.0) @ D1 for c, name in names.items()}
    )

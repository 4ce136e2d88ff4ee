"""The classes of a Markov chain that is written down, and the stationary vector of a small one.

A closed class is a set of states that lead to each other and to no other state. The stationary
vector is unique if there is just one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, is_sparse
from kronmap.linalg.executors import interruptibly
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.iterative.multilevel import aggregate

GTH_STATES = 2500  # Elimination takes under a second at this size, however dense the chain is.


def closed_classes(chain: Matrix) -> Array:
    """Number the closed classes from 0, and return each state's; -1 for a state in none."""
    if not is_sparse(chain) and np.logical_or(chain, np.eye(len(chain))).all():
        return np.zeros(len(chain), np.int64)
    graph = sp.csr_array(chain != 0)
    count, labels = connected_components(graph, connection="strong")
    if count == 1:
        return np.asarray(labels)
    rows, columns = graph.nonzero()
    is_closed = np.ones(count, bool)
    is_closed[labels[rows[labels[rows] != labels[columns]]]] = False
    return np.asarray(np.where(is_closed, np.cumsum(is_closed) - 1, -1)[labels])


def closed_class(chain: Matrix, name: str) -> Array:
    """Return the states of the only closed class of a generator or stochastic matrix."""
    labels = closed_classes(chain)
    require_one_label(labels, name)
    return np.flatnonzero(labels == 0)


def require_one_label(labels: Array, name: str) -> None:
    """Refuse a chain whose `closed_classes` are several."""
    if labels.max() > 0:
        a, b = sorted(int(np.argmax(labels == label)) for label in (0, 1))
        raise several_classes(name, a, b)


def several_classes(name: str, a: int, b: int) -> InvalidModelError:
    """Return the error for a chain in which state `a` never leads to state `b`."""
    return InvalidModelError(
        f"{name} has more than one closed class (state {a} never leads to state {b}), "
        "so its stationary vector is not unique."
    )


def restricted(moves: Matrix, states: Array) -> Matrix:
    """Return the moves among some states, which are given in rising order."""
    if len(states) == moves.shape[0]:
        return moves
    return moves[states][:, states]


def small_stationary(chain: Matrix, name: str) -> Array:
    """Return the stationary vector of a generator or stochastic matrix, by GTH elimination."""
    moves = moves_of(chain)
    states = closed_class(moves, name)
    moves = restricted(moves, states)
    part = Elimination(moves, np.zeros(len(states))).stationary()
    if part is None:
        part = np.exp(aggregate(moves, np.ones(len(states)), 1e-11, 1000).logs)
    vector = np.zeros(chain.shape[0])
    vector[states] = part
    return vector


def reachable(graph: Matrix, starts: Array) -> Array:
    """Return the mask of the states that can be reached from those in the mask `starts`."""
    n = graph.shape[0]
    edges = sp.vstack([sp.csr_array(graph != 0), sp.csr_array(starts[None, :])], format="csr")
    edges.resize((n + 1, n + 1))  # type: ignore[arg-type]
    mask = np.zeros(n + 1, bool)
    mask[breadth_first_order(edges, n, return_predecessors=False)] = True
    return mask[:n]


def null_vector(Q: Array, closing: Array | None = None) -> Array:
    """Return the x with x Q = 0 and x `closing` = 1, by default the ones; Q may have any signs."""
    if closing is None:
        closing = np.ones(len(Q))
    if len(Q) == 1:
        return 1 / closing
    pull = closing / (closing @ closing)
    try:
        x = np.linalg.solve((Q / (np.abs(Q).max() or 1.0) - np.outer(closing, pull)).T, -pull)
    except np.linalg.LinAlgError:
        raise InvalidModelError("The phases have more than one stationary vector.") from None
    return np.asarray(x / (x @ closing))


def is_rates(*matrices: Array) -> bool:
    """Tell whether no matrix has a negative entry."""
    return all(M.min(initial=0) >= 0 for M in matrices)


def off_diagonal(M: Array) -> Array:
    """Return a matrix without its diagonal."""
    return np.asarray(M - np.diag(np.diag(M)))


def relaxation_time(Q: Array) -> float:
    """Estimate how long a generator of any signs takes to forget its start."""
    n = len(Q)
    scale = np.abs(Q).max()
    if n == 1 or not scale:
        return 0.0
    probes = np.random.default_rng(0).standard_normal((n, 3))
    try:
        sums = interruptibly(n, np.linalg.solve, scale / n - Q, probes)
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.sqrt(n) * np.ptp(sums, axis=0).max() / 4)


def spans_decades(*matrices: Array) -> bool:
    """Tell whether some entry is so small beside the largest that subtraction may hide it."""
    sizes = np.abs(np.concatenate([M.ravel() for M in matrices]))
    return bool(sizes.min(where=sizes > 0, initial=np.inf) < 1e-4 * sizes.max(initial=0))

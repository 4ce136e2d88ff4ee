"""Markov chains small enough to write down: their classes and their stationary vectors.

A closed class is a set of states that lead to each other and to no other state. The stationary
vector is unique if there is just one. GTH is the elimination of Grassmann, Taksar and Heyman
(1985), which never subtracts.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, dense, is_sparse
from kronmap_kernels.markov import gth

GTH_STATES = 2500  # Elimination takes about two seconds at this size.


def closed_class(chain: Matrix, name: str) -> Array:
    """Return the states of the only closed class of a generator or stochastic matrix."""
    if not is_sparse(chain) and np.all(chain):
        return np.arange(len(chain))
    graph = sp.coo_array(chain != 0)
    count, labels = connected_components(graph, connection="strong")
    leaking = labels[graph.row[labels[graph.row] != labels[graph.col]]]
    closed = np.setdiff1d(np.arange(count), leaking)
    if len(closed) > 1:
        a, b = sorted(int(np.argmax(labels == label)) for label in closed[:2])
        raise several_classes(name, a, b)
    return np.flatnonzero(labels == closed[0])


def several_classes(name: str, a: int, b: int) -> InvalidModelError:
    """Return the error for a chain in which state `a` never leads to state `b`."""
    return InvalidModelError(
        f"{name} has more than one closed class (state {a} never leads to state {b}), "
        "so its stationary vector is not unique."
    )


def small_stationary(chain: Matrix, name: str) -> Array:
    """Return the stationary vector of a generator or stochastic matrix, by GTH elimination."""
    states = closed_class(chain, name)
    part = np.empty(len(states))
    gth(np.array(dense(chain[states][:, states]), float, order="C"), part)
    vector = np.zeros(chain.shape[0])
    vector[states] = part / part.sum()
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

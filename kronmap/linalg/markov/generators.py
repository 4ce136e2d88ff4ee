"""Checks of a generator that is known only through its products with vectors.

A generator Q holds the rate of each move off its diagonal, and its rows sum to zero.
"""

import math

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.small_chains import several_classes
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, terms_of

ROW_SUM_TOLERANCE = 1e-9  # Of a row's scale: passes rounding, and stops a rate that was left out.
SOLVER_VECTORS = 15  # That BiCGSTAB and its checks hold at once.


def require_solver_memory(states: int) -> None:
    """Refuse a chain whose solver's vectors do not fit."""
    require_memory(8 * SOLVER_VECTORS * states, "Solving for a vector over these states")


def leaving_rates(Q: Operator) -> Array:
    """Return minus the diagonal of `Q`, having checked that its rows sum to zero."""
    if Q.shape[0] != Q.shape[1] or Q.dtype.kind == "c":
        raise InvalidModelError(f"Q must be square and real, not {Q.dtype} of shape {Q.shape}.")
    require_solver_memory(Q.shape[0])
    rates = -Q.diagonal().astype(float)
    sums = Q @ np.ones(Q.shape[0])
    noise = rounding_of(Q, rates)
    bad = ~(np.abs(sums) <= ROW_SUM_TOLERANCE * np.abs(rates) + noise) | (rates < -noise)
    if bad.any():
        i = int(bad.argmax())
        raise InvalidModelError(
            f"Q is not a generator: row {i} sums to {sums[i]:.3g}, with diagonal {-rates[i]:.3g}. "
            "For a stochastic matrix P, pass discrete=True."
        )
    return np.asarray(np.maximum(rates, 0))


def require_stochastic(P: Operator) -> None:
    """Check that the rows of `P` sum to 1, and that a plain matrix has no negative entry."""
    if P.shape[0] != P.shape[1] or P.dtype.kind == "c":
        raise InvalidModelError(f"P must be square and real, not {P.dtype} of shape {P.shape}.")
    require_solver_memory(P.shape[0])
    sums = P @ np.ones(P.shape[0])
    bad = ~(np.abs(sums - 1) <= ROW_SUM_TOLERANCE + 64 * np.finfo(P.dtype).eps)
    if bad.any():
        i = int(bad.argmax())
        raise InvalidModelError(f"P is not stochastic: row {i} sums to {sums[i]:.10g}, not 1.")
    (_, factors), *others = terms_of(P)
    for k, factor in enumerate(() if others else factors):
        entries = sp.coo_array(factor.to_sparse() if factor.kind != "operator" else [[0]])
        if entries.data.min(initial=0) < 0 < entries.data.max(initial=0):
            at = int(entries.data.argmin())
            name = f"its factor {k}" if len(factors) > 1 else "it"
            raise InvalidModelError(
                f"P is not stochastic: {name} has the negative entry {entries.data[at]:.3g} in row"
                f" {entries.row[at]}, column {entries.col[at]}."
            )


def refuse_negative(Q: Matrix, rates: Array) -> None:
    """Refuse a negative entry off the diagonal."""
    entries = sp.coo_array(Q)
    is_negative = entries.data < -ROW_SUM_TOLERANCE * rates[entries.row]
    bad = np.flatnonzero(is_negative & (entries.row != entries.col))
    if len(bad):
        i = entries.row[bad[0]]
        j = entries.col[bad[0]]
        rate = entries.data[bad[0]]
        raise InvalidModelError(
            f"Q is not a generator: Q[{i}, {j}] is {rate:.3g}, a negative rate."
        )


def spread(Q: Operator, states: Array) -> Array:
    """Return the mask of the states that the given ones lead to, by products with `Q`."""
    reached = states.astype(float)
    count = 0
    inflow = np.empty_like(reached)
    while count < (count := int(np.count_nonzero(reached))) < len(reached):
        np.maximum(reached, Q.vecmat(reached, out=inflow) > 0, out=reached)
    return reached > 0


def require_one_class(Q: Operator, state: int, counted: Array) -> None:
    """Check that every state that counts leads to `state`."""
    apart = counted & ~spread(Q.T, np.arange(len(counted)) == state)
    if apart.any():
        raise several_classes("Q", int(apart.argmax()), state)


def rounding_of(Q: Operator, rates: Array) -> float:
    """Return the rounding in a rate of leaving: the terms of a lazy diagonal may cancel."""
    largest = float(np.abs(rates).max())
    for scale, factors in terms_of(Q):
        if all(f.kind != "operator" and f.shape[0] == f.shape[1] for f in factors):
            sizes = [np.abs(f.diagonal()).max() for f in factors if f.kind != "identity"]
            largest = max(largest, abs(scale) * math.prod(map(float, sizes)))
    return float(64 * np.finfo(Q.dtype).eps * largest)

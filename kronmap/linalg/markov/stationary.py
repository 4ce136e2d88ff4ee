"""The stationary vector of a generator: the checks of the arguments, and the choice of method."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array, whole_number
from kronmap.linalg.markov.chains import GTH_STATES, small_stationary
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.generators import (
    SOLVER_VECTORS,
    leaving_rates,
    refuse_negative,
)
from kronmap.linalg.markov.large import most_moves, solve_matrix, solve_operator
from kronmap.linalg.markov.solution import Solution
from kronmap.linalg.markov.trains.solver import MOST_RANK, solve_in_train_form
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, as_operator

DEFAULT_TOL = {"array": 1e-12, "tt": 1e-4}
DEFAULT_MAXITER = {"array": 20_000, "tt": 60}

_DENSE_STATES = 200


#: A vector, a tensor train, or either with its `SolverInfo`, as the arguments ask.
StationaryResult: TypeAlias = Any


def stationary(
    Q: Matrix,
    *,
    tol: float | None = None,
    x0: ArrayLike | None = None,
    maxiter: int | None = None,
    format: str = "array",
    rank: int = MOST_RANK,
    full_output: bool = False,
) -> StationaryResult:
    """Return the probability vector x with `x @ Q = 0`.

    Narrow chains are solved by GTH elimination, and others by a preconditioned iteration. Its
    answer is tested for sets of states that the chain hardly ever leaves, and aggregation takes
    over if there are any. An answer that stays in doubt comes with a `KronmapWarning`.

    Args:
        Q: A generator: an operator, or a dense or sparse matrix.
        tol: The residual to reach, as defined in `SolverInfo`: 1e-12, or 1e-4 for a tensor train.
        x0: A first guess for the iteration.
        maxiter: The most preconditioned products with `Q`, 20,000; or the most sweeps, 60.
        format: `"tt"` gives a `TensorTrain`, for spaces too large for one vector.
        rank: The largest rank of that train.
        full_output: Return `(x, info)`, with a `SolverInfo`.

    Returns:
        The vector, or a `TensorTrain`; with `full_output`, the pair of that and a `SolverInfo`.

    Raises:
        InvalidModelError: `Q` is no generator, or has several closed classes.
        ConvergenceError: The tolerance was not reached.

    Examples:
        >>> km.stationary([[-1, 1], [3, -3]])
        array([0.75, 0.25])
    """
    if format not in DEFAULT_TOL:
        raise InvalidModelError(f"format must be 'array' or 'tt', not {format!r}.")
    if tol is None:
        tol = DEFAULT_TOL[format]
    else:
        tol = positive_number(tol, "tol")
    if maxiter is None:
        maxiter = DEFAULT_MAXITER[format]
    else:
        maxiter = whole_number(maxiter, "maxiter", 1)
    operator = as_operator(Q, "Q")
    if format == "tt":
        rank = whole_number(rank, "rank", 1)
        train = solve_in_train_form(operator, tol, maxiter, rank, partial(stationary, operator))
        train.warn_if_unsure(train.info.error, "Some marginal probabilities")
        return (train.vector, train.info) if full_output else train.vector
    found = _solve(Q, operator, x0, tol, maxiter)
    return (found.vector, found.info) if full_output else found.vector


def _solve(
    Q: Matrix, operator: Operator, x0: ArrayLike | None, tol: float, maxiter: int
) -> Solution:
    rates = leaving_rates(operator)
    start = None if x0 is None else _start(x0, len(rates))
    if isinstance(Q, LinearOperator) and len(rates) > GTH_STATES:
        written = partial(_solve_written, operator, rates, tol, maxiter)
        return solve_operator(operator, rates, start, tol, maxiter, written)
    matrix: Matrix
    if len(rates) <= _DENSE_STATES:
        matrix = operator.to_dense()
    else:
        matrix = operator.to_sparse(max_entries=most_moves())
    refuse_negative(matrix, rates)
    return solve_matrix(moves_of(matrix), tol, maxiter, start)


def _start(x0: ArrayLike, n: int) -> Array:
    x = real_array(x0, "x0", 1)
    if len(x) != n or x.min() < 0 or not x.any():
        raise InvalidModelError(f"x0 must be {n} non-negative numbers, not all zero.")
    return np.asarray(x / x.sum())


def _solve_written(
    Q: Operator, rates: Array, tol: float, maxiter: int, start: Array | None
) -> Solution | None:
    try:
        matrix = Q.to_sparse(max_entries=most_moves())
    except TooLargeError:
        return None
    refuse_negative(matrix, rates)
    return solve_matrix(moves_of(matrix), tol, maxiter, start, iterate=start is None)


def chain_stationary(P: Operator, name: str) -> Array:
    """Return the stationary vector of a stochastic operator."""
    n = P.shape[0]
    if n <= GTH_STATES:
        return small_stationary(np.eye(n) @ P, name)
    # Each step of P is taken at rate 1, so its diagonal, which may be costly, is never needed.
    Q = P - as_operator(sp.eye_array(n))
    rates = np.ones(n)
    require_memory(8 * SOLVER_VECTORS * n, f"The stationary vector of {name.lower()}")
    maxiter = DEFAULT_MAXITER["array"]
    written = partial(_solve_written, Q, rates, 1e-13, maxiter)
    return solve_operator(Q, rates, None, 1e-13, maxiter, written).vector

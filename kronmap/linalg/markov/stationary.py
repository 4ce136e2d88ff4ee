"""The stationary vector of a generator: the checks of the arguments, and the choice of method."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array, whole_number
from kronmap.linalg.markov.chains import GTH_STATES, small_stationary
from kronmap.linalg.markov.generators import (
    SOLVER_VECTORS,
    leaving_rates,
    refuse_negative,
    relative_residual,
)
from kronmap.linalg.markov.krylov import iterate
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.markov.train_solver import solve_in_train_form
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, as_operator

DEFAULT_TOL = {"array": 1e-12, "tt": 1e-4}
DEFAULT_MAXITER = {"array": 20_000, "tt": 60}


#: A vector, a tensor train, or either with its `SolverInfo`, as the arguments ask.
StationaryResult: TypeAlias = Any


def stationary(
    Q: Matrix,
    *,
    tol: float | None = None,
    x0: ArrayLike | None = None,
    maxiter: int | None = None,
    format: str = "array",
    rank: int = 150,
    full_output: bool = False,
) -> StationaryResult:
    """Return the probability vector x with `x @ Q = 0`.

    Small chains are solved by GTH elimination, and large ones by preconditioned Krylov methods
    that only multiply vectors with `Q`.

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
        found: tuple[Any, SolverInfo] = solve_in_train_form(
            operator, tol, maxiter, whole_number(rank, "rank", 1)
        )
        if full_output:
            return found
        return found[0]
    rates = leaving_rates(operator)
    start = None if x0 is None else _start(x0, len(rates))
    if len(rates) <= GTH_STATES:
        matrix = operator.to_dense().astype(float)
        np.fill_diagonal(matrix, 0)
        refuse_negative(matrix, rates)
        x = small_stationary(np.maximum(matrix, 0), "Q")
        found = x, SolverInfo("gth", relative_residual(operator, x, rates), 0)
    else:
        if not isinstance(Q, LinearOperator):
            refuse_negative(sp.csr_array(Q) + sp.diags_array(rates), rates)
        found = iterate(operator, rates, start, tol, maxiter)
    if full_output:
        return found
    return found[0]


def _start(x0: ArrayLike, n: int) -> Array:
    x = real_array(x0, "x0", 1)
    if len(x) != n or x.min() < 0 or not x.any():
        raise InvalidModelError(f"x0 must be {n} non-negative numbers, not all zero.")
    return np.asarray(x / x.sum())


def chain_stationary(P: Operator, name: str) -> Array:
    """Return the stationary vector of a stochastic operator."""
    n = P.shape[0]
    if n <= GTH_STATES:
        return small_stationary(np.eye(n) @ P, name)
    # Each step of P is taken at rate 1, so its diagonal, which may be costly, is never needed.
    Q = P - as_operator(sp.eye_array(n))
    require_memory(8 * SOLVER_VECTORS * n, f"The stationary vector of {name.lower()}")
    return iterate(Q, np.ones(n), None, 1e-13, 20_000)[0]

"""The stationary vector of a generator: the checks of the arguments."""

from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array, whole_number
from kronmap.linalg.markov.generators import SOLVER_VECTORS
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.small_chains import GTH_STATES, small_stationary
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.storages import OperatorChain, chain_of
from kronmap.linalg.markov.trains.solver import MOST_RANK, solve_in_train_form
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, as_operator, identity

_FORMATS = {
    "array": (SolverSettings(), ("gth", "bicgstab", "aggregation")),
    "tt": (SolverSettings(tol=1e-4, maxiter=60), ("amen", "nested")),
}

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
    method: str | None = None,
    full_output: bool = False,
    discrete: bool = False,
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
        method: The one to try first: `"gth"`, `"bicgstab"` or `"aggregation"`; for a train,
            `"amen"` or `"nested"`. Where it cannot vouch for its answer, another takes over.
        full_output: Return `(x, info)`, with a `SolverInfo`.
        discrete: `Q` is a stochastic matrix, and `x @ Q = x`. The chain may be periodic.

    Returns:
        The vector, or a `TensorTrain`; with `full_output`, the pair of that and a `SolverInfo`.

    Raises:
        InvalidModelError: `Q` is no generator, or has several closed classes.
        ConvergenceError: The tolerance was not reached.

    Examples:
        >>> km.stationary([[-1, 1], [3, -3]])
        array([0.75, 0.25])
    """
    settings = settings_of(format, tol, maxiter, method)
    operator = as_operator(Q, "Q")
    if format == "tt":
        rank = whole_number(rank, "rank", 1)
        generator = operator - identity(operator.shape[0]) if discrete else operator
        train = solve_in_train_form(generator, settings, rank, partial(stationary, generator))
        train.warn_if_unsure(train.info.error, "Some marginal probabilities")
        return (train.vector, train.info) if full_output else train.vector
    chain = chain_of(operator, None, discrete)
    guess = None if x0 is None else _start(x0, chain.size)
    if not isinstance(Q, LinearOperator):
        chain = chain.as_matrix()
    found = LongRun(chain, settings, guess).solution()
    return (found.vector, found.info) if full_output else found.vector


def settings_of(
    format: str, tol: float | None = None, maxiter: int | None = None, method: str | None = None
) -> SolverSettings:
    """Check the options of `stationary`, and fill in those that are not given."""
    if format not in _FORMATS:
        raise InvalidModelError(f"format must be 'array' or 'tt', not {format!r}.")
    default, methods = _FORMATS[format]
    if method not in (None, *methods):
        raise InvalidModelError(
            f"method must be {' or '.join(map(repr, methods))}, not {method!r}."
        )
    return SolverSettings(
        default.tol if tol is None else positive_number(tol, "tol"),
        default.maxiter if maxiter is None else whole_number(maxiter, "maxiter", 1),
        method,
    )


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
    require_memory(8 * SOLVER_VECTORS * n, f"The stationary vector of {name.lower()}")
    chain = OperatorChain(P - as_operator(sp.eye_array(n)), leaving=np.ones(n))
    return LongRun(chain, SolverSettings(tol=1e-13)).solution().vector

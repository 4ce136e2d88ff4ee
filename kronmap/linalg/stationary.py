"""The stationary vector of a generator, from products with vectors alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array, whole_number
from kronmap.linalg.chains import GTH_STATES, several_classes, small_stationary
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators import Operator, as_operator
from kronmap_kernels.threads import single_blas_thread

ROW_SUM_TOLERANCE = 1e-9  # Of a row's scale: passes rounding, and stops a rate that was left out.
_VECTORS = 14  # That BiCGSTAB and its checks hold at once.
_RESTART = 400  # Iterations after which the true residual is taken, and BiCGSTAB starts afresh.


@dataclass(frozen=True)
class SolverInfo:
    """How a stationary vector was found.

    Attributes:
        method: The name of the method.
        residual: The norm |x Q| over the total rate of moves |x diag(Q)|. It has no unit.
        iterations: Products with the generator, or sweeps; 0 for a direct method.
    """

    method: str
    residual: float
    iterations: int


def stationary(
    Q: Matrix,
    *,
    tol: float = 1e-12,
    x0: ArrayLike | None = None,
    maxiter: int = 20_000,
    full_output: bool = False,
) -> Any:
    """Return the probability vector x with `x @ Q = 0`.

    Small chains are solved by GTH elimination, and large ones by Krylov methods that only
    multiply vectors with `Q`.

    Args:
        Q: A generator: an operator, or a dense or sparse matrix.
        tol: The residual to reach, as defined in `SolverInfo`.
        x0: A first guess for the iteration.
        maxiter: The most products with `Q`.
        full_output: Return `(x, info)`, with a `SolverInfo`.

    Raises:
        InvalidModelError: `Q` is no generator, or has several closed classes.
        ConvergenceError: The tolerance was not reached.
    """
    operator = as_operator(Q, "Q")
    tol, maxiter = positive_number(tol, "tol"), whole_number(maxiter, "maxiter", 1)
    rates = leaving_rates(operator)
    start = None if x0 is None else _start(x0, len(rates))
    if len(rates) <= GTH_STATES:
        matrix = operator.to_dense().astype(float)
        np.fill_diagonal(matrix, 0)
        _refuse_negative(matrix, rates)
        x = small_stationary(np.maximum(matrix, 0), "Q")
        info = SolverInfo("gth", _residual(operator, x, rates), 0)
    else:
        if not isinstance(Q, LinearOperator):
            _refuse_negative(sp.csr_array(Q) + sp.diags_array(rates), rates)
        with single_blas_thread():
            x, info = _iterate(operator, rates, start, tol, maxiter)
        _require_one_class(operator, int(x.argmax()))
    return (x, info) if full_output else x


def leaving_rates(Q: Operator) -> Array:
    """Return minus the diagonal of `Q`, having checked that its rows sum to zero."""
    if Q.shape[0] != Q.shape[1] or Q.dtype.kind == "c":
        raise InvalidModelError(f"Q must be square and real, not {Q.dtype} of shape {Q.shape}.")
    require_memory(8 * _VECTORS * Q.shape[0], "Solving for a vector over these states")
    rates, sums = -Q.diagonal().astype(float), Q @ np.ones(Q.shape[0])
    # Terms cancel in a lazy diagonal, which leaves rounding on the scale of the largest rate.
    noise = 64 * np.finfo(Q.dtype).eps * np.abs(rates).max()
    bad = ~(np.abs(sums) <= ROW_SUM_TOLERANCE * np.abs(rates) + noise) | (rates < -noise)
    if bad.any():
        i = int(bad.argmax())
        raise InvalidModelError(
            f"Q is not a generator: row {i} sums to {sums[i]:.3g}, with diagonal {-rates[i]:.3g}. "
            "For a stochastic matrix P, pass P - I."
        )
    return np.asarray(np.maximum(rates, 0))


def _refuse_negative(moves: Matrix, rates: Array) -> None:
    entries = sp.coo_array(moves)
    bad = np.flatnonzero(entries.data < -ROW_SUM_TOLERANCE * rates[entries.row])
    if len(bad):
        i, j, rate = entries.row[bad[0]], entries.col[bad[0]], entries.data[bad[0]]
        raise InvalidModelError(
            f"Q is not a generator: Q[{i}, {j}] is {rate:.3g}, a negative rate."
        )


def _start(x0: ArrayLike, n: int) -> Array:
    x = real_array(x0, "x0", 1)
    if len(x) != n or x.min() < 0 or not x.any():
        raise InvalidModelError(f"x0 must be {n} non-negative numbers, not all zero.")
    return np.asarray(x / x.sum())


def _residual(Q: Operator, x: Array, rates: Array) -> float:
    return float(np.abs(x @ Q).sum() / (np.abs(x) @ rates or 1.0))


def _iterate(
    Q: Operator, rates: Array, start: Array | None, tol: float, maxiter: int
) -> tuple[Array, SolverInfo]:
    """Solve for a correction to the flows x * rates, which makes the rows of equal scale."""
    n, products = len(rates), 0
    if not rates.all():  # An absorbing state: the answer, unless there is another closed class.
        return np.eye(1, n, int(rates.argmin()))[0], SolverInfo("absorbing", 0.0, 0)
    holding, scaled = 1 / rates, np.empty(n)

    def apply(flow: Array) -> Array:
        nonlocal products
        products += 1
        return np.multiply(flow, holding, out=scaled) @ Q  # type: ignore[no-any-return]

    system = LinearOperator((n, n), matvec=apply, dtype=float)  # type: ignore[call-overload]
    x = np.full(n, 1 / n) if start is None else start
    residual, method = _residual(Q, x, rates), "bicgstab"
    while residual > tol and products < maxiter:
        b = -(x @ Q)
        size, left = np.linalg.norm(b), min(2 * _RESTART, maxiter - products)
        b /= size
        goal = max(0.1 * tol / residual, 1e-13)
        if method == "bicgstab":
            flow, _ = bicgstab(system, b, rtol=goal, maxiter=-(-left // 2))
        else:
            flow, _ = gcrotmk(system, b, rtol=goal, maxiter=-(-left // 20), m=min(20, left), k=10)
        trial = x + size * flow * holding
        trial = np.maximum(trial / trial.sum(), 0)
        trial /= trial.sum()
        reached = _residual(Q, trial, rates)
        if not reached < residual / 2 and method == "bicgstab":
            method = "gcrotmk"  # Slower and larger, but it cannot break down.
            require_memory(8 * 80 * n, "The fallback from BiCGSTAB")
        if reached < residual or (method == "gcrotmk" and np.isfinite(reached)):
            x, residual = trial, reached
    if not residual <= tol:
        raise ConvergenceError(
            f"The residual is {residual:.1e} after {products} products, not {tol:.0e}. "
            "Raise maxiter or tol, or pass a better x0."
        )
    return x, SolverInfo(method, residual, products)


def _require_one_class(Q: Operator, state: int) -> None:
    """Check that every state leads to `state`, by a backward search in products with `Q`."""
    reached = np.zeros(Q.shape[0])
    reached[state], count = 1.0, 1
    inflow = np.empty_like(reached)
    while count < len(reached):
        reached[Q.matvec(reached, out=inflow) > 0] = 1.0
        count, before = np.count_nonzero(reached), count
        if count == before:
            raise several_classes("Q", int(reached.argmin()), state)


def chain_stationary(P: Operator, name: str) -> Array:
    """Return the stationary vector of a stochastic operator."""
    n = P.shape[0]
    if n <= GTH_STATES:
        return small_stationary(np.eye(n) @ P, name)
    # Each step of P is taken at rate 1, so its diagonal, which may be costly, is never needed.
    Q = P - as_operator(sp.eye_array(n))
    require_memory(8 * _VECTORS * n, f"The stationary vector of {name.lower()}")
    with single_blas_thread():
        x, _ = _iterate(Q, np.ones(n), None, 1e-13, 20_000)
    _require_one_class(Q, int(x.argmax()))
    return x

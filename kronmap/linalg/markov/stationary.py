"""The stationary vector of a generator, from products with vectors alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array, whole_number
from kronmap.linalg.markov.amen import stationary_train
from kronmap.linalg.markov.chains import GTH_STATES, several_classes, small_stationary
from kronmap.linalg.markov.nested import nested_train
from kronmap.linalg.markov.preconditioner import banded_inverse, mean_field
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, as_operator
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator, require_modes
from kronmap_kernels.threads import single_blas_thread

ROW_SUM_TOLERANCE = 1e-9  # Of a row's scale: passes rounding, and stops a rate that was left out.
_DEFAULTS = {"array": (1e-12, 20_000), "tt": (1e-4, 60)}
_ROUGH, _ANOTHER_ANSWER = 2e-3, 0.05  # A second, rough solve must agree on each marginal this well.
_VECTORS = 14  # That BiCGSTAB and its checks hold at once.
_RESTART = 400  # Iterations after which the true residual is taken, and BiCGSTAB starts afresh.


@dataclass(frozen=True)
class SolverInfo:
    """How a stationary vector was found.

    Attributes:
        method: The name of the method.
        residual: The norm |x Q| over the total rate of moves |x diag(Q)|. It has no unit.
        iterations: Preconditioned products with the generator, or sweeps; 0 for a direct method.
        ranks: Those of a tensor train, whose residual is Euclidean and scaled by the marginals.
            For the method "nested truncation" it is the last change of any marginal probability.
    """

    method: str
    residual: float
    iterations: int
    ranks: tuple[int, ...] = ()


def stationary(
    Q: Matrix,
    *,
    tol: float | None = None,
    x0: ArrayLike | None = None,
    maxiter: int | None = None,
    format: str = "array",
    rank: int = 150,
    full_output: bool = False,
) -> Any:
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

    Raises:
        InvalidModelError: `Q` is no generator, or has several closed classes.
        ConvergenceError: The tolerance was not reached.
    """
    if format not in _DEFAULTS:
        raise InvalidModelError(f"format must be 'array' or 'tt', not {format!r}.")
    tol = _DEFAULTS[format][0] if tol is None else positive_number(tol, "tol")
    maxiter = _DEFAULTS[format][1] if maxiter is None else whole_number(maxiter, "maxiter", 1)
    operator = as_operator(Q, "Q")
    if format == "tt":
        found: tuple[Any, SolverInfo] = _in_train_form(
            operator, tol, maxiter, whole_number(rank, "rank", 1)
        )
        return found if full_output else found[0]
    rates = leaving_rates(operator)
    start = None if x0 is None else _start(x0, len(rates))
    if len(rates) <= GTH_STATES:
        matrix = operator.to_dense().astype(float)
        np.fill_diagonal(matrix, 0)
        _refuse_negative(matrix, rates)
        x = small_stationary(np.maximum(matrix, 0), "Q")
        found = x, SolverInfo("gth", _residual(operator, x, rates), 0)
    else:
        if not isinstance(Q, LinearOperator):
            _refuse_negative(sp.csr_array(Q) + sp.diags_array(rates), rates)
        found = iterate(operator, rates, start, tol, maxiter)
    return found if full_output else found[0]


def _in_train_form(
    Q: Operator, tol: float, sweeps: int, rank: int
) -> tuple[TensorTrain, SolverInfo]:
    modes = require_modes(Q)
    train, (generators, guesses) = TrainOperator._of_modes(modes), modes.mean_field()
    rate = -sum(float(p @ np.diag(G)) for p, G in zip(guesses, generators, strict=True))
    sums = TensorTrain([core.sum(axis=2) / np.sqrt(core.shape[1]) for core in train.cores])
    if not sums.norm() <= 1e-7 * sum(np.abs(G).max() for G in generators):
        raise InvalidModelError("Q is not a generator: its rows do not sum to zero.")
    with single_blas_thread():
        try:
            x, residual, done = stationary_train(train, guesses, rate, tol, sweeps, rank)
        except ConvergenceError as stalled:
            try:
                x, change, done = nested_train(train, guesses, rate, tol, rank)
            except (ConvergenceError, InvalidModelError, np.linalg.LinAlgError):
                raise stalled from None
            return x, SolverInfo("nested truncation", change, done, x.ranks)
        # With several closed classes the answer would depend on the guess.
        other = [
            p * np.random.default_rng(0).uniform(0.5, 1.5, len(p)) * np.linspace(1, 1.5, len(p))
            for p in guesses
        ]
        y = stationary_train(
            train, [p / p.sum() for p in other], rate, max(tol, _ROUGH), sweeps, rank
        )[0]
    if (
        max(np.abs(x.marginal(k) - y.marginal(k)).sum() for k in range(len(guesses)))
        > _ANOTHER_ANSWER
    ):
        raise InvalidModelError(
            "Two starts give different vectors: Q has several closed classes, or mixes too slowly"
            " for this tol."
        )
    return x, SolverInfo("amen", residual, done, x.ranks)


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


def iterate(
    Q: Operator,
    rates: Array,
    start: Array | None,
    tol: float,
    maxiter: int,
    origin: Array | None = None,
) -> tuple[Array, SolverInfo]:
    """Solve for corrections by one method after the other, until one keeps gaining.

    With a mask `origin`, only the states that it leads to count.
    """
    n, products, factored = len(rates), 0, False
    # If every state leads back to the origin, there is one closed class and nothing to leave out.
    unique = origin is not None and spread(Q.T, np.arange(n) == origin.argmax()).all()
    counted = np.ones(n, bool) if origin is None or unique else spread(Q, origin)
    start = start if counted.all() else counted / counted.sum()
    if (counted & (rates == 0)).any():  # The answer, unless there is another closed class.
        x = np.eye(1, n, int((counted & (rates == 0)).argmax()))[0]
        _require_one_class(Q, int(x.argmax()), counted)
        return x, SolverInfo("absorbing", 0.0, 0)
    structure = mean_field(Q, rates) if counted.all() else None
    methods: list[tuple[str, Callable[[Array], Array]]] = [
        (name, lambda y: y / np.where(counted, rates, 1)) for name in ("bicgstab", "gcrotmk")
    ]
    x = np.full(n, 1 / n) if start is None else start
    if structure is not None:
        methods.insert(0, ("bicgstab, mean-field preconditioner", structure[1]))
        x, structure = structure[0] if start is None else start, None

    def apply(y: Array) -> Array:
        nonlocal products
        products += 1
        return methods[0][1](y) @ Q  # type: ignore[no-any-return]

    system = LinearOperator((n, n), matvec=apply, dtype=float)
    residual = _residual(Q, x, rates)
    with single_blas_thread(), np.errstate(all="ignore"):
        while residual > tol and products < maxiter:
            b = x @ Q
            size, left = np.linalg.norm(b), min(2 * _RESTART, maxiter - products)
            b /= -size
            goal = max(0.3 * tol / residual, 1e-13)
            if len(methods) > 1:
                trial, _ = bicgstab(system, b, rtol=goal, maxiter=-(-left // 2))
            else:  # Slower and larger, but it cannot break down.
                require_memory(8 * 80 * n, "The fallback from BiCGSTAB")
                trial, _ = gcrotmk(
                    system, b, rtol=goal, maxiter=-(-left // 20), m=min(20, left), k=10
                )
            trial = x + size * methods[0][1](trial)
            trial = np.maximum(trial / trial.sum(), 0)
            trial /= trial.sum()
            reached = _residual(Q, trial, rates)
            if reached < residual or (len(methods) == 1 and np.isfinite(reached)):
                x, residual, before = trial, reached, residual
            else:
                before = residual
            if residual > max(before / 100, tol) and len(methods) > 1:
                methods.pop(0)
                if not factored and (direct := banded_inverse(Q, rates)):
                    methods.insert(0, ("bicgstab, sparse LU", direct))
                factored = True
    if not residual <= tol:
        raise ConvergenceError(
            f"The residual is {residual:.1e} after {products} products, not {tol:.0e}. "
            "Raise maxiter or tol, or pass a better x0."
        )
    if not unique:
        _require_one_class(Q, int(x.argmax()), counted)
    return x, SolverInfo(methods[0][0], residual, products)


def spread(Q: Operator, states: Array) -> Array:
    """Return the mask of the states that the given ones lead to, by products with `Q`."""
    reached, count = states.astype(float), 0
    inflow = np.empty_like(reached)
    while count < (count := int(np.count_nonzero(reached))) < len(reached):
        np.maximum(reached, Q.vecmat(reached, out=inflow) > 0, out=reached)
    return reached > 0


def _require_one_class(Q: Operator, state: int, counted: Array) -> None:
    """Check that every state that counts leads to `state`."""
    apart = counted & ~spread(Q.T, np.arange(len(counted)) == state)
    if apart.any():
        raise several_classes("Q", int(apart.argmax()), state)


def chain_stationary(P: Operator, name: str) -> Array:
    """Return the stationary vector of a stochastic operator."""
    n = P.shape[0]
    if n <= GTH_STATES:
        return small_stationary(np.eye(n) @ P, name)
    # Each step of P is taken at rate 1, so its diagonal, which may be costly, is never needed.
    Q = P - as_operator(sp.eye_array(n))
    require_memory(8 * _VECTORS * n, f"The stationary vector of {name.lower()}")
    return iterate(Q, np.ones(n), None, 1e-13, 20_000)[0]

"""The stationary vector of a large chain, by preconditioned Krylov methods.

Each round solves d Q = -x Q for a correction d to the current vector x. It uses BiCGSTAB (van der
Vorst, 1992) with the best preconditioner at hand, and moves on to the next method when a round
gains little. The last resort is GCROT (Hicken and Zingg, 2010), which cannot break down.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.generators import relative_residual, require_one_class, spread
from kronmap.linalg.markov.preconditioner import banded_inverse, mean_field_inverse
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator
from kronmap_kernels.threads import single_blas_thread

_RESTART = 800  # Products after which the true residual is taken, and the method starts afresh.
_GOOD_GAIN = 100  # A round that lowers the residual less gives way to the next method.


class _Method(NamedTuple):
    name: str
    precondition: Callable[[Array], Array]


def iterate(
    Q: Operator,
    rates: Array,
    start: Array | None,
    tol: float,
    maxiter: int,
    origin: Array | None = None,
) -> tuple[Array, SolverInfo]:
    """Solve x Q = 0. With a mask `origin`, only the states that it leads to count."""
    n = len(rates)
    # If every state leads back to the origin, there is one closed class and nothing to leave out.
    unique = origin is not None and spread(Q.T, np.arange(n) == origin.argmax()).all()
    if origin is None or unique:
        counted = np.ones(n, bool)
    else:
        counted = spread(Q, origin)

    absorbing = counted & (rates == 0)
    if absorbing.any():
        state = int(absorbing.argmax())
        require_one_class(Q, state, counted)
        return np.eye(1, n, state)[0], SolverInfo("absorbing", 0.0, 0)

    def jacobi(y: Array) -> Array:
        return y / np.where(counted, rates, 1)

    methods = [_Method("bicgstab", jacobi), _Method("gcrotmk", jacobi)]
    if not counted.all():
        start = counted / counted.sum()
    elif structure := mean_field_inverse(Q, rates):
        methods.insert(0, _Method("bicgstab, mean-field preconditioner", structure[1]))
        if start is None:
            start = structure[0]
        del structure
    if start is None:
        start = np.full(n, 1 / n)

    with single_blas_thread(), np.errstate(all="ignore"):
        x, info = _refine(Q, rates, start, methods, tol, maxiter)
    if not unique:
        require_one_class(Q, int(x.argmax()), counted)
    return x, info


def _refine(
    Q: Operator, rates: Array, x: Array, methods: list[_Method], tol: float, maxiter: int
) -> tuple[Array, SolverInfo]:
    residual = relative_residual(Q, x, rates)
    products = 0
    tried_factoring = False
    while residual > tol and products < maxiter:
        gain_wanted = max(0.3 * tol / residual, 1e-13)
        trial, used = _corrected(Q, x, methods[0], gain_wanted, min(_RESTART, maxiter - products))
        products += used

        before = residual
        reached = relative_residual(Q, trial, rates)
        last_resort = len(methods) == 1
        if reached < residual or (last_resort and np.isfinite(reached)):
            x = trial
            residual = reached
        if residual > max(before / _GOOD_GAIN, tol) and not last_resort:
            methods.pop(0)
            if not tried_factoring and (direct := banded_inverse(Q, rates)):
                methods.insert(0, _Method("bicgstab, sparse LU", direct))
            tried_factoring = True
    if not residual <= tol:
        raise ConvergenceError(
            f"The residual is {residual:.1e} after {products} products, not {tol:.0e}. "
            "Raise maxiter or tol, or pass a better x0."
        )
    return x, SolverInfo(methods[0].name, residual, products)


def _corrected(Q: Operator, x: Array, method: _Method, rtol: float, most: int) -> tuple[Array, int]:
    """Make one round of at most `most` products. Returns the new vector, and the products made."""
    products = 0

    def apply(y: Array) -> Array:
        nonlocal products
        products += 1
        return Q.vecmat(method.precondition(y))

    system = LinearOperator(Q.shape, matvec=apply, dtype=float)
    b = Q.vecmat(x)
    size = np.linalg.norm(b)
    b /= -size
    if method.name == "gcrotmk":
        require_memory(8 * 80 * len(x), "The fallback from BiCGSTAB")
        y, _ = gcrotmk(system, b, rtol=rtol, maxiter=math.ceil(most / 20), m=min(20, most), k=10)
    else:
        y, _ = bicgstab(system, b, rtol=rtol, maxiter=math.ceil(most / 2))
    y = x + size * method.precondition(y)
    y = np.maximum(y / y.sum(), 0)
    return y / y.sum(), products

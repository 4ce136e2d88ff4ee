"""The stationary vector of a large chain: the cheapest method whose error can be vouched for.

1. Elimination, if the chain is narrow enough for it to be quick.
2. BiCGSTAB, if its answer passes the test for wells.
3. For a composed chain, the same with aggregation along its axes.
4. Elimination, if that takes seconds; and else multilevel aggregation.

The first and the last need the matrix written out.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from kronmap.errors import warn
from kronmap.linalg.arrays import Array, Matrix, row_sums
from kronmap.linalg.markov.chains import GTH_STATES, closed_class, restricted
from kronmap.linalg.markov.elimination import BandOrdering, Elimination
from kronmap.linalg.markov.generators import require_one_class, rounding_of, spread
from kronmap.linalg.markov.iterative.checked import Iteration
from kronmap.linalg.markov.iterative.multilevel import aggregate
from kronmap.linalg.markov.solution import Solution, SolverInfo
from kronmap.linalg.memory import allowed_bytes
from kronmap.linalg.operators.operator import Operator, as_operator

_QUICK_PRODUCTS = 5000  # For each move: elimination then takes as long as an iteration.
SLOW_PRODUCTS = 2e10  # A second or two.
_LAST_PRODUCTS = 1e12
_DEEP_STATES = 30_000  # Up to here every probability is made relatively accurate, however small.
_WRITTEN_STATES = 200_000  # Up to here the matrix is written out before the axes are tried.
_BYTES_PER_MOVE = 150  # Of multilevel aggregation.
_CYCLES = 300
_DOUBTFUL = 1e-6  # A larger error gives a warning, unless `tol` allows it.


def eliminated(moves: Matrix, band: BandOrdering | None = None) -> Solution | None:
    """Solve an irreducible chain directly; None if its range is beyond floating-point numbers."""
    n = moves.shape[0]
    x = Elimination(moves, np.zeros(n), band).stationary()
    if x is None:
        return None
    error = 4 * np.finfo(float).eps * (n + abs(np.log(max(x.min(), 1e-300))))
    return Solution(x, SolverInfo("gth", _residual(moves, x), 0, error=float(error)))


def _residual(moves: Matrix, x: Array) -> float:
    outflows = x * row_sums(moves)
    return float(np.abs(x @ moves - outflows).sum() / (outflows.sum() or 1.0))


def _thoroughly(moves: Matrix, band: BandOrdering, start: Array, tol: float) -> Solution:
    """Solve an irreducible chain with every entry relatively accurate."""
    if band.fits(SLOW_PRODUCTS) and (found := eliminated(moves, band)):
        return found
    wanted = 100 * tol
    logs, errors, cycles = aggregate(moves, start, wanted, _CYCLES)
    x = np.exp(logs)
    worst = float(errors.max())
    if worst > 100 * wanted and band.fits(_LAST_PRODUCTS) and (found := eliminated(moves, band)):
        return found
    if worst > max(_DOUBTFUL, wanted):
        warn(
            f"The stationary vector did not settle in {cycles} cycles: its entries may be off by"
            f" a share of {min(worst, 1):.0e}."
        )
    info = SolverInfo("multilevel aggregation", _residual(moves, x), cycles, error=min(worst, 2.0))
    return Solution(x, info)


def _suffices(found: Solution) -> bool:
    return len(found.vector) > _DEEP_STATES or found.vector.min() > found.floor


def solve_irreducible(
    moves: Matrix,
    tol: float,
    maxiter: int,
    start: Array | None = None,
    *,
    iterate: bool = True,
) -> Solution:
    """Solve a chain whose states all lead to each other, given its moves between different states.

    `iterate` says whether BiCGSTAB is worth a try.
    """
    n = moves.shape[0]
    band = BandOrdering.of(moves)
    if n > GTH_STATES:
        moves = sp.csr_array(moves)
    if n <= GTH_STATES or band.fits(_QUICK_PRODUCTS * moves.nnz):
        iterate = False
    if iterate:
        rates = row_sums(moves)
        iteration = Iteration(
            as_operator(moves - sp.diags_array(rates)), rates, start, tol, maxiter, False
        )
        found = iteration.solve()
        if found and _suffices(found):
            return found
        start = iteration.vector
    return _thoroughly(moves, band, np.ones(n) if start is None else start, tol)


def solve_matrix(
    moves: Matrix, tol: float, maxiter: int, start: Array | None = None, *, iterate: bool = True
) -> Solution:
    """Solve a chain with one closed class. The arguments are those of `solve_irreducible`."""
    states = closed_class(moves, "Q")
    if start is not None:
        start = start[states] + 1e-300
    found = solve_irreducible(restricted(moves, states), tol, maxiter, start, iterate=iterate)
    x = np.zeros(moves.shape[0])
    x[states] = found.vector
    return found._replace(vector=x)


def most_moves() -> int:
    """Return the most moves that are written out."""
    return min(allowed_bytes() // _BYTES_PER_MOVE, 2**31 - 1)


def solve_operator(
    Q: Operator,
    rates: Array,
    start: Array | None,
    tol: float,
    maxiter: int,
    written: Callable[[Array | None], Solution | None],
    origin: Array | None = None,
) -> Solution:
    """Solve a chain through its products with vectors, as far as that can be trusted.

    `written` takes the best vector so far and solves the chain as a matrix, or gives None if that
    is too large. With a mask `origin`, only the states that it leads to count.
    """
    guess = None
    if rates.min() > 100 * rounding_of(Q, rates):
        iteration = Iteration(Q, rates, start, tol, maxiter, patient=False)
        found = iteration.solve()
        if found is None and len(rates) > _WRITTEN_STATES:
            found = iteration.solve_along_axes()
        if found and _suffices(found):
            return found
        guess = iteration.vector
    return written(guess) or _unwritten(Q, rates, tol, maxiter, origin)


def _unwritten(
    Q: Operator, rates: Array, tol: float, maxiter: int, origin: Array | None
) -> Solution:
    """Leave out the states that do not count, iterate as long as allowed, and warn of wells."""
    n = len(rates)
    counted = np.ones(n, bool) if origin is None else spread(Q, origin)
    absorbing = counted & (rates == 0)
    if absorbing.any():
        state = int(absorbing.argmax())
        require_one_class(Q, state, counted)
        return Solution(np.eye(1, n, state)[0], SolverInfo("absorbing", 0.0, 0))

    iteration = Iteration(Q, np.where(counted, rates, np.inf), None, tol, maxiter, patient=True)
    if found := iteration.solve():
        return found
    require_one_class(Q, int(iteration.vector.argmax()), counted)
    if not iteration.residual <= tol:
        raise iteration.failure()
    warn(
        "This chain seems to have sets of states that it hardly ever leaves, and is too large to"
        " write out. The vector may put any share of the probability in each such set."
    )
    return Solution(
        iteration.vector, SolverInfo("bicgstab", iteration.residual, maxiter, error=2.0)
    )

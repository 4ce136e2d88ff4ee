"""The long-run distribution of a composition from its start, on the state space that suits it."""

from typing import NamedTuple

import numpy as np

from kronmap.compose.measures import VectorOccupancy
from kronmap.compose.spaces import ListedSpace, ProductSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError, TooLargeError, warn
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.subspaces import invariant_span
from kronmap.linalg.markov.chains import GTH_STATES
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.generators import leaving_rates
from kronmap.linalg.markov.large import solve_operator
from kronmap.linalg.markov.passage import limit_from
from kronmap.linalg.markov.solution import Solution, SolverInfo
from kronmap.linalg.markov.stationary import DEFAULT_MAXITER, DEFAULT_TOL

_SPARSELY_REACHED = 50  # The reachable states are listed if the product has so many times more.
_SEARCHED_FIRST = 2**20  # That search gives up here, unless the product is too large anyway.
_MAXITER = DEFAULT_MAXITER["array"]


class LongRun(NamedTuple):
    """A distribution, how it was found, and the probability below which it loses its digits."""

    occupancy: VectorOccupancy
    info: SolverInfo
    floor: float = 0.0


def solve_long_run(product: ProductSpace, markovian: bool, tol: float | None) -> LongRun:
    """Solve on the reachable states if they are few, and else on the product."""
    tol = tol or DEFAULT_TOL["array"]
    if not markovian:
        return _signed_long_run(product)
    most = max(GTH_STATES, min(product.size // _SPARSELY_REACHED, _SEARCHED_FIRST))
    if listed := ListedSpace.within(product.wiring, most):
        return _on_list(listed, tol, None)

    product.require_vector()
    on_list: list[LongRun] = []

    def written(guess: Array | None) -> Solution | None:
        listed = ListedSpace.within(product.wiring, product.size)
        if listed is None:
            return None
        if guess is None or listed.size < product.size:
            on_list.append(_on_list(listed, tol, None))
        else:
            on_list.append(_on_list(listed, tol, guess, iterate=False))
        return Solution(on_list[0].occupancy.vector, on_list[0].info)

    Q = product.generator
    found = solve_operator(Q, leaving_rates(Q), None, tol, _MAXITER, written, product.initial() > 0)
    if on_list:
        return on_list[0]
    return LongRun(VectorOccupancy(product, found.vector), found.info, found.floor)


def deepened(run: LongRun, wiring: Wiring) -> LongRun:
    """Return the solution with all its probabilities relatively accurate, if it can be listed."""
    space = run.occupancy.space
    listed = ListedSpace.within(wiring, space.size)
    if listed is None:
        return run
    guess = run.occupancy.vector
    if listed.size < space.size:
        guess = listed.from_product(guess)
    return _on_list(listed, DEFAULT_TOL["array"], guess, iterate=False)


def _on_list(space: ListedSpace, tol: float, guess: Array | None, iterate: bool = True) -> LongRun:
    moves = moves_of(space.matrix(space.wiring.all_moves()))
    found = limit_from(moves, space.initial(), tol, _MAXITER, guess, iterate=iterate)
    return LongRun(VectorOccupancy(space, found.vector), found.info, found.floor)


def _signed_long_run(product: ProductSpace) -> LongRun:
    """Solve within the vector space that the start reaches."""
    listed = ListedSpace.within(product.wiring, GTH_STATES)
    if listed is None:
        raise TooLargeError(
            f"A model that is not Markovian is solved up to {GTH_STATES:,} reachable states."
            " Reduce its parts first."
        )
    Q = dense(listed.generator)
    span = invariant_span(listed.initial()[:, None], [Q.T], 1e-12)
    _, values, right = np.linalg.svd(span.T @ Q.T @ span)
    x = span @ right[-1]
    gap = values[-2] / values[0] if len(values) > 1 else 1.0
    if not gap > 1e-12 or abs(x.sum()) < 1e-12:
        raise InvalidModelError("The generator has no unique stationary vector.")
    x /= x.sum()
    residual = np.abs(x @ Q).sum() / (np.abs(x * np.diag(Q)).sum() or 1.0)
    error = float((residual + 1e-15) / gap * np.abs(x).sum())
    if error > 1e-6:
        warn(
            f"This model is not Markovian, and so stiff that its vector may be off by {error:.0e}."
        )
    return LongRun(VectorOccupancy(listed, x), SolverInfo("svd", float(residual), 0, error=error))

"""The long-run distribution of a composition from its start, on the state space that suits it."""

from typing import NamedTuple

import numpy as np

from kronmap.compose.measures import VectorOccupancy
from kronmap.compose.merging import MergedSpace
from kronmap.compose.spaces import ListedSpace, ProductSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError, TooLargeError, warn
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.subspaces import invariant_span
from kronmap.linalg.markov.chains import GTH_STATES
from kronmap.linalg.markov.coded.long_run import CodedLongRun
from kronmap.linalg.markov.generators import SOLVER_VECTORS, leaving_rates
from kronmap.linalg.markov.large import SLOW_PRODUCTS, most_moves, solve_operator
from kronmap.linalg.markov.passage import limit_from
from kronmap.linalg.markov.solution import Solution, SolverInfo
from kronmap.linalg.markov.stationary import DEFAULT_MAXITER, DEFAULT_TOL
from kronmap.linalg.memory import allowed_bytes

_SPARSELY_REACHED = 20  # The reachable states are listed if the product has so many times more.
_MERGED_FROM = 2**16  # A smaller product is solved quickly whatever it holds.
_MAXITER = DEFAULT_MAXITER["array"]


class LongRun(NamedTuple):
    """A distribution, how it was found, and the probability below which it loses its digits."""

    occupancy: VectorOccupancy
    info: SolverInfo
    floor: float = 0.0


def best_space(wiring: Wiring) -> ProductSpace | ListedSpace:
    """Keep the generator in factors if a good share of a product is reachable, and else list."""
    product = ProductSpace(wiring)
    if product.size > _MERGED_FROM and (merged := MergedSpace(wiring)).mergers:
        product = merged
    if 8 * SOLVER_VECTORS * product.size <= allowed_bytes():
        most = max(GTH_STATES, product.size // _SPARSELY_REACHED)
        return ListedSpace.within(wiring, most) or product
    try:
        return ListedSpace(wiring)
    except TooLargeError as error:
        raise TooLargeError(f"{error} format='tt' and simulate need no list.") from None


def solve_long_run(space: ProductSpace | ListedSpace, wiring: Wiring, tol: float | None) -> LongRun:
    """Solve on a space. If that is a product on which the iteration fails, list the states."""
    tol = tol or DEFAULT_TOL["array"]
    if isinstance(space, ListedSpace):
        return _on_list(space, tol)
    on_list: list[LongRun] = []

    def written(guess: Array | None) -> Solution | None:
        listed = ListedSpace.within(wiring, space.size)
        if listed is None:
            return None
        if guess is None or listed.size < space.size:
            on_list.append(_on_list(listed, tol))
        elif listed.chain.moves <= most_moves():
            on_list.append(_thoroughly(listed, tol, VectorOccupancy(space, guess)))
        else:
            return None
        return Solution(on_list[0].occupancy.vector, on_list[0].info)

    Q = space.generator
    found = solve_operator(Q, leaving_rates(Q), None, tol, _MAXITER, written, space.initial() > 0)
    if on_list:
        return on_list[0]
    return LongRun(VectorOccupancy(space, found.vector), found.info, found.floor)


def deepened(run: LongRun, wiring: Wiring) -> LongRun:
    """Return the solution with all its probabilities relatively accurate, if it can be listed."""
    space = run.occupancy.space
    listed = space if isinstance(space, ListedSpace) else ListedSpace.within(wiring, space.size)
    if listed is None or listed.chain.moves > most_moves():
        return run
    return _thoroughly(listed, DEFAULT_TOL["array"], run.occupancy)


def _on_list(space: ListedSpace, tol: float) -> LongRun:
    found = CodedLongRun(space.chain, tol).whole()
    return LongRun(VectorOccupancy(space, found.vector[space.order]), found.info, found.floor)


def _thoroughly(space: ListedSpace, tol: float, rough: VectorOccupancy) -> LongRun:
    guess = rough.vector
    if rough.space is not space:
        guess = space.from_product(rough.space.to_product(guess))
    found = limit_from(space.moves(), space.initial(), tol, _MAXITER, guess, iterate=False)
    return LongRun(VectorOccupancy(space, found.vector), found.info, found.floor)


def slowly_mixing_long_run(space: ListedSpace, tol: float = DEFAULT_TOL["array"]) -> LongRun:
    """Solve a chain on which iterating is slow, as with long queues: by elimination, if narrow."""
    if space.size * space.chain.bandwidth**2 > SLOW_PRODUCTS:
        return _on_list(space, tol)
    return _thoroughly(space, tol, VectorOccupancy(space, np.ones(space.size)))


def signed_long_run(wiring: Wiring) -> LongRun:
    """Solve a model that is not Markovian, within the vector space that the start reaches."""
    listed = ListedSpace.within(wiring, GTH_STATES)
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

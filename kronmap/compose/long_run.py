"""The stationary distribution of a composition, on the state space that suits it."""

from typing import NamedTuple

import numpy as np

from kronmap.compose.measures import VectorOccupancy
from kronmap.compose.spaces import ListedSpace, ProductSpace
from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.subspaces import invariant_span
from kronmap.linalg.markov.chains import GTH_STATES
from kronmap.linalg.markov.generators import leaving_rates
from kronmap.linalg.markov.krylov import iterate
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.markov.stationary import DEFAULT_MAXITER, DEFAULT_TOL, stationary


class LongRun(NamedTuple):
    """A stationary distribution, and how it was found."""

    occupancy: VectorOccupancy
    info: SolverInfo


def solve_long_run(product: ProductSpace, markovian: bool, tol: float | None) -> LongRun:
    """Eliminate on the reachable states if they are few, and else iterate on the product."""
    product.require_vector()
    if listed := ListedSpace.within(product.wiring, GTH_STATES):
        if markovian:
            x, info = stationary(listed.generator, full_output=True)
        else:
            x, info = _signed_stationary(listed.initial(), dense(listed.generator))
        return LongRun(VectorOccupancy(listed, x), info)
    if not markovian:
        raise TooLargeError(
            f"A model that is not Markovian is solved up to {GTH_STATES:,} reachable states."
            " Reduce its parts first."
        )
    Q = product.generator
    tol = tol or DEFAULT_TOL["array"]
    x, info = iterate(
        Q, leaving_rates(Q), None, tol, DEFAULT_MAXITER["array"], product.initial() > 0
    )
    return LongRun(VectorOccupancy(product, x), info)


def _signed_stationary(start: Array, Q: Array) -> tuple[Array, SolverInfo]:
    """Solve within the space that the start reaches."""
    span = invariant_span(start[:, None], [Q.T], 1e-12)
    _, values, right = np.linalg.svd(span.T @ Q.T @ span)
    x = span @ right[-1]
    if (len(values) > 1 and values[-2] < 1e-12 * values[0]) or abs(x.sum()) < 1e-12:
        raise InvalidModelError("The generator has no unique stationary vector.")
    x /= x.sum()
    residual = np.abs(x @ Q).sum() / (np.abs(x * np.diag(Q)).sum() or 1.0)
    return x, SolverInfo("svd", float(residual), 0)

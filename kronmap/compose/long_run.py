"""The state space on which a composition is solved, and the solver for one of any signs."""

from dataclasses import replace

import numpy as np

from kronmap.compose.simulation import simulate
from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.spaces.merged import MergedSpace, ways_back
from kronmap.compose.spaces.product import ProductSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError, TooLargeError, warn
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.subspaces import invariant_span
from kronmap.linalg.markov.generators import SOLVER_VECTORS
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.small_chains import GTH_STATES
from kronmap.linalg.markov.solution import Solution, SolverInfo, SolverSettings
from kronmap.linalg.markov.trains.solver import MOST_RANK, TrainSolution, solve_in_train_form
from kronmap.linalg.memory import allowed_bytes

_SPARSELY_REACHED = 20  # The reachable states are listed if the product has so many times more.
_GUESSING_MOVES = 10**6
_MERGED_FROM = 2**16  # A smaller product is solved quickly whatever it holds.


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


def train_of(wiring: Wiring, settings: SolverSettings, rank: int = MOST_RANK) -> TrainSolution:
    """Return the long run as a tensor train."""

    def as_array() -> Array:
        if not wiring.is_markovian:
            return ListedSpace(wiring).to_product(SignedLongRun(wiring).solution().vector)
        space = best_space(wiring)
        return space.to_product(LongRun(space.chain).solution().vector)

    ways = ways_back(wiring) if wiring.is_markovian else []
    connected = Wiring(wiring.leaves, [], [*wiring.all_moves(), *ways])
    guesses = _simulated_marginals(wiring) if ways else []
    Q = ProductSpace(connected).generator
    return solve_in_train_form(Q, settings, rank, as_array, guesses)


def _simulated_marginals(wiring: Wiring) -> list[Array]:
    """Return a guess that is better than the mean field where leaves depend on each other."""
    leaves = [range(k, k + 1) for k, size in enumerate(wiring.sizes) if size > 1]
    try:
        run = simulate(replace(wiring, groups=leaves), (), _GUESSING_MOVES, 2, 0, None)
    except InvalidModelError:  # It has come to a halt.
        return []
    return [run.marginal(k).value + 1 / _GUESSING_MOVES for k in range(len(leaves))]


class SignedLongRun(LongRun):
    """Solves a model that is not Markovian, within the vector space that the start reaches."""

    def __init__(self, wiring: Wiring) -> None:
        listed = ListedSpace.within(wiring, GTH_STATES)
        if listed is None:
            raise TooLargeError(
                f"A model that is not Markovian is solved up to {GTH_STATES:,} reachable states."
                " Reduce its parts first."
            )
        super().__init__(listed.chain)
        self._best = _null_solution(listed)


def _null_solution(listed: ListedSpace) -> Solution:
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
    return Solution(x[np.argsort(listed.order)], SolverInfo("svd", float(residual), 0, error=error))

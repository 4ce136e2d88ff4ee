"""The times at which a composition does something: comes to some states, or fires some events."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.spaces.listed import ListedSpace
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense, row_sums
from kronmap.linalg.markov.small_chains import reachable
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions.phase_type import ME, PH, unchecked


def passage_time(space: ListedSpace, hit: Array, markovian: bool) -> ME:
    """Return the distribution of the time until one of the states in the mask `hit` is reached."""
    if hit.shape != (space.size,) or not hit.any():
        raise InvalidModelError("The target must hold some of the reachable states.")
    start = np.where(hit, 0.0, space.initial())
    if not start.any():
        raise InvalidModelError("The model starts in the target, so there is no time to wait.")
    moves = space.moves()
    before = reachable(sp.diags_array(~hit * 1.0) @ moves, start != 0) & ~hit
    leaving = moves[before]
    exits = leaving @ (hit * 1.0)
    A = sp.csr_array(leaving[:, before] - sp.diags_array(row_sums(leaving)))
    if not markovian:
        return ME(start[before], A)
    if not reachable(A.T, exits > 0).all():
        raise InvalidModelError(
            "The model may never reach the target: it can come to states that do not lead there."
        )
    return unchecked(PH, start[before], A if len(exits) > DENSE_ORDER else dense(A), exits)


def event_density(space: ListedSpace, events: Sequence[str], gaps: Array) -> float:
    """Return the density of seeing exactly these events from the start, these gaps apart."""
    if len(gaps) != len(events):
        raise InvalidModelError(f"There are {len(events)} events but {len(gaps)} gaps.")
    for name in events:
        space.wiring.require_timed(name)
    fired = {name: space.fired(name) for name in space.wiring.timed_rates}
    silent = space.generator
    for matrix in fired.values():
        silent = silent - matrix
    x = space.initial()
    for event, gap in zip(events, gaps, strict=True):
        x = expm_multiply(silent.T * gap, x) @ fired[event]
    return float(x.sum())

"""The states in which time passes, of a model with immediate events.

A state in which an immediate event can fire is *vanishing*. Each move into one is carried on to
the *tangible* states where it ends up (Ajmone Marsan, Conte and Balbo, 1984).
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.wiring import IMMEDIATE, Wiring
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Sparse, row_sums
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.markov.swept.listed import ListedChain
from kronmap.linalg.memory import require_memory

_NEGLIGIBLE = 1e-30  # The chance that a loop of immediate events still goes on.
_MOST_SQUARES = 55  # Beyond, the chance of leaving a loop is lost in rounding.
_BYTES_PER_ENTRY = 60


def _carried_on(jumps: Sparse, direct: Sparse) -> Sparse:
    """Return the sum of jumps^k direct over all k, by squaring. Nothing is subtracted."""
    total = direct
    for _ in range(_MOST_SQUARES):
        if not jumps.nnz or jumps.data.max() <= _NEGLIGIBLE:
            return sp.csr_array(total)
        require_memory(_BYTES_PER_ENTRY * (total.nnz + jumps.nnz), "Removing the vanishing states")
        total = total + jumps @ total
        jumps = jumps @ jumps
    raise InvalidModelError(
        "A loop of immediate events is left less than once in 10^14 rounds. Even out its weights."
    )


class TangibleSpace(ListedSpace):
    """The reachable states in which no immediate event can fire."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = self._searched = wiring
        is_urgent = np.array([own is IMMEDIATE for own in wiring.all_timings()])
        self._numbers = np.argsort(~is_urgent, kind="stable")  # The move of each searched action.
        moves = wiring.all_moves()
        urgent_first = Wiring(wiring.leaves, wiring.groups, [moves[k] for k in self._numbers])
        self._search(urgent_first, math.inf, {}, int(is_urgent.sum()))
        self._all = self._chain
        self._weights = self._all.rate_of(is_urgent[self._numbers])
        self._is_tangible = self._weights == 0
        self._weights[self._is_tangible] = 1
        self._jumps = sp.csr_array(sp.diags_array(1 / self._weights) @ self._moves_of(is_urgent))
        self._refuse_endless_loops()

        stays = sp.eye_array(self._all.size, format="csr")[:, self._is_tangible]
        ends = _carried_on(self._jumps, stays)
        ends = sp.csr_array(sp.diags_array(1 / row_sums(ends)) @ ends)
        is_each = np.eye(len(moves), dtype=bool) & ~is_urgent
        matrices = [self._moves_of(own)[self._is_tangible] @ ends for own in is_each]
        self._chain = ListedChain.of(matrices, self._all.start() @ ends)
        self.shape = (self._chain.size,)

    def _moves_of(self, chosen: Array) -> Sparse:
        """Return the sum of some of the wiring's moves, among all states."""
        return self._all.matrix(1.0 * chosen[self._numbers])

    def _refuse_endless_loops(self) -> None:
        is_caught = (closed_classes(moves_of(self._jumps)) >= 0) & ~self._is_tangible
        if not is_caught.any():
            return
        names = self.wiring.names()
        actions = np.eye(len(names), dtype=bool)
        looping = {
            repr(names[move] or "a hidden one")
            for move, action in zip(self._numbers, actions, strict=True)
            if self._all.rate_of(action)[is_caught].any()
        }
        packed = self._found.packed[[is_caught.argmax()]]
        state = [int(self._found.variable(k, packed)[0]) for k in range(len(self.wiring.leaves))]
        raise InvalidModelError(
            f"The immediate events {', '.join(sorted(looping))} fire in a loop that never ends,"
            f" from the state {state}. Give one of them a rate, or a way out."
        )

    @cached_property
    def _packed(self) -> Array:
        return np.asarray(self._found.packed[self._is_tangible])

    def throughputs(self, event: str) -> dict[str | None, Array]:
        """An immediate event is counted with the timed move that sets it off."""
        if self.wiring.timings.get(event) is not IMMEDIATE:
            return super().throughputs(event)
        names = np.array(self.wiring.names())
        chances = self._all.rate_of((names == event)[self._numbers]) / self._weights
        counts = _carried_on(self._jumps, sp.csr_array(chances[:, None])).toarray()[:, 0]
        factors = self.wiring.weights() / self._searched.weights()
        timed = [None, *(name for name in self.wiring.events if name in self.wiring.timed_rates)]
        is_timed = np.array([own is not IMMEDIATE for own in self.wiring.all_timings()])
        return {
            name: (self._moves_of(factors * is_timed * (names == name)) @ counts)[self._is_tangible]
            for name in timed
        }

    def explain(self) -> str:
        return (
            f"{self.size:,} tangible states are listed, with {self.chain.moves:,} moves."
            f" {self._all.size - self.size:,} vanishing states have been eliminated."
        )

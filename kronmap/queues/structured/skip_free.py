"""Chains of M/G/1 and of G/M/1 type: the level may jump in one direction only (Neuts, 1981, 1989).

If no jump is longer than K, groups of K levels form a quasi-birth-death process. Level 0 stays a
group of its own.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import Array, Matrix, frozen, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.counts import Count
from kronmap.queues.distributions import GeometricCount
from kronmap.queues.solvers.qbd.blocks import DENSE_BLOCK
from kronmap.queues.solvers.qbd.chain import Blocks, Levels
from kronmap.queues.structured.blocks import (
    dense_block,
    require_rates,
    require_shape,
    require_zero_sums,
)


class _Ungrouped(Count):
    """The level: 0, or 1 + j + K g at place j of the group g + 1."""

    def __init__(self, groups: Levels, size: int) -> None:
        self._groups = groups
        self._size = size
        self._places = np.kron(np.eye(size), np.ones(len(groups.local) // size))

    def _tail(self, k: int) -> float:
        group, place = divmod(k, self._size)
        later = self._groups.level(group + 1) @ self._places[place:].sum(axis=0)
        return float(later + self._groups.distribution.sf(group + 1))

    def _mass(self, k: int) -> float:
        group, place = divmod(k - 1, self._size)
        vector = self._groups.level(group + 1)
        return float(vector @ self._places[place] if k else vector.sum())

    def _moment(self, k: int) -> float:
        """Expand the power binomially. Each term is a moment of g, weighted by a power of 1 + j."""
        first = self._groups.level(1)
        powers = self._groups.distribution.powers
        total = 0.0
        for i in range(k + 1):
            weights = np.arange(1.0, self._size + 1) ** (k - i) @ self._places
            weighted = GeometricCount(np.zeros(0), first, powers, weights)
            total += math.comb(k, i) * self._size**i * weighted.moment_beyond(0, i)
        return total


class _SkipFree:
    """What both types share. `blocks[1]` keeps the level, and `blocks[0]` is the single step."""

    error: float = 0.0
    residual: float = 0.0

    def __init__(
        self,
        blocks: Sequence[Matrix],
        boundary: Sequence[Matrix] | None,
        jumps_up: bool,
        discrete: bool,
    ) -> None:
        A = _checked(blocks, "blocks", 2)
        n = self._order = len(A[0])
        B = None if boundary is None else _checked(boundary, "boundary", 1, n)
        total = int(
            discrete or (np.allclose(np.sum(A, axis=(0, 2)), 1) and np.diag(A[1]).min() >= 0)
        )
        if total:
            require_rates(A[1], "blocks[1]")
            A[1] = A[1] - np.eye(n)
            B = B and [B[0] - np.eye(n), *B[1:]]
        require_zero_sums(
            {f"blocks[{k}]": A[k] for k in (1, 0, *range(2, len(A)))}, "a level", total
        )
        if B is None:
            B = (
                [A[0] + A[1], *A[2:]]
                if jumps_up
                else [np.sum(A[k:], axis=0) for k in range(1, len(A))]
            )
        size = self._size = max(len(A) - 2, len(B) - 1, 1)
        require_dense([size, n], "A group of levels as long as the longest jump", DENSE_BLOCK)

        zero = np.zeros((n, n))

        def between(groups: int) -> Array:
            """Return the moves from one group into the one that many further in the jumps' way."""
            steps = 1 + groups * size + np.arange(size) - np.arange(size)[:, None]
            rows = steps if jumps_up else steps.T
            return np.block([[A[k] if 0 <= k < len(A) else zero for k in row] for row in rows])

        edge = [*B[1:], *[zero] * (size + 1 - len(B))]
        single = [A[0], *[zero] * (size - 1)]
        if jumps_up:
            require_zero_sums(
                {f"boundary[{k}]": block for k, block in enumerate(B)}, "level 0", total
            )
            first = Blocks(B[0], np.hstack(edge), np.vstack(single))
            regular = Blocks(between(0), between(1), between(-1))
        else:
            for k, block in enumerate([B[0], *edge]):
                others = {f"blocks[{j}]": A[j] for j in range(min(k + 1, len(A)))}
                require_zero_sums({f"boundary[{k}]": block, **others}, f"level {k}", total)
            first = Blocks(B[0], np.hstack(single), np.vstack(edge))
            regular = Blocks(between(0), between(-1), between(1))
        try:
            self._groups = Levels([first], regular, None)
        except UnstableQueueError as error:
            way = "the jumps of blocks[2:] outweigh the steps of blocks[0]"
            if not jumps_up:
                way = "the steps of blocks[0] outweigh the jumps of blocks[2:]"
            raise UnstableQueueError(f"{error} That is, {way}.", error.utilization) from None
        self.error = self._groups.error
        self.residual = self._groups.residual

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} with blocks of order {self._order}: mean level"
            f" {self.distribution.mean():.6g}>"
        )

    @cached_property
    def distribution(self) -> Count:
        """The distribution of the level, with `pmf`, `sf`, `ppf`, `mean` and `moment`."""
        return _Ungrouped(self._groups, self._size)

    def level(self, k: int) -> Array:
        """Return the stationary probability of each phase in level k."""
        group, place = divmod(whole_number(k, "The level") - 1, self._size)
        first = self._order * place if k else 0
        return self._groups.level(group + 1)[first : first + self._order]


def _checked(
    given: Sequence[Matrix], name: str, fewest: int, order: int | None = None
) -> list[Array]:
    if not hasattr(given, "__len__") or len(given) < fewest:
        raise InvalidModelError(f"{name} must be a list of at least {fewest} matrices.")
    blocks = [dense_block(block, f"{name}[{k}]") for k, block in enumerate(given)]
    order = order or len(blocks[0])
    for k, block in enumerate(blocks):
        require_shape(block, f"{name}[{k}]", (order, order))
        require_rates(block, f"{name}[{k}]", has_diagonal=k == fewest - 1)
    return blocks


class MG1(_SkipFree):
    """A chain whose level falls by one at a time, and rises by any number. It is solved when built.

    Blocks are rates, with rows that sum to 0; or probabilities, with rows that sum to 1. The
    longest jump times the number of phases may be up to 4,096.

    Args:
        blocks: The moves down by one, within the level, up by one, up by two, ...
        boundary: The moves from level 0 to the levels 0, 1, 2, ... By default a move down stays.
        discrete: The blocks must be probabilities.

    Attributes:
        G: The phase in which the level below is first reached.
        error: The estimated relative error of the level's moments.

    Raises:
        UnstableQueueError: The level does not drift down.
        InvalidModelError: The blocks do not fit together, or are no rates or probabilities.

    Examples:
        >>> pairs = km.MG1([[[4]], [[-5]], [[0]], [[1]]])  # Arrivals in pairs, at load 0.5.
        >>> pairs.distribution.mean()
        1.5
    """

    def __init__(
        self,
        blocks: Sequence[Matrix],
        *,
        boundary: Sequence[Matrix] | None = None,
        discrete: bool = False,
    ) -> None:
        super().__init__(blocks, boundary, True, discrete)
        self.G = frozen(self._groups.G[: self._order, -self._order :].copy())


class GM1(_SkipFree):
    """A chain whose level rises by one at a time, and falls by any number. It is solved when built.

    Blocks are as for `MG1`.

    Args:
        blocks: The moves up by one, within the level, down by one, down by two, ...
        boundary: The moves from the levels 0, 1, 2, ... to level 0. By default every move that
            would pass level 0 ends there.
        discrete: The blocks must be probabilities.

    Attributes:
        R: The rate matrix: level k + 1 is level k times R.
        error: The estimated relative error of the level's moments.

    Raises:
        UnstableQueueError: The level does not drift down.
        InvalidModelError: The blocks do not fit together, or are no rates or probabilities.

    Examples:
        >>> km.GM1([[[3]], [[-7]], [[0]], [[4]]]).R  # Service in pairs.
        array([[0.5]])
    """

    def __init__(
        self,
        blocks: Sequence[Matrix],
        *,
        boundary: Sequence[Matrix] | None = None,
        discrete: bool = False,
    ) -> None:
        super().__init__(blocks, boundary, False, discrete)
        self.R = frozen(self._groups.R[-self._order :, : self._order].copy())

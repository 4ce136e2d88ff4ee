"""A chain of regimes in factors, with the mix of each column's states in each regime.

A regime is a pair of a *level* and a *point*, the point being the faster index. Levels move by P.
A point picks a *group* by its row of `points`, and then any point of that group; the groups are
equal runs of points. With E for that last step, the regimes' matrix is P (x) (`points` E).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, frozen
from kronmap.linalg.memory import require_dense
from kronmap_kernels.grids import Grid

ONE_POINT = frozen(np.ones((1, 1)))


class RegimeForm(NamedTuple):
    """The levels' matrix P, the regimes x states mix of each column, and the points' matrix."""

    P: Array
    mixes: list[Array]
    points: Array = ONE_POINT

    @property
    def group_size(self) -> int:
        """The number of points in a group."""
        return int(self.points.shape[0] // self.points.shape[1])

    @property
    def between_groups(self) -> Array:
        """The matrix by which one group follows another."""
        return np.asarray(self.points.reshape(-1, self.group_size, self.points.shape[1]).mean(1))

    def within_groups(self, by_group: Array) -> Array:
        """Share what each group has, along the last axis, among its points."""
        return np.repeat(by_group / self.group_size, self.group_size, axis=-1)

    def flat(self) -> "RegimeForm":
        """Return the same chain with its matrix written out."""
        if len(self.points) == 1:
            return self
        require_dense([len(self.P) * len(self.points)] * 2, "The matrix of these regimes")
        return RegimeForm(np.kron(self.P, self.within_groups(self.points)), self.mixes)

    def lumped(self) -> "RegimeForm":
        """Return an equal chain without points, if they have no memory and tie no two columns."""
        points, groups = self.points.shape
        if points == 1 or groups > 1:
            return self
        by_level = [mix.reshape(len(self.P), points, -1) for mix in self.mixes]
        if sum(np.ptp(mix, axis=1).any() for mix in by_level) > 1:
            return self
        return RegimeForm(self.P, [mix.mean(axis=1) for mix in by_level])

    def after(self, x: Array, steps: int) -> Array:
        """Return rows over the regimes, times a power of the regimes' matrix."""
        if len(self.points) == 1 or not steps:
            return after_steps(x, self.P, steps)
        shape = len(x), len(self.P), self.points.shape[1]
        by_group = x.reshape(-1, len(self.points)) @ self.points
        by_group = after_steps(by_group, self.between_groups, steps - 1).reshape(shape)
        by_level = after_steps(by_group.mT.reshape(-1, len(self.P)), self.P, steps)
        return self.within_groups(by_level.reshape(len(x), -1, len(self.P)).mT).reshape(x.shape)

    def half_steps(self) -> sp.csr_array:
        """Return the chain over the points and the groups, which moves a point in two steps."""
        entering = self.within_groups(np.eye(self.points.shape[1]))
        blocks = [[None, sp.csr_array(self.points)], [sp.csr_array(entering), None]]
        return sp.csr_array(sp.block_array(blocks))

    def grid(self) -> Grid:
        """Return the chain as the kernels take it."""
        matrices = self.P, self.points, self.P.T, self.points.T
        spare = np.empty((2, self.points.shape[1], len(self.P)))
        return Grid(*(np.array(own, float, order="C") for own in matrices), spare)  # type: ignore[call-arg]


def after_steps(x: Array, P: Array, steps: int) -> Array:
    """Return x P^steps for a stochastic P, by squaring where that is the cheaper way."""
    while steps * len(x) > 4 * len(P) and steps > 1:
        if steps % 2:
            x = x @ P
        P = P @ P
        steps = steps // 2
        P /= P.sum(axis=1, keepdims=True)
    for _ in range(steps):
        x = x @ P
    return x


def distinct_rows(mix: Array) -> tuple[Array, Array]:
    """Return the different rows of a matrix in their first order, and which each row is."""
    keys = np.ascontiguousarray(mix).view(np.dtype((np.void, mix.shape[1] * mix.itemsize)))
    _, firsts, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return mix[np.sort(firsts)], np.argsort(np.argsort(firsts))[places].astype(np.uint32)

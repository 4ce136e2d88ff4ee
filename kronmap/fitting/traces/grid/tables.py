"""The mixes of columns that each depend on one number in a regime, their *height*.

A height is the mean of a column's normal score. A table, counted from the rows, gives the mix of
the column's branches at each height.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.fitting.traces.grid.rows import GridRows, branch_chances, shifts_toward
from kronmap.fitting.traces.tilting.calibration import branch_scores
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint

_HEIGHTS = 96
_BLUR = 0.2  # Of a column's noise: the width over which its table is smoothed.
_FAR_BLUR = 0.01  # The weight of a wider smoothing, for heights with few rows.
_FLOOR = 1e-4  # The share of each mix that is the whole column's.
_SHARPEST = 3.0  # The highest power of a table.
_MIX_MENDINGS = 8


class _Table(NamedTuple):
    """The rows of each branch at even `heights`, and the `weights` that the branches must keep."""

    heights: Array
    counts: Array
    weights: Array

    @classmethod
    def counted(cls, drawn: Array, chances: Array, noise: float, weights: Array) -> "_Table":
        """Count rows, given heights that were drawn for each of them once or several times."""
        heights = np.linspace(drawn.min(), drawn.max() + 1e-9, _HEIGHTS)
        rows = np.arange(len(drawn)) % len(chances)
        hits = sp.coo_array((np.ones(len(drawn)), (_nearest(heights, drawn), rows)))
        width = max(_BLUR * np.sqrt(noise), 0.5 * (heights[1] - heights[0]))
        distances = (heights[:, None] - heights) / width
        blur = np.exp(-(distances**2) / 2) + _FAR_BLUR / (1 + (distances / 4) ** 2) ** 3
        counts = blur @ (hits @ chances)
        return cls(heights, counts / counts.sum(axis=1, keepdims=True), weights)

    def sharpened(self, power: float) -> "_Table":
        """Return the table with about 1 / `power` of its variance at each height."""
        raised = (self.counts / self.weights) ** power * self.weights
        return self._replace(counts=raised / raised.sum(axis=1, keepdims=True))

    def mixes(self, heights: Array, shares: Array) -> Array:
        """Return the mix of each regime, such that the column keeps its distribution."""
        used, places = np.unique(_nearest(self.heights, heights), return_inverse=True)
        joint = Joint(
            self.counts[used] + _FLOOR * self.weights, np.bincount(places, shares), self.weights
        )
        return np.asarray(joint.conditional()[places])


def _nearest(even: Array, x: Array) -> Array:
    return np.asarray(np.rint((x - even[0]) / (even[1] - even[0])).clip(0, len(even) - 1), np.int64)


class Tables:
    """The tables of columns that have the branches and the weights of the model `alone`.

    `drawn` holds heights that were drawn for the rows, one round of all rows after the other.
    """

    def __init__(self, rows: GridRows, alone: Draft, drawn: Array, noise: Array) -> None:
        self._within = rows.within
        self._scores = branch_scores(alone)
        self._tables = []
        for k, (column, mix) in enumerate(zip(alone.columns, alone.mixes, strict=True)):
            chances = branch_chances(column, mix.columns, rows.values[:, k])
            self._tables.append(_Table.counted(drawn[:, k], chances, noise[k], mix.columns))

    def mixes(self, heights: Array, shares: Array) -> tuple[list[Array], Array]:
        """Return the regimes' mixes and standardised means, with a row's correlations mended.

        A sharper table raises all of a column's correlations. Its heights mend the rest.
        """
        powers = np.ones(len(self._tables))
        for _ in range(_MIX_MENDINGS):
            columns = zip(self._tables, powers, heights.T, strict=True)
            mixes = [table.sharpened(power).mixes(own, shares) for table, power, own in columns]
            means = np.column_stack(list(map(np.matmul, mixes, self._scores)))
            shifts = shifts_toward(self._within, means, shares)
            if not shifts.any():
                break
            explained = shares @ means**2 + 1e-12
            growth = shares @ (shifts * means) / explained
            powers *= np.exp((2 * growth * explained / (1.01 - explained)).clip(-0.4, 0.4))
            powers = powers.clip(1 / _SHARPEST, _SHARPEST)
            heights = heights + shifts - growth * means
        return mixes, means

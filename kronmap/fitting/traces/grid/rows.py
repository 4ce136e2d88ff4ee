"""What the starts on a grid work from."""

from typing import NamedTuple

import numpy as np

from kronmap.fitting.traces.tilting.moment_targets import TOLERANCE_UNITS
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.columns import Branches

_SLACK = 0.5  # Of its tolerance: a correlation that is no further off is left alone.


class Wanted(NamedTuple):
    """Correlations, and the weights that turn their errors into the objective's residuals."""

    values: Array
    weights: Array

    def worst(self, found: Array) -> float:
        """Return the largest residual of some correlations."""
        return float(np.abs(np.nan_to_num(self.values - found) * self.weights).max())

    def lack(self, found: Array) -> Array:
        """Return what some correlations lack, beyond a part of their tolerance."""
        residuals = (self.values - found) * self.weights
        excess = np.sign(residuals) * np.maximum(np.abs(residuals) - _SLACK * TOLERANCE_UNITS, 0)
        return np.asarray(excess / np.maximum(self.weights, 1e-300))


class GridRows(NamedTuple):
    """Rows with their normal scores, and what a model of them should have.

    Attributes:
        most: The most regimes.
        within: The correlations within a row.
        onward: Those with the next row.
    """

    values: Array
    scores: Array
    most: int
    within: Wanted
    onward: Wanted


def branch_chances(column: Branches, weights: Array, x: Array) -> Array:
    """Return the chance of each branch given each value, for these weights of the branches."""
    joint = column.state_densities(np.ascontiguousarray(x))[0] * weights + 1e-300
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))


def shifts_toward(within: Wanted, means: Array, shares: Array) -> Array:
    """Return the change of the regimes' standardised means that mends a row's correlations."""
    found = means.T * shares @ means
    return np.asarray(means @ np.linalg.solve(found + 0.3 * np.eye(len(found)), within.lack(found)))

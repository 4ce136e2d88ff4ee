"""What the starts on a grid work from."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.columns import Branches

_DAMPING = 0.3  # Keeps a shift off the axes along which the regimes hardly differ.
_SLACK = 0.5  # The share of the allowed error that is not mended.


class Wanted(NamedTuple):
    """Correlations, and the errors that the verdict allows them; infinite where it has none."""

    values: Array
    allowed: Array

    def errors(self, found: Array) -> Array:
        """Return each column's largest error, in units of what is allowed."""
        errors = np.abs(self.values - found) / self.allowed
        return np.asarray(np.maximum(errors, errors.T).max(axis=1))

    def lack(self, found: Array) -> Array:
        """Return what some correlations lack, beyond their slack."""
        slack = _SLACK * self.allowed
        return np.asarray(self.values - found - (self.values - found).clip(-slack, slack))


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
    return np.asarray(
        means @ np.linalg.solve(found + _DAMPING * np.eye(len(found)), within.lack(found))
    )

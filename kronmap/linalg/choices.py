"""Tables from which a discrete choice is drawn in constant time."""

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.executors import long_loop
from kronmap_kernels.sampling import Choices, build_aliases, choose_all


def choices(weights: Matrix) -> Choices:
    """Return the alias tables for the rows of a non-negative matrix."""
    matrix = sp.csr_array(weights, dtype=float, copy=True)
    matrix.eliminate_zeros()
    outcomes = np.repeat(matrix.indices.astype(np.int64)[:, None], 2, axis=1)
    table = matrix.indptr.astype(np.int64), matrix.data, outcomes
    build_aliases(*table)
    return table


def draw(table: Choices, rows: Array, rng: np.random.Generator) -> Array:
    """Draw one outcome from each of the given rows."""
    out = np.empty(len(rows), np.int64)
    long_loop(len(rows), lambda: choose_all(table, rows, rng.random(len(rows)), out))
    return out


def draw_from(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """Draw `n` outcomes from one distribution."""
    return draw(choices(weights.reshape(1, -1)), np.zeros(n, np.int64), rng)

"""Repeated solves with one matrix, whichever way it is stored."""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from kronmap.linalg.arrays import Array, Matrix, is_sparse
from kronmap.linalg.operators.operator import Operator


class Inverse:
    """The factors of a dense or sparse matrix; an operator keeps its own factorisation."""

    def __init__(self, A: Matrix) -> None:
        self._A = A
        self._solves: tuple[Any, Any]
        if isinstance(A, Operator):
            self._solves = A.solve, A.T.solve
        elif is_sparse(A):
            solve = splu(sp.csc_array(A)).solve
            self._solves = solve, partial(solve, trans="T")
        else:  # Pivoting on a subgenerator's transpose exchanges no rows, so no sign is mixed.
            dense = partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(np.asarray(A).T))
            self._solves = partial(dense, trans=1), dense

    def __reduce__(self) -> tuple[Any, ...]:
        return Inverse, (self._A,)  # Sparse factors cannot be pickled.

    def right(self, b: Array) -> Array:
        """Return inv(A) @ b."""
        return np.asarray(self._solves[0](b))

    def left(self, x: Array) -> Array:
        """Return x @ inv(A)."""
        return np.asarray(self._solves[1](x.T)).T

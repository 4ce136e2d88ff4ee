"""Repeated solves with one matrix, whichever way it is stored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from kronmap.linalg.arrays import Array, Matrix, is_sparse
from kronmap.linalg.executors import by_scipy
from kronmap.linalg.operators.operator import Operator


class Inverse:
    """The factors of a dense or sparse matrix; an operator keeps its own factorisation."""

    def __init__(self, A: Matrix) -> None:
        self._A = A
        self._solve: Callable[[Array], Any]
        self._solve_transposed: Callable[[Array], Any]
        if isinstance(A, Operator):
            self._solve = A.solve
            self._solve_transposed = A.T.solve
        elif is_sparse(A):
            self._solve = splu(sp.csc_array(A)).solve
            self._solve_transposed = partial(self._solve, trans="T")
        else:  # Pivoting on a subgenerator's transpose exchanges no rows, so no sign is mixed.
            factors = by_scipy(len(A), scipy.linalg.lu_factor, np.asarray(A).T)
            self._solve = partial(scipy.linalg.lu_solve, factors, trans=1)
            self._solve_transposed = partial(scipy.linalg.lu_solve, factors)

    def __reduce__(self) -> tuple[Any, ...]:
        return Inverse, (self._A,)  # Sparse factors cannot be pickled.

    def right(self, b: Array) -> Array:
        """Return inv(A) @ b."""
        return np.asarray(self._solve(b))

    def left(self, x: Array) -> Array:
        """Return x @ inv(A)."""
        return np.asarray(self._solve_transposed(x.T)).T

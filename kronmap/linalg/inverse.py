"""Repeated solves with one matrix, whichever way it is stored."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from kronmap.linalg.arrays import Array, Matrix, is_sparse
from kronmap.linalg.operators import Operator


class Inverse(NamedTuple):
    """The two actions of an inverse: `right(b)` is inv(A) @ b, and `left(x)` is x @ inv(A)."""

    right: Callable[[Array], Array]
    transposed: Callable[[Array], Array]

    def left(self, x: Array) -> Array:
        """Return x @ inv(A)."""
        return self.transposed(x.T).T


def inverse(A: Matrix) -> Inverse:
    """Factorise a dense or sparse matrix; an operator keeps its own factorisation."""
    if isinstance(A, Operator):
        return Inverse(A.solve, A.T.solve)
    if is_sparse(A):
        solve = splu(sp.csc_array(A)).solve
        return Inverse(solve, partial(solve, trans="T"))  # type: ignore[arg-type]
    # Pivoting on the transpose of a subgenerator exchanges no rows, so no sign is ever mixed.
    factors = scipy.linalg.lu_factor(np.asarray(A).T)
    lu_solve = scipy.linalg.lu_solve
    return Inverse(partial(lu_solve, factors, trans=1), partial(lu_solve, factors))

"""A preconditioner for the generator of a composed model, from its Kronecker structure.

The components are taken as independent, each under the mean rates that the others give it, and
made reversible. That Kronecker sum has real, orthogonal eigenvectors, so its inverse is two
Kronecker products and one division. A few Jacobi sweeps then mend what the dependence between
neighbours leaves; each costs a fraction of those products. Only the speed of the iteration
depends on all this.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov.mean_field import mean_field
from kronmap.linalg.operators.operator import Operator, kron, terms_of
from kronmap.linalg.trains.modes import Modes

_FACTOR_ENTRIES = 3 * 10**8
# Undamped sweeps do not settle on a periodic chain.
_SWEEPS = 4
_DAMPING = 0.8


def mean_field_inverse(Q: Operator, rates: Array) -> tuple[Array, Callable[[Array], Array]] | None:
    """Return a first guess and an approximate inverse of -Q, or None if Q has no such structure."""
    modes = Modes.of(terms_of(Q))
    if modes is None or len(modes.sizes) < 2:
        return None
    generators, vectors = mean_field(modes)
    values = []
    into = []
    back = []
    for generator, p in zip(generators, vectors, strict=True):
        root = np.sqrt(np.maximum(p, 1e-20))
        scaled = root[:, None] * generator / root
        decays, basis = np.linalg.eigh(-(scaled + scaled.T) / 2)
        values.append(np.append(0, np.abs(decays[1:])))
        into.append(basis / root[:, None])
        back.append(basis.T * root)
    times = reduce(np.add.outer, values).ravel()
    times[0] = np.inf  # The stationary direction is left alone.
    np.reciprocal(times, out=times)
    to_eigenvectors = kron(*into)
    from_eigenvectors = kron(*back)
    stays = _DAMPING / rates
    y = np.empty(len(rates))

    def apply(x: Array) -> Array:
        to_eigenvectors.vecmat(x, out=y)
        z = np.multiply(y, times, out=y) @ from_eigenvectors
        for _ in range(_SWEEPS):
            np.add(Q.vecmat(z, out=y), x, out=y)
            z += np.multiply(y, stays, out=y)
        return np.asarray(z)

    return reduce(np.kron, vectors), apply


def banded_inverse(Q: Operator, rates: Array) -> Callable[[Array], Array] | None:
    """Return a near inverse of -Q by sparse LU, if the chain is narrow enough for that.

    Long, thin chains are the ones on which Krylov methods crawl, and they fill in little.
    """
    try:
        matrix = Q.to_sparse(max_entries=_FACTOR_ENTRIES // 10).tocoo()
    except TooLargeError:
        return None
    if len(rates) * int(np.abs(matrix.row - matrix.col).max()) > _FACTOR_ENTRIES:
        return None
    return Inverse(sp.diags_array(1e-13 * rates + (rates == 0)) - matrix).left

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

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.mean_field import mean_field
from kronmap.linalg.operators.operator import Operator, kron
from kronmap.linalg.trains.modes import Modes
from kronmap_kernels.krylov import relax

# Undamped sweeps do not settle on a periodic chain.
_SWEEPS = 4
_DAMPING = 0.8
_RAREST = 1e-20  # Scaling by the root of a smaller probability would magnify rounding.
_SLOWEST = 1e-12  # A slower decay, relative to its axis' fastest, is rounding.


def mean_field_inverse(
    Q: Operator, rates: Array, modes: Modes
) -> tuple[Array, Callable[[Array], Array]]:
    """Return a first guess, and an approximate inverse of -Q."""
    generators, vectors = mean_field(modes)
    values = []
    into = []
    back = []
    for generator, p in zip(generators, vectors, strict=True):
        root = np.sqrt(np.maximum(p, _RAREST))
        scaled = root[:, None] * generator / root
        decays, basis = np.linalg.eigh(-(scaled + scaled.T) / 2)
        values.append(np.append(0, np.maximum(decays[1:], _SLOWEST * decays[-1])))
        into.append(basis / root[:, None])
        back.append(basis.T * root)
    times = reduce(np.add.outer, values).ravel()
    times[0] = np.inf  # The stationary direction is left alone.
    np.reciprocal(times, out=times)
    to_eigenvectors = kron(*into)
    from_eigenvectors = kron(*back)
    stays = _DAMPING / rates
    y = np.empty(len(rates))
    z = np.empty(len(rates))

    def apply(x: Array) -> Array:
        to_eigenvectors.vecmat(x, out=y)
        from_eigenvectors.vecmat(np.multiply(y, times, out=y), out=z)
        for _ in range(_SWEEPS):
            relax(z, Q.vecmat(z, out=y), x, stays)
        return z

    return reduce(np.kron, vectors), apply

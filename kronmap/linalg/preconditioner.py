"""A preconditioner for the generator of a composed model, from its Kronecker structure.

The components are taken as independent, each under the mean rates that the others give it, and
made reversible. That Kronecker sum has real, orthogonal eigenvectors, so its inverse is two
Kronecker products and one division. Only the speed of the iteration depends on it.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.modes import Modes
from kronmap.linalg.operators import Operator, kron


def mean_field(Q: Operator) -> tuple[Array, Callable[[Array], Array]] | None:
    """Return a first guess and an approximate inverse of -Q, or None if Q has no such structure."""
    modes = Modes.of(Q._terms)
    if modes is None or len(modes.sizes) < 2:
        return None
    (generators, vectors), values, into, back = modes.mean_field(), [], [], []
    for generator, p in zip(generators, vectors, strict=True):
        root = np.sqrt(np.maximum(p, 1e-20))
        scaled = root[:, None] * generator / root
        rates, basis = np.linalg.eigh(-(scaled + scaled.T) / 2)
        values.append(np.append(0, np.abs(rates[1:])))
        into.append(basis / root[:, None])
        back.append(basis.T * root)
    times = reduce(np.add.outer, values).ravel()
    times[0] = np.inf  # The stationary direction is left alone.
    np.reciprocal(times, out=times)
    first, second = kron(*into), kron(*back)

    def apply(x: Array) -> Array:
        y = x @ first
        y *= times
        return np.asarray(y @ second)

    return reduce(np.kron, vectors), apply

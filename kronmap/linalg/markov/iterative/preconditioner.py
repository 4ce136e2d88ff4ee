"""A preconditioner for the generator of a composed model, from its Kronecker structure.

The components are taken as independent, each under the mean rates that the others give it, and
made reversible. That Kronecker sum has real, orthogonal eigenvectors, so its inverse is two
Kronecker products and one division. A few Jacobi sweeps then mend what the dependence between
neighbours leaves; each costs a fraction of those products. Only the speed of the iteration
depends on all this.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Term
from kronmap.linalg.markov.mean_field import mean_field
from kronmap.linalg.operators.operator import Operator, kron, terms_of
from kronmap.linalg.running.program import aligned_empty
from kronmap.linalg.trains.modes import Modes
from kronmap_kernels.krylov import relax, rescaled

# Undamped sweeps do not settle on a periodic chain.
_SWEEPS = 4
_DAMPING = 0.8
_RAREST = 1e-20  # Scaling by the root of a smaller probability would magnify rounding.
_SINGLE_FROM = 2**19  # States, from which memory is the limit, and single precision pays...
_SINGLE_SPAN = 1e-12  # ...if the least flow is at least this share of the largest.
_SAMPLED = 101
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
    span = math.prod(p.min() / p.max() for p in vectors) * rates.min() / rates.max()
    is_single = len(rates) >= _SINGLE_FROM and span > _SINGLE_SPAN
    dtype = np.dtype(np.float32 if is_single else float)
    unit = float(rates.max()) if is_single else 1.0
    times = reduce(np.add.outer, values).ravel()
    times[0] = np.inf  # The stationary direction is left alone.
    times = (unit / times).astype(dtype, copy=False)
    to_eigenvectors = kron(*(own.astype(dtype) for own in into))
    from_eigenvectors = kron(*(own.astype(dtype) for own in back))
    if is_single:
        Q = Operator(
            Term(scale / unit, tuple(own.astype(dtype) for own in factors))
            for scale, factors in terms_of(Q)
        )
    stays = (_DAMPING * unit / rates).astype(dtype, copy=False)
    y, z = (aligned_empty(len(rates), dtype) for _ in range(2))

    def apply(b: Array) -> Array:
        to_eigenvectors.vecmat(b, out=y)
        from_eigenvectors.vecmat(np.multiply(y, times, out=y), out=z)
        for _ in range(_SWEEPS):
            relax(z, Q.vecmat(z, out=y), b, stays)
        return z

    if not is_single:
        return reduce(np.kron, vectors), apply
    single = aligned_empty(len(rates), dtype)
    double = np.empty(len(rates))

    def apply_in_single(b: Array) -> Array:
        size = float(np.abs(b[::_SAMPLED]).max()) or 1.0
        rescaled(b, 1 / size, single)
        rescaled(apply(single), size / unit, double)
        return double

    return reduce(np.kron, vectors), apply_in_single

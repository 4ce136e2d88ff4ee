"""A preconditioner for the generator of a composed model, from its Kronecker structure.

The components are taken as independent, each under the mean rates that the others give it, and
made reversible. That Kronecker sum has real, orthogonal eigenvectors, so its inverse is two
Kronecker products and one division. A few Jacobi sweeps then mend what the dependence between
neighbours leaves; each costs a fraction of those products. Only the speed of the iteration
depends on all this.
"""

import math
from functools import reduce

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import in_parts
from kronmap.linalg.factors import Term
from kronmap.linalg.markov.iterative.bicgstab import SINGLE_FROM, System
from kronmap.linalg.markov.mean_field import MeanField
from kronmap.linalg.operators.operator import Operator, identity, kron, terms_of
from kronmap.linalg.running.program import aligned_empty
from kronmap_kernels.krylov import multiply, relax

# Undamped sweeps do not settle on a periodic chain.
_SWEEPS = 4
_DAMPING = 0.8
_RAREST = 1e-20  # Scaling by the root of a smaller probability would magnify rounding.
_SINGLE_SPAN = 1e-12  # Single precision needs the least flow to be this share of the largest.
_SLOWEST = 1e-12  # A slower decay, relative to its axis' fastest, is rounding.


def _shifted(Q: Operator, shift: float, backward: bool) -> Operator:
    shifted = Q - shift * identity(Q.shape[0]) if shift else Q
    return shifted.T if backward else shifted


def jacobi_system(Q: Operator, rates: Array, shift: float = 0.0, backward: bool = False) -> System:
    """Return Q - shift I, with the division by its diagonal."""
    A = _shifted(Q, shift, backward)
    stays = np.divide(1, rates + shift, out=np.zeros(len(rates)), where=rates + shift > 0)
    return System(lambda z, out: A.vecmat(z, out=out), lambda b: b * stays)


def mean_field_system(
    Q: Operator, rates: Array, field: MeanField, shift: float = 0.0, backward: bool = False
) -> System:
    """Return Q - shift I, with the inverse for independent components."""
    values = []
    into = []
    back = []
    for generator, p in zip(*field, strict=True):
        root = np.sqrt(np.maximum(p, _RAREST))
        scaled = root[:, None] * generator / root
        decays, basis = np.linalg.eigh(-(scaled + scaled.T) / 2)
        values.append(np.append(0, np.maximum(decays[1:], _SLOWEST * decays[-1])))
        root = 1 / root if backward else root
        into.append(basis / root[:, None])
        back.append(basis.T * root)
    span = math.prod(p.min() / p.max() for p in field.vectors) * rates.min() / rates.max()
    is_single = len(rates) >= SINGLE_FROM and span > _SINGLE_SPAN and not shift
    dtype = np.dtype(np.float32 if is_single else float)
    unit = float(rates.max())
    times = reduce(np.add.outer, [(own / unit).astype(dtype) for own in values]).ravel()
    times += shift / unit
    times[0] = times[0] or np.inf  # The stationary direction is left alone.
    np.reciprocal(times, out=times)
    to_eigenvectors = kron(*(own.astype(dtype) for own in into))
    from_eigenvectors = kron(*(own.astype(dtype) for own in back))
    A = Operator(
        Term(scale / unit, tuple(own.astype(dtype) for own in factors))
        for scale, factors in terms_of(_shifted(Q, shift, backward))
    )
    stays = np.zeros(len(rates), dtype)
    np.divide(_DAMPING * unit, rates + shift, out=stays, where=rates + shift > 0)
    y, z = (aligned_empty(len(rates), dtype) for _ in range(2))

    def precondition(b: Array) -> Array:
        in_parts(multiply, to_eigenvectors.vecmat(b, out=y), times)
        from_eigenvectors.vecmat(y, out=z)
        for _ in range(_SWEEPS):
            in_parts(relax, z, A.vecmat(z, out=y), b, stays)
        return z

    return System(lambda z, out: A.vecmat(z, out=out), precondition, dtype, unit)

"""A step of x exp(Q t) on the Krylov space of Q (Saad, 1992).

With V Q = H V + h e v, the vector is c(t) V for c(t) = |x| e_1 exp(H t). It misses the equation by
h c_m(t) v, and a chain magnifies no error, so the integral of that size bounds the error. A step
lasts as long as the bound allows. For a stiff chain, that is some thousand of its quickest moves.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.transient.arnoldi import Arnoldi, Expansion

_LOOK_EVERY = 5  # Vectors, for whether the last step is done.
_PARTS = 32  # Of a step, on which the bound is summed.
_RESCALINGS = 40


class KrylovStep(NamedTuple):
    """The vector over a step, how long that lasts, and a bound on its error."""

    expansion: Expansion
    length: float
    error: float


def _at(H: Array, norm: float, times: Array) -> Array:
    return np.asarray(norm * expm(times[:, None, None] * H)[:, 0])


def _until(H: Array, norm: float, times: Array) -> Array:
    """A state that feeds the first at a constant rate makes the integral an exponential too."""
    fed = np.pad(H * times[:, None, None], ((0, 0), (1, 0), (1, 0)))
    fed[:, 0, 1] = 1
    return np.asarray(norm * times[:, None] * expm(fed)[:, 0, 1:])


def _bounds(H: Array, length: float) -> Array:
    """Return the integral of |c_m| up to the end of each part of a step."""
    with np.errstate(all="ignore"):
        part = expm(H * (length / _PARTS))
        rows = np.eye(1, len(H))
        while len(rows) < _PARTS:
            rows = np.vstack([rows, rows @ part])
            part = part @ part
        sizes = np.abs(np.append(rows[:, -1], part[0, -1]))
        return np.asarray(np.cumsum(np.maximum(sizes[1:], sizes[:-1])) * (length / _PARTS))


def krylov_step(
    direction: Direction, x: Array, room: Array, longest: float, guess: float, tol: float
) -> KrylovStep:
    """Return the longest step whose error is at most `tol`. `guess` is near its length."""
    arnoldi = Arnoldi(x, room)

    def missed(length: float) -> Array:
        rate = arnoldi.norm * arnoldi.overshoot * direction.norm(arnoldi.newest)
        return rate * _bounds(arnoldi.H, length)

    while arnoldi.size < len(room) - 1 and not arnoldi.is_complete:
        arnoldi.extend(direction.product, direction.reach(len(arnoldi.newest)))
        may_end = longest < guess and arnoldi.size % _LOOK_EVERY == 0
        if may_end and missed(longest)[-1] <= tol:
            break

    length = min(1.5 * guess, longest)
    parts = 0
    for _ in range(_RESCALINGS):
        errors = missed(length)
        parts = int(np.count_nonzero(errors <= tol))
        if parts == _PARTS and length < longest:
            length = min(3 * length, longest)
        elif parts < _PARTS / 4:
            length *= (parts + 1) / _PARTS
        else:
            break
    else:
        errors = missed(length)
        parts = max(1, int(np.count_nonzero(errors <= tol)))
    H, norm = arnoldi.H, arnoldi.norm
    expansion = Expansion(arnoldi.basis, partial(_at, H, norm), partial(_until, H, norm))
    return KrylovStep(expansion, length * (parts / _PARTS), float(errors[parts - 1]))

"""BiCGSTAB (van der Vorst, 1992), for the correction d with d A + r = 0 to a residual r.

Memory limits the speed of a large system. So its correction is found in single precision, and the
caller takes the true residual in double precision and asks again (Wilkinson, 1963).
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import in_parts
from kronmap.linalg.running.program import aligned_empty
from kronmap_kernels.krylov import combined, dot, least_length, move, rescaled, turn

SINGLE_FROM = 2**19  # States, from which single precision pays.


class System(NamedTuple):
    """The matrix A, in the precision in which it is iterated.

    Attributes:
        product: Writes z A / `unit` into its second argument.
        precondition: Applies an approximate inverse of -A / `unit`.
        finish: Applies what `product` has in it of a preconditioner, to a whole correction.
    """

    product: Callable[[Array, Array], object]
    precondition: Callable[[Array], Array] = lambda y: y
    dtype: np.dtype[Any] = np.dtype(float)
    unit: float = 1.0
    finish: Callable[[Array], Array] = lambda y: y

    @property
    def gain(self) -> float:
        """The share of a residual that rounding leaves, however long one correction runs."""
        return 1e-12 if self.dtype == float else 1e-5


class Correction(NamedTuple):
    """A correction so far, which is `scale` times `vector`.

    Attributes:
        total: The 1-norm of its residual.
        weighted: The root of the weighted mean square of its residual.
    """

    vector: Array
    scale: float
    total: float
    weighted: float

    def added_to(self, x: Array) -> Array:
        """Return the corrected vector."""
        out = np.empty(len(x))
        in_parts(combined, x, self.scale, self.vector, out)
        return out


def corrections(
    system: System, residual: Array, weights: Array | None = None, seed: int | None = None
) -> Iterator[Correction]:
    """Yield the correction before the first product and after each, until the method breaks down.

    `weights` are those of the residual's entries, in the norm that is minimised. A `seed` makes the
    shadow vector random, for a residual that may be all but orthogonal to the later ones.
    """
    n = len(residual)
    x, r = (aligned_empty(n, system.dtype) for _ in range(2))
    scale = max(float(residual.max()), -float(residual.min())) or 1.0
    in_parts(rescaled, residual, 1 / scale, r)
    del residual
    heaviest = 1.0
    if weights is not None and system.dtype != float:
        heaviest = float(weights.max())
        weights = np.multiply(weights, 1 / heaviest, dtype=system.dtype)
    if seed is not None:
        shadow = np.random.default_rng(seed).integers(-127, 128, n, np.int8)
    else:
        shadow = r.copy() if weights is None else r * weights * weights
    direction, v, t = (aligned_empty(n, system.dtype) for _ in range(3))
    direction[:] = r
    x[:] = 0

    def moved(z: Array, image: Array, length: float) -> Correction:
        total, squares = in_parts(move, x, r, z, image, system.dtype.type(length), weights)
        weighted = scale * heaviest * math.sqrt(squares / n)
        return Correction(x, scale / system.unit, scale * total, weighted)

    yield Correction(x, 0.0, math.inf, math.inf)
    along = in_parts(dot, shadow, r)
    while True:
        z = system.precondition(direction)
        system.product(z, v)
        length = -along / in_parts(dot, shadow, v)
        if not np.isfinite(length):
            return
        yield moved(z, v, length)

        z = system.precondition(r)
        system.product(z, t)
        across, size = in_parts(least_length, r, t, weights)
        polish = -across / size
        if not np.isfinite(polish):
            return
        yield moved(z, t, polish)

        before = along
        along = in_parts(dot, shadow, r)
        keep = along / before * length / polish
        in_parts(turn, direction, r, v, *system.dtype.type([keep, polish]))

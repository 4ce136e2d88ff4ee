"""x exp(Q t) at late times, on the Krylov space of B = s inv(s I - Q).

B advances the chain by an exponential time of mean 1 / s, which is chosen near t / 10 (van den
Eshof and Hochbruck, 2006). Whatever is faster than that vanishes from B, so a few vectors do,
however stiff the chain is. An eigenvalue z of B stands for the decay rate s (1 / z - 1).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.resolvent import Resolvent
from kronmap.linalg.markov.solution import ACCURACY, DOUBTFUL
from kronmap.linalg.markov.transient.arnoldi import Arnoldi, Expansion
from kronmap.linalg.memory import allowed_bytes

SPAN = 8  # Times within this factor share one basis...
_STEPS = 16  # ...whose B takes so many steps to the last of them.
MOST_VECTORS = 40
_FEWEST_VECTORS = 6  # Fewer may all have died out by a late time, and so seem to agree.
_CONVERGED = 1e-10
_LEAST = 1e-290
# The scales of the states: the power of a chance, the least chance, and the steps looked ahead.
_LIKELY_STATES = 0.5, 1e-12, 1
_EVERY_STATE = 1.0, _LEAST, 12
_GONE = 1e-14  # A mode that B shrinks so much has no rate to speak of.
_GROWING = -1e-3  # A decay below this is the noise of a fast mode.


class Decays:
    """The modes of a projection H of B, as they make up the start.

    Attributes:
        factors: The eigenvalues of H.
        shapes: Each mode's share of the start, as a row of coefficients.
        are_stable: Whether no slow mode grows. A chain has none that does.
    """

    def __init__(self, H: Array, norm: float, shift: float) -> None:
        z, modes = np.linalg.eig(H)
        self.factors = np.where(np.abs(z) < _GONE, _GONE, z).astype(complex)
        self.shapes = norm * modes[0][:, None] * np.linalg.inv(modes)
        self._rates = shift * (1 / self.factors - 1)
        self._is_gone = self._rates.real < _GROWING * shift
        self.are_stable = bool(np.abs(z[self._is_gone]).max(initial=0) < 0.5)

    def left(self, times: Array) -> Array:
        """Return what is left of each mode at each time."""
        return np.asarray(np.exp(-times[:, None] * (self._rates * ~self._is_gone)) * ~self._is_gone)

    def summed(self, times: Array) -> Array:
        """Return the integral of `left` from 0 to each time."""
        exponents = -times[:, None] * (self._rates * ~self._is_gone)
        lost = np.where(self._is_gone, 1, -np.expm1(exponents))
        is_lasting = (np.abs(exponents) < _GONE) & ~self._is_gone
        return np.where(is_lasting, times[:, None], lost / np.where(is_lasting, 1, self._rates))

    def expansion(self, basis: Array) -> Expansion:
        """Return the vector on this basis."""
        return Expansion(
            basis,
            lambda times: (self.left(times) @ self.shapes).real,
            lambda times: (self.summed(times) @ self.shapes).real,
        )


def projections(
    advance: Callable[[Array], Array], start: Array, shift: float, most: int = MOST_VECTORS
) -> Iterator[tuple[Arnoldi, Decays]]:
    """Yield the basis and its modes after each new vector. `advance` multiplies by B."""
    arnoldi = Arnoldi(start, np.empty((most + 1, len(start))))
    while arnoldi.size < most and not arnoldi.is_complete:
        arnoldi.extend(lambda x, out: np.copyto(out, advance(x)))
        try:
            yield arnoldi, Decays(arnoldi.H, arnoldi.norm, shift)
        except np.linalg.LinAlgError:  # The vectors have overflowed.
            return


def project(
    direction: Direction,
    x: Array,
    times: Array,
    summed: bool,
    goal: float,
    figures: Callable[[Array], ArrayLike] | None,
) -> tuple[Expansion, float] | None:
    """Return x exp(Q t) for times within a `SPAN`, and its error; None if it does not converge.

    The error is the change by the last two vectors, relative to x. With `figures`, a linear
    function, it is relative to each of those too, and every state is taken on its own scale.
    """
    probes = np.unique([times.min(), np.median(times), times.max()])
    shift = _STEPS / times.max()
    goal = max(goal, _CONVERGED)
    resolvent = Resolvent(direction, shift, goal / 100)
    scales = resolvent.scales(x, *(_EVERY_STATE if figures else _LIKELY_STATES))
    most = int(np.clip(allowed_bytes() // (32 * len(x)), 2, MOST_VECTORS))
    norm = direction.norm(x)

    def advance(y: Array) -> Array:
        return np.asarray(shift * resolvent(y * scales, scales) / scales)

    before = np.zeros((len(probes), len(x)))
    changes = [math.inf]
    change, missed, weight = math.inf, 0.0, 1.0
    for arnoldi, decays in projections(advance, x / scales, shift, most):
        expansion = decays.expansion(arnoldi.basis)
        weights = expansion.until(probes) / probes[:, None] if summed else expansion.at(probes)
        vectors = weights @ arnoldi.basis * scales
        apart = [direction.norm(own) / norm for own in vectors - before]
        if figures:
            values, earlier = (np.array(list(map(figures, own))) for own in (vectors, before))
            apart.append(np.max(np.abs(values - earlier) / (np.abs(values) + _LEAST)))
        before = vectors
        changes.append(float(np.max(apart)) if decays.are_stable else math.inf)
        change = 0.0 if arnoldi.is_complete else max(changes[-2:])
        if not direction.backward:
            change = max(change, np.abs(vectors.sum(axis=1) - x.sum()).max() / norm)
        # A late vector counts for little, so it may be rough (Simoncini and Szyld, 2003).
        missed = max(missed, resolvent.error * weight)
        weight = min(1.0, 10 * change) if arnoldi.size >= _FEWEST_VECTORS else 1.0
        resolvent.tol, resolvent.error = min(goal / 100 / (weight or 1.0), 1e-4), 0.0
        if not missed <= DOUBTFUL:
            return None
        if change <= max(goal, missed) and arnoldi.size >= _FEWEST_VECTORS:
            break
    if not change <= ACCURACY:
        return None
    basis = np.multiply(arnoldi.basis, scales, out=arnoldi.basis)
    return decays.expansion(basis), change + missed

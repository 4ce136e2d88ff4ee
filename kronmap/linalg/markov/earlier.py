"""A guess at a stationary vector, from those of the same chain at other rates.

A state's probability is near a product of powers of the rates. So its logarithm is interpolated,
by a polynomial in theirs, and rare states are guessed as well as common ones.
"""

from typing import NamedTuple, Self

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.solution import PassedTest

_KEPT = 5
_FLAT = 0.3  # Distances are scaled to this, so that the lowest degrees count most.
_MOST_MAGNIFIED = 2 ** (_KEPT + 1)  # The errors of the vectors, in a guess.
_LEAST = 1e-300
_LARGEST_EXPONENT = 20


class Earlier(NamedTuple):
    """Some stationary vectors, the latest last, and the test that it has passed.

    Attributes:
        offsets: For each vector, the logarithms of its rates over the present ones.
    """

    vectors: tuple[Array, ...] = ()
    offsets: tuple[Array | float, ...] = ()
    test: PassedTest | None = None

    @classmethod
    def of(cls, guess: Array | None) -> Self:
        """Return what holds only this guess."""
        return cls() if guess is None else cls((guess,), (0.0,))

    def and_now(self, vector: Array, test: PassedTest | None) -> "Earlier":
        """Add the solution at the present rates."""
        return Earlier((*self.vectors, vector)[-_KEPT:], (*self.offsets, 0.0)[-_KEPT:], test)

    def moved(self, ratios: Array) -> "Earlier":
        """Let the present rates change by these factors."""
        step = np.log(ratios)
        drift = float(np.exp(np.abs(step).max(initial=0)))
        test = self.test and self.test._replace(drift=self.test.drift * drift)
        return Earlier(self.vectors, tuple(own - step for own in self.offsets), test)

    def guess(self) -> Array | None:
        """Return the guess at the present rates."""
        for first in range(len(self.vectors) - 1):
            shares = _interpolating(np.array(self.offsets[first:]))
            if np.abs(shares).sum() <= _MOST_MAGNIFIED:
                *others, latest = (np.maximum(x, _LEAST) for x in self.vectors[first:])
                pairs = zip(shares, others, strict=False)
                exponents = sum(share * np.log(x / latest) for share, x in pairs)
                change = np.exp(np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
                return np.asarray(self.vectors[-1] * change)
        return self.vectors[-1] if self.vectors else None


def _interpolating(points: Array) -> Array:
    """Return the shares, with the sum 1, that give a polynomial at 0 from its values at points."""
    scaled = points * _FLAT / (np.abs(points).max(initial=0) or 1.0)
    kernel = (1 + scaled @ scaled.T) ** (_KEPT - 1) - 1
    bordered = np.pad(kernel, (0, 1), constant_values=1.0)
    bordered[-1, -1] = 0
    return np.asarray(np.linalg.lstsq(bordered, np.eye(len(bordered))[-1], rcond=1e-14)[0][:-1])

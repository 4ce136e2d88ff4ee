"""What every distribution on the whole numbers can do, given its tail."""

import numpy as np
from numpy.typing import ArrayLike

from kronmap.linalg.arrays import Array, Numbers
from kronmap.models.distributions.distribution import Distribution, on_axis


class Count(Distribution):
    """A distribution on 0, 1, 2, ... It has `pmf`, and its `pdf` is zero."""

    def __repr__(self) -> str:
        return f"<Distribution of a count: mean {self.mean():.6g}>"

    def _tail(self, k: int) -> float:
        """Return P(N > k)."""
        raise NotImplementedError

    def _mass(self, k: int) -> float:
        return max((self._tail(k - 1) if k else 1.0) - self._tail(k), 0.0)

    def pmf(self, k: ArrayLike) -> Numbers:
        """Return P(N = k)."""
        return on_axis(
            lambda x: np.array([self._mass(int(n)) * (n % 1 == 0) for n in x]), k, 0.0, 0.0
        )

    def _pdf(self, x: Array) -> Array:
        return np.zeros(len(x))

    def _sf(self, x: Array) -> Array:
        return np.clip([self._tail(int(k)) for k in x], 0, 1)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _quantiles(self, below: Array, above: Array) -> Array:
        out = np.where(above == 0, self._largest(), np.nan)
        for i in np.flatnonzero((below >= 0) & (above > 0)):
            low = -1
            high = 0
            level = above[i] * (1 + 1e-12)
            while self._tail(high) > level:
                low = high
                high = high + 1 + high // 4
            while high - low > 1:
                middle = (low + high) // 2
                if self._tail(middle) > level:
                    low = middle
                else:
                    high = middle
            out[i] = high
        return out

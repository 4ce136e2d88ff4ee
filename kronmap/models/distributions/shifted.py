"""The distribution of a column that can be negative."""

import numpy as np
from numpy.typing import ArrayLike

from kronmap.linalg.arrays import Array, Numbers, Seed
from kronmap.models.distributions.distribution import Distribution, shifted_moment
from kronmap.models.distributions.mixtures import BranchMixture


class Shifted(Distribution):
    """A `base` distribution on the positive axis, plus a constant `shift`."""

    def __init__(self, base: BranchMixture, shift: float) -> None:
        self.base = base
        self.shift = shift

    def __repr__(self) -> str:
        return f"<Shifted by {self.shift:g}: mean {self.mean():.6g}, sd {self.std():.6g}>"

    def _moment(self, k: int) -> float:
        return shifted_moment(self.base, self.shift, k)

    def var(self) -> float:
        """Return the variance."""
        return self.base.var()

    def pdf(self, x: ArrayLike) -> Numbers:
        """Return the density."""
        return self.base.pdf(np.subtract(x, self.shift))

    def pmf(self, x: ArrayLike) -> Numbers:
        """Return P(X = x), which only constants have."""
        return self.base.pmf(np.subtract(x, self.shift))

    def cdf(self, x: ArrayLike) -> Numbers:
        """Return P(X <= x)."""
        return self.base.cdf(np.subtract(x, self.shift))

    def sf(self, x: ArrayLike) -> Numbers:
        """Return P(X > x)."""
        return self.base.sf(np.subtract(x, self.shift))

    def hazard(self, x: ArrayLike) -> Numbers:
        """Return the hazard rate."""
        return self.base.hazard(np.subtract(x, self.shift))

    _pdf, _cdf, _sf = pdf, cdf, sf  # type: ignore[assignment]

    def _quantiles(self, below: Array, above: Array) -> Array:
        return np.where(below <= 0.5, self.base.ppf(below), self.base.isf(above)) + self.shift

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        return self.base.sample(n, rng=rng) + self.shift

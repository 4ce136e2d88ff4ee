"""Mixtures of Erlang and constant branches, in closed form: the order of a branch costs nothing.

An Erlang branch of order n and mean m is the sum of n exponential phases of rate n / m. Its
variance is m^2 / n, so an infinite order is the constant m.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import gammainc, gammaincc, gammaln, softmax, xlogy

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Numbers, Seed, frozen, numbers, real_array, whole_number
from kronmap.linalg.choices import draw_from
from kronmap.linalg.executors import long_loop
from kronmap.linalg.memory import require_dense, require_memory
from kronmap.models.checks import distribution, require_non_negative
from kronmap.models.distributions.distribution import Distribution
from kronmap_kernels.sampling import draw_branches

_CHUNK = 2**16  # Points evaluated at once, times the branches.


def log_terms(means: Array, orders: Array) -> Array:
    """Return the coefficients of (1, log x, x) in each log-density; a constant has none."""
    terms = np.tile([-np.inf, 0, 0], (len(means), 1))
    free = orders < np.inf
    shapes = orders[free]
    rates = orders[free] / means[free]
    terms.T[:, free] = shapes * np.log(rates) - gammaln(shapes), shapes - 1, -rates
    return terms


class Erlangs:
    """A list of branches without weights. An infinite order is a constant."""

    def __init__(self, means: ArrayLike, orders: ArrayLike) -> None:
        self.means = frozen(real_array(means, "means", 1))
        self.orders = frozen(real_array(orders, "orders", 1, infinite=True))
        if len(self.means) != len(self.orders):
            raise InvalidModelError(
                f"There are {len(self.means)} means but {len(self.orders)} orders."
            )
        require_non_negative(self.means, "means")
        self.constant = frozen(self.orders == np.inf)
        for b in np.flatnonzero((self.orders < 1) | (self.orders != np.floor(self.orders))):
            raise InvalidModelError(
                f"orders[{b}] is {self.orders[b]:g}, not a whole number from 1, or inf."
            )
        for b in np.flatnonzero((self.means == 0) & ~self.constant):
            raise InvalidModelError(f"means[{b}] is 0, which only a constant (order inf) can have.")
        self.shapes = np.where(self.constant, 1.0, self.orders)
        self.rates = self.shapes / np.where(self.constant, 1.0, self.means)

    def moments(self, k: int) -> Array:
        """Return each branch's E[X^k]."""
        return self.means**k * np.prod(1 + np.arange(k)[:, None] / self.orders, axis=0)  # type: ignore[no-any-return]

    def transforms(self, s: Array) -> Array:
        """Return each branch's Laplace transform, as points x branches."""
        z = s[:, None]
        erlang = np.exp(-self.shapes * np.log1p(z / self.rates))
        return np.asarray(np.where(self.constant, np.exp(-z * self.means * self.constant), erlang))

    def cdfs(self, x: Array) -> Array:
        """Return each branch's P(X <= x), as points x branches."""
        x = x[:, None]
        return np.where(self.constant, x >= self.means, gammainc(self.shapes, self.rates * x))

    def sfs(self, x: Array) -> Array:
        """Return each branch's P(X > x), as points x branches."""
        x = x[:, None]
        return np.where(self.constant, x < self.means, gammaincc(self.shapes, self.rates * x))

    def excesses(self, x: Array, power: int = 1) -> Array:
        """Return each branch's E[max(X - x, 0)^power], as points x branches."""
        x, total = x[:, None], np.zeros((len(x), len(self.means)))
        for k in range(power + 1):
            above = np.where(
                self.constant, x < self.means, gammaincc(self.shapes + k, self.rates * x)
            )
            total += math.comb(power, k) * (-x) ** (power - k) * self.moments(k) * above
        return total

    def log_pdfs(self, x: Array) -> Array:
        """Return each Erlang branch's log-density, as points x branches."""
        z = self.rates * x[:, None]
        logs = xlogy(self.shapes - 1, z) - z - gammaln(self.shapes) + np.log(self.rates)
        return np.where(self.constant, -np.inf, logs)

    def far_hazards(self, x: Array) -> Array:
        """Return each Erlang branch's hazard rate far beyond its mean, by a continued fraction."""
        z = self.rates * x[:, None]
        n = self.shapes
        fraction = np.zeros_like(z)
        for j in range(40, 0, -1):
            fraction = j * (n - j) / (z - n + 2 * j + 1 + fraction)
        return np.asarray(self.rates * (z - n + 1 + fraction) / z)

    def draw(self, branches: Array, rng: np.random.Generator) -> Array:
        """Draw one value from each of the given branches."""
        out = np.empty(len(branches))
        long_loop(len(out), draw_branches, self.means, self.orders, branches, rng, out)
        return out

    def phases(self) -> tuple[Any, Array, Array]:
        """Return the sparse subgenerator, and the first and last phase of each Erlang branch."""
        lengths = self.orders[~self.constant]
        require_dense([16, lengths.sum()], "The phases of these branches")
        lengths = lengths.astype(np.int64)
        rates = np.repeat(self.rates[~self.constant], lengths)
        last = np.cumsum(lengths) - 1
        onward = rates.copy()
        onward[last] = 0
        A = sp.diags_array(  # type: ignore[call-overload]
            [-rates, onward[:-1]], offsets=[0, 1], shape=(len(rates),) * 2, format="csr"
        )
        return A, last - lengths + 1, last


class BranchMixture(Distribution):
    """A mixture of Erlang distributions and constants: the marginal of a fitted column.

    Attributes:
        weights: The probability of each branch.
        means: The mean of each branch.
        orders: The Erlang order of each branch; infinite for a constant.
    """

    def __init__(self, weights: ArrayLike, means: ArrayLike, orders: ArrayLike) -> None:
        self._branches = Erlangs(means, orders)
        self.weights = frozen(distribution(weights, "the weights"))
        self.means = self._branches.means
        self.orders = self._branches.orders
        if len(self.weights) != len(self.means):
            raise InvalidModelError(
                f"There are {len(self.weights)} weights but {len(self.means)} branches."
            )

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.means)} branches, mean {self.mean():.6g}, sd"
            f" {self.std():.6g}>"
        )

    def var(self) -> float:
        """Return the variance."""
        return float(self.weights @ ((self.means - self.mean()) ** 2 + self.means**2 / self.orders))

    def pmf(self, x: ArrayLike) -> Numbers:
        """Return P(X = x), which only constants have."""
        is_branch = np.asarray(x, float)[..., None] == self.means
        return numbers(is_branch @ (self.weights * self._branches.constant), np.shape(x))

    def laplace(self, s: ArrayLike) -> Numbers:
        """Return E[exp(-s X)]; `s` may be complex."""
        points = np.ravel(s) + 0.0
        return numbers(self._branches.transforms(points) @ self.weights, np.shape(s))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        n = sample_size(n)
        generator = np.random.default_rng(rng)
        return self._branches.draw(draw_from(self.weights, n, generator), generator)

    def _moment(self, k: int) -> float:
        return float(self.weights @ self._branches.moments(k))

    def _mix(self, each: Any, x: Array) -> Array:
        return np.concatenate(
            [each(x[i : i + _CHUNK]) @ self.weights for i in range(0, len(x), _CHUNK)]
        )

    def _pdf(self, x: Array) -> Array:
        return self._mix(lambda part: np.exp(self._branches.log_pdfs(part)), x)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(self._mix(self._branches.cdfs, x), 1.0)

    def _sf(self, x: Array) -> Array:
        return np.minimum(self._mix(self._branches.sfs, x), 1.0)

    def _far_hazard(self, x: Array) -> Array:
        used = ~self._branches.constant & (self.weights > 0)
        if not used.any():
            return np.full(len(x), np.nan)
        erlangs = Erlangs(self.means[used], self.orders[used])
        hazards = erlangs.far_hazards(x)
        log_tails = np.log(self.weights[used]) + erlangs.log_pdfs(x) - np.log(hazards)
        return np.asarray((softmax(log_tails, axis=1) * hazards).sum(axis=1))

    def _atoms(self) -> Array:
        return np.asarray(self.means[self._branches.constant])

    def _largest(self) -> float:
        used = self.weights > 0
        if self._branches.constant[used].all():
            return float(self.means[used].max())
        return np.inf


def sample_size(n: int, columns: int = 1) -> int:
    """Check the size of a sample, and that it fits in memory."""
    n = whole_number(n, "The number of rows")
    require_memory(16 * n * columns, "A sample of this size")
    return n

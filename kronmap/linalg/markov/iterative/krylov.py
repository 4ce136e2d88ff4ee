"""The stationary vector of a large chain by BiCGSTAB, and a test for metastable sets.

Each state's residual is its inflow less its outflow. It is weighted by 1 / (q x^(2/3)), with q the
state's rate and x its probability, so that rare states come out relatively accurate too.

A small residual does not prove a small error: probability can sit on the wrong side of a rare
move. So `Krylov.error` solves a problem whose answer is known. It disturbs the solution in
every state, and watches that disturbance die out. One that lands in a metastable set, which the
chain hardly ever leaves, does not.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import islice

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.iterative.bicgstab import bicgstab_steps
from kronmap.linalg.operators.operator import Operator
from kronmap_kernels.krylov import remainder

_RESTART = 400  # Products after which the true residual is taken, and the method starts afresh.
_RAREST = 1e-36  # Below this probability, the weighted residual asks for no accuracy at all.
_ROUND_GAIN = 1e-12  # Rounding allows no more within one round.
# Noise leaves about 1 in any metastable set, in the test's norm, and under d with the chance d.
# Slopes along the axes leave far more, in every such set that some marginal shows.
_DIED_OUT = 1e-5

_DIED_OUT_WITH_SLOPES = 0.05


class Krylov:
    """BiCGSTAB for the stationary vector of one generator, and for a disturbance of it.

    Args:
        rates: Each state's rate of leaving; infinite for a state that does not count.
        precondition: Applies an approximate inverse of -Q. By default it divides by the rates.

    Attributes:
        products: The preconditioned products that have been made.
    """

    def __init__(
        self, Q: Operator, rates: Array, precondition: Callable[[Array], Array] | None = None
    ) -> None:
        self._Q = Q
        self._rates = rates
        self._counted = np.isfinite(rates)
        self._precondition = precondition or (lambda y: y / rates)
        self.products = 0

    def flow(self, x: Array) -> float:
        """Return the total rate of moves under x."""
        if self._counted.all():
            return float(x @ self._rates)
        return float(x[self._counted] @ self._rates[self._counted])

    def _product(self, z: Array, out: Array) -> None:
        self._Q.vecmat(z, out=out)

    def _steps(self, x: Array, r: Array, weights: Array) -> Iterator[tuple[float, float]]:
        """Improve x and its residual r in place. Yields the plain and the weighted size of r."""
        shadow = r * weights * weights
        for sizes in bicgstab_steps(self._product, x, r, shadow, weights, self._precondition):
            self.products += 1
            yield sizes

    def _weights(self, x: Array) -> Array:
        weights = np.cbrt(np.maximum(x, _RAREST, dtype=np.float32)).astype(float)
        weights *= weights
        weights *= self._rates
        return np.reciprocal(weights, out=weights)

    def solve(self, start: Array, tol: float, most: int) -> tuple[Array, float, bool]:
        """Return the vector, its residual, and whether it met `tol` within `most` products.

        The search ends sooner when it stops gaining.
        """
        x = start / start.sum()
        last = self.products + most
        least = np.inf
        idle = 0
        while True:
            r = self._Q.vecmat(x)
            weights = self._weights(x)
            flow = self.flow(x)
            residual = float(np.abs(r).sum() / flow)
            weighted = float(np.linalg.norm(r * weights) / np.sqrt(len(x)))
            if residual <= tol and weighted <= tol:
                return x, residual, True
            idle = idle + 1 if not max(residual, weighted) < least / 2 else 0
            least = min(least, max(residual, weighted))
            if self.products >= last or idle > 2:
                return x, residual, False

            trial = x.copy()
            steps = islice(self._steps(trial, r, weights), min(_RESTART, last - self.products))
            for total, size in steps:
                met = total <= 0.7 * tol * flow and size <= 0.7 * tol
                if met or size <= _ROUND_GAIN * weighted:
                    break
            np.abs(trial, out=trial)
            if np.isfinite(trial.sum()):
                x = trial / trial.sum()

    def disturbance(self, x: Array, sizes: Sequence[int] = ()) -> Array:
        """Return a random vector on the scale of the root of x, with a slope along each axis."""
        rng = np.random.default_rng(0)
        noise = rng.random(len(x)) * self._counted
        if sizes:
            shapes = [1 + rng.uniform(-1, 1) * np.linspace(-0.5, 0.5, n) for n in sizes]
            noise *= reduce(np.multiply.outer, shapes).ravel()
        return np.asarray(2 * noise * np.sqrt(np.maximum(x, _RAREST)))

    def error(self, x: Array, sizes: Sequence[int], most: int) -> float:
        """Estimate the total error of the solution x; infinite if a set may be metastable.

        The disturbance is measured in the norm in which a reversible chain is symmetric. There a
        set of any probability takes its share. What is left shows the error over the residual.
        """
        y = self.disturbance(x, sizes)
        y -= y.sum() * x
        scales = 1 / np.sqrt(np.maximum(x, _RAREST))
        r = self._Q.vecmat(y)
        died_out = _DIED_OUT_WITH_SLOPES if len(sizes) > 1 else _DIED_OUT

        for products, _ in enumerate(islice(self._steps(y, r, scales / self._rates), most), 1):
            size, plain = remainder(y, x, y.sum(), scales)
            if size < died_out**2:
                amplification = max(products, plain / (self._imbalance(r) + 1e-300))
                return amplification * max(self._imbalance(self._Q.vecmat(x, out=r)), 1e-15)
        return np.inf

    def _imbalance(self, r: Array) -> float:
        """Return the probability that a residual moves in one jump of each state."""
        return float((np.abs(r) / self._rates).sum())

"""The stationary vector of a large chain by BiCGSTAB, and a test for metastable sets.

Each state's residual is its inflow less its outflow. It is weighted by 1 / (q x^(11/16)), with q
the state's rate and x its probability, so that rare states come out relatively accurate too.

A small residual does not prove a small error: probability can sit on the wrong side of a rare
move. So `Krylov.amplification` solves a problem whose answer is known. It disturbs the solution in
every state, and watches that disturbance die out. One that lands in a metastable set, which the
chain hardly ever leaves, does not.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from kronmap.linalg.arrays import Array, outer_product
from kronmap.linalg.executors import in_parts
from kronmap.linalg.markov.iterative.bicgstab import Correction, System, corrections
from kronmap.linalg.operators.operator import Operator
from kronmap_kernels.krylov import imbalances, remainder, weigh

_RESTART = 400  # Products after which the true residual is taken, and the method starts afresh.
_FROZEN = 20  # Products that leave the residual as it is, in a breakdown.
_RAREST = 1e-36  # Below this probability, the weighted residual asks for no accuracy at all.
# Noise leaves about 1 in any metastable set, in the test's norm, and under d with the chance d.
# Slopes along the axes leave far more, in every such set that some marginal shows.
_DIED_OUT = 1e-5

_DIED_OUT_WITH_SLOPES = 0.05


class Krylov:
    """BiCGSTAB for the stationary vector of one generator, and for a disturbance of it.

    Args:
        rates: Each state's rate of leaving; infinite for a state that does not count.
        system: The generator as it is iterated.

    Attributes:
        products: The preconditioned products that have been made.
        imbalance: The probability that the last solution's residual moves, in one jump of each
            state.
    """

    def __init__(self, Q: Operator, rates: Array, system: System) -> None:
        self._Q = Q
        self._rates = rates
        self._system = system
        self.products = 0
        self.imbalance = np.inf

    def _corrections(self, r: Array, weights: Array | None, most: int) -> Iterator[Correction]:
        for number, step in enumerate(islice(corrections(self._system, r, weights), most + 1)):
            self.products += number > 0
            yield step

    def solve(
        self, start: Array, tol: float, weighted_tol: float, most: int
    ) -> tuple[Array, float, bool]:
        """Return the vector, its residual, and whether it met both goals within `most` products.

        The search ends sooner when it stops gaining.
        """
        x = start / start.sum()
        last = self.products + most
        least = np.inf
        idle = 0
        r, weights = np.empty((2, len(x)))
        while True:
            self._Q.vecmat(x, out=r)
            in_parts(weigh, x, self._rates, _RAREST, weights)
            flow, total, squares, self.imbalance = in_parts(imbalances, x, r, self._rates, weights)
            residual = float(total / flow)
            weighted = float(np.sqrt(squares / len(x)))
            excess = max(residual / tol, weighted / weighted_tol)
            if excess <= 1:
                return x, residual, True
            idle = idle + 1 if not excess < least / 2 else 0
            least = min(least, excess)
            if self.products >= last or idle > 2:
                return x, residual, False

            # Once the rare states are good enough, their weights would only slow the others down.
            used = None if weighted < weighted_tol else weights
            totals = deque[float](maxlen=_FROZEN)
            for step in self._corrections(r, used, min(_RESTART, last - self.products)):
                rare = np.inf if used is None else step.weighted
                is_deep = used is None or rare <= 0.7 * weighted_tol
                met = is_deep and step.total <= 0.7 * tol * flow
                totals.append(step.total)
                is_frozen = len(totals) == _FROZEN and max(totals) < 1.02 * min(totals)
                gained = min(rare / (weighted or 1), step.total / (total or 1))
                if met or is_frozen or gained <= self._system.gain:
                    break
            trial = step.added_to(x)
            total = np.abs(trial, out=trial).sum()
            if np.isfinite(total):
                x = np.multiply(trial, 1 / total, out=trial)

    def slow_error(self, x: Array) -> float:
        """Estimate the error of x by the preconditioner, which knows the slow modes of the axes."""
        r = self._Q.vecmat(x)
        size = float(np.abs(r).max()) or 1.0
        error = self._system.precondition((r / size).astype(self._system.dtype))
        return float(np.abs(error).sum(dtype=float)) * size / self._system.unit

    def disturbance(self, x: Array, sizes: Sequence[int] = ()) -> Array:
        """Return a random vector on the scale of the root of x, with a slope along each axis."""
        rng = np.random.default_rng(0)
        noise = rng.random(len(x))
        noise *= np.isfinite(self._rates)
        if sizes:
            noise *= outer_product(
                [1 + rng.uniform(-1, 1) * np.linspace(-0.5, 0.5, n) for n in sizes]
            )
        noise *= np.sqrt(np.maximum(4 * x, _RAREST))
        return noise

    def amplification(self, x: Array, sizes: Sequence[int], most: int) -> float:
        """Estimate the error of the solution x over its imbalance; infinite if a set is metastable.

        The disturbance is measured in the norm in which a reversible chain is symmetric. There a
        set of any probability takes its share. What is left shows the error over the residual.
        """
        y = self.disturbance(x, sizes)
        y -= y.sum() * x
        scales = 1 / np.sqrt(np.maximum(x, _RAREST))
        weights = scales / self._rates
        died_out = _DIED_OUT_WITH_SLOPES if len(sizes) > 1 else _DIED_OUT
        first = self.products
        size = np.inf
        r = self._Q.vecmat(y)
        while size >= died_out**2 and self.products < first + most:
            begun = self.products
            enough = self._system.gain * np.linalg.norm(r * weights) / np.sqrt(len(x))
            for step in self._corrections(r, weights, first + most - self.products):
                if step.weighted * np.sqrt(len(x)) < died_out:  # Else it is far from gone.
                    mass = step.scale * float(step.vector.sum(dtype=float))
                    size, plain = in_parts(remainder, y, step.scale, step.vector, mass, x, scales)
                if size < died_out**2 or step.weighted < enough:
                    break
            if self.products == begun:
                break
            y = step.added_to(y)
            y -= y.sum() * x
            self._Q.vecmat(y, out=r)
        if not size < died_out**2:
            return np.inf
        imbalance = in_parts(imbalances, x, r, self._rates, weights)[-1]
        return float(max(self.products - first, plain / (imbalance + 1e-300)))

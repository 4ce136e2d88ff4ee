"""The stationary vector in tensor-train form, by alternating solves with enrichment (AMEn).

The unknown is y = x / sqrt(p), with p a product of guessed marginals. In that scale the generator
is nearly dissipative, and the Euclidean norm that truncation minimises weighs all states fairly.
With s = sqrt(p), the regular system y (c s' s - Q) = c s also fixes the total mass.

Each step solves for one core, with the others held orthogonal. A second train z follows the
residual, and lends its directions to x so that the ranks can grow. An interface is the system
contracted with all cores on one side of a step. Source: Dolgov and Savostyanov (2014).
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.trains.formats import (
    TensorTrain,
    TrainOperator,
    added,
    kept_rank,
    right_orthogonal,
)

_ENRICHMENT = 8  # Directions of the residual that each step adds.
FLOOR = 1e-16  # Of a guessed marginal, relative to its largest entry.


def _apply(left: Array, A: Array, x: Array) -> Array:
    """Apply a left interface (test, operator, trial) to a core; gives (test, i, operator, rank)."""
    half = np.tensordot(np.tensordot(left, x, 1), A, ((1, 2), (0, 1)))  # Test, rank, i, operator.
    return half.transpose(0, 2, 3, 1)


def _close(half: Array, right: Array) -> Array:
    return np.tensordot(half, right, ((2, 3), (1, 2)))


def _local_solve(left: Array, A: Array, right: Array, b: Array, x: Array, tol: float) -> Array:
    """Solve for one core by GMRES, preconditioned by the nearest symmetric Kronecker sum."""
    means = [
        np.einsum("iai->a", left) / len(left),
        np.einsum("aiib->ab", A) / A.shape[1],
        np.einsum("ibi->b", right) / len(right),
    ]
    parts = (
        np.tensordot(left, means[1] @ means[2], (1, 0)),
        np.einsum("a,aijb,b->ij", means[0], A, means[2]),
        np.tensordot(right, means[0] @ means[1], (1, 0)),
    )
    values, bases = zip(*(np.linalg.eigh(M + M.T) for M in parts), strict=True)
    sums = reduce(np.add.outer, [v - v[0] for v in values]) / 2
    sums += 0.02 * sums.mean() + 1e-300 if sums.any() else 1.0

    def turn(y: Array, U: Sequence[Array]) -> Array:
        return np.asarray(np.tensordot(U[0].T, U[1].T @ (y @ U[2]), 1))

    def precondition(y: Array) -> Array:
        return turn(turn(y.reshape(x.shape), bases) / sums, [U.T for U in bases])

    system = LinearOperator(
        (x.size,) * 2,
        lambda y: _close(_apply(left, A, precondition(y)), right).ravel(),
        dtype=float,
    )
    residual = b - _close(_apply(left, A, x), right)
    step, _ = gmres(
        system, residual.ravel(), rtol=0.02, atol=tol * np.linalg.norm(b), restart=40, maxiter=3
    )
    return x + precondition(step)


class _Interface(NamedTuple):
    """The operator (test, operator, trial) and the right side (test, source), seen from a core."""

    operator: Array
    source: Array


def _left_orthogonal(cores: list[Array]) -> list[Array]:
    return _mirrored(right_orthogonal(_mirrored(cores)))


def _mirrored(cores: list[Array]) -> list[Array]:
    return [core.T for core in cores[::-1]]


class _Sweeper:
    """The trains and their interfaces. Each sweep runs left to right, and then turns all around."""

    def __init__(self, A: list[Array], b: list[Array], x: list[Array]) -> None:
        rng = np.random.default_rng(0)
        self.A = A
        self.b = b
        ranks = [1, *[_ENRICHMENT] * (len(A) - 1), 1]
        shapes = [(ranks[k], core.shape[1], ranks[k + 1]) for k, core in enumerate(b)]
        self.x = _left_orthogonal(x)
        self.z = _left_orthogonal([rng.standard_normal(shape) for shape in shapes])

        edge = _Interface(np.ones((1, 1, 1)), np.ones((1, 1)))
        self.on_x = [edge] * (len(A) + 1)
        self.on_z = [edge] * (len(A) + 1)
        for k in range(len(A) - 1):
            self._advance(k)
        self._turn()

    def sweep(self, tol: float, most: int) -> None:
        for k in range(len(self.x)):
            left = self.on_x[k]
            right = self.on_x[k + 1]
            source = self._source(k, left, right)
            self.x[k] = _local_solve(
                left.operator, self.A[k], right.operator, source, self.x[k], tol / 10
            )
            if k < len(self.x) - 1:
                self._truncate_and_enrich(k, tol, most)
                self._advance(k)
        self._turn()

    def _truncate_and_enrich(self, k: int, tol: float, most: int) -> None:
        shape = self.x[k].shape
        U, values, V = np.linalg.svd(self.x[k].reshape(-1, shape[2]), full_matrices=False)
        rank = min(kept_rank(values, tol), most)
        U = U[:, :rank]
        V = values[:rank, None] * V[:rank]
        core = (U @ V).reshape(shape)

        directions = np.linalg.qr(self._residual(k, self.on_z[k], core)).Q
        self.z[k] = directions.reshape(len(self.on_z[k].operator), shape[1], -1)

        Q, R = np.linalg.qr(np.hstack([U, self._residual(k, self.on_x[k], core)]))
        self.x[k] = Q.reshape(*shape[:2], -1)
        self.x[k + 1] = np.tensordot(R[:, :rank] @ V, self.x[k + 1], 1)

    def _advance(self, k: int) -> None:
        leading = (0, 1), (0, 1)
        for test, interfaces in ((self.x[k], self.on_x), (self.z[k], self.on_z)):
            applied = _apply(interfaces[k].operator, self.A[k], self.x[k])
            source = np.tensordot(interfaces[k].source, self.b[k], 1)
            interfaces[k + 1] = _Interface(
                np.tensordot(test, applied, leading), np.tensordot(test, source, leading)
            )

    def _turn(self) -> None:
        self.x = _mirrored(self.x)
        self.z = _mirrored(self.z)
        self.b = _mirrored(self.b)
        self.A = [core.transpose(3, 1, 2, 0) for core in self.A[::-1]]
        self.on_x.reverse()
        self.on_z.reverse()

    def _source(self, k: int, left: _Interface, right: _Interface) -> Array:
        return np.asarray(np.tensordot(left.source, self.b[k], 1) @ right.source.T)

    def _residual(self, k: int, left: _Interface, core: Array) -> Array:
        """Return the residual, tested on `left` to the left and on z to the right."""
        right = self.on_z[k + 1]
        applied = _close(_apply(left.operator, self.A[k], core), right.operator)
        residual = self._source(k, left, right) - applied
        return residual.reshape(-1, residual.shape[2])


def roots_of(guesses: Sequence[Array]) -> list[Array]:
    """Return the scale of each axis."""
    roots = [np.sqrt(np.maximum(p, FLOOR * p.max())) for p in guesses]
    return [root / np.linalg.norm(root) for root in roots]


def scaled_by(x: TensorTrain, factors: Sequence[Array]) -> TensorTrain:
    """Multiply each axis by its factors."""
    return TensorTrain([core * own[:, None] for core, own in zip(x.cores, factors, strict=True)])


def stationary_train(
    Q: TrainOperator,
    guesses: Sequence[Array],
    start: TensorTrain,
    rate: float,
    tol: float,
    sweeps: int,
    most: int,
) -> tuple[TensorTrain, float, int]:
    """Return the vector, its residual and the sweeps taken.

    The residual is that of the scaled vector, in the Euclidean norm, over the `rate` of moves.
    """
    roots = roots_of(guesses)
    ratios = [(root[:, None] / root)[:, :, None] for root in roots]
    scaled = TrainOperator([core * ratio for core, ratio in zip(Q.cores, ratios, strict=True)])
    pull = rate / len(roots) / 4
    anchor = [np.outer(root, root)[None, :, :, None] for root in roots]
    system = added([[scaled.cores[0] / -pull, *scaled.cores[1:]], anchor])
    y = scaled_by(start, [1 / root for root in roots])
    state = _Sweeper(system, [root[None, :, None] for root in roots], list(y.cores))
    accuracy = max(tol / 2, min(1e-2, (y @ scaled).norm() / (rate * y.norm()) / 3))
    residuals = list[float]()
    for done in range(1, sweeps + 1):
        state.sweep(accuracy / len(roots) ** 0.5, most)
        y = TensorTrain(state.x if done % 2 else _mirrored(state.x))
        residuals.append((y @ scaled).norm() / (rate * y.norm()))
        if residuals[-1] <= tol:
            x = scaled_by(y.round(1e-14), roots)
            return x * (1 / x.sum()), residuals[-1], done
        if len(residuals) > 5 and min(residuals[-4:]) > 0.8 * min(residuals[:-4]):
            break
        if residuals[-1] > 3 * tol:
            accuracy = max(min(accuracy, residuals[-1] / 3), tol / 2)
        else:
            accuracy = accuracy * 0.6
    raise ConvergenceError(
        f"The tensor train's residual is {residuals[-1]:.1e} after {len(residuals)} sweeps, at rank"
        f" {max(y.ranks, default=1)}, not {tol:.0e}. Raise tol or rank, or order the components so"
        " that neighbours interact."
    )

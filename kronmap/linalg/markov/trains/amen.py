"""The stationary vector in tensor-train form, by alternating solves with enrichment (AMEn).

The unknown is y = x / sqrt(p), with p a product of guessed marginals. In that scale the generator
is nearly dissipative, and the Euclidean norm that truncation minimises weighs all states fairly.
With s = sqrt(p), the regular system y (c s' s - Q) = c s also fixes the total mass.

Each step solves for one core, with the others held orthogonal. A second train z follows the
residual, and lends its directions to x so that the ranks can grow. An interface is the system
contracted with all cores on one side of a step. Source: Dolgov and Savostyanov (2014).
"""

from collections.abc import Callable, Sequence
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
_SQUARED_FROM = 1e-5  # A smaller residual would lose its digits in a sum of squares.
_VALUE_TOLS = 5e-2, 1e-2  # The residuals of the rough and the fine values of the states.
_VALUE_SWEEPS = 9
FLOOR = 1e-16  # Of a guessed marginal, relative to its largest entry.


def _apply(left: Array, A: Array, x: Array) -> Array:
    """Apply a left interface (test, operator, trial) to a core; gives (test, i, operator, rank)."""
    half = np.tensordot(np.tensordot(left, x, 1), A, ((1, 2), (0, 1)))  # Test, rank, i, operator.
    return half.transpose(0, 2, 3, 1)


def _close(half: Array, right: Array) -> Array:
    return np.tensordot(half, right, ((2, 3), (1, 2)))


def _nearest_sum_inverse(
    left: Array, A: Array, right: Array, is_symmetric: bool
) -> Callable[[Array], Array]:
    """Return the inverse of the Kronecker sum that is nearest to a core's system."""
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
    modes = (np.linalg.eigh((M + M.T) / 2) if is_symmetric else np.linalg.eig(M) for M in parts)
    values, bases = zip(*modes, strict=True)
    inverses = [U.T if is_symmetric else np.linalg.pinv(U) for U in bases]
    sums = reduce(np.add.outer, [v - v.real.min() for v in values])
    sums += 0.02 * sums.real.mean() + 1e-300 if sums.any() else 1.0

    def turn(y: Array, U: Sequence[Array]) -> Array:
        return np.asarray(np.tensordot(U[0], U[1] @ (y @ U[2].T), 1))

    return lambda y: turn(turn(y.reshape(sums.shape), inverses) / sums, bases).real.copy()


def _local_solve(left: Array, A: Array, right: Array, b: Array, x: Array, tol: float) -> Array:
    """Solve for one core by GMRES. A symmetric preconditioner is cheaper, but misses cycles."""
    for is_symmetric in (True, False):
        precondition = _nearest_sum_inverse(left, A, right, is_symmetric)

        def product(y: Array, precondition: Callable[[Array], Array] = precondition) -> Array:
            return _close(_apply(left, A, precondition(y)), right).ravel()

        system = LinearOperator((x.size,) * 2, product, dtype=float)
        residual = (b - _close(_apply(left, A, x), right)).ravel()
        step, failed = gmres(
            system, residual, rtol=0.02, atol=tol * np.linalg.norm(b), restart=40, maxiter=2
        )
        x = x + precondition(step)
        if not failed:
            break
    return x


def _product_norm(y: TensorTrain, A: TrainOperator, least: float) -> float:
    """Return the norm of y A. Above `least` its square is summed, which needs no large QR."""
    gram = np.ones((1, 1, 1, 1))  # Between the ranks of y and A, and those of their mirror image.
    for core, M in zip(y.cores, A.cores, strict=True):
        half = np.tensordot(np.tensordot(gram, core, (0, 0)), M, ((0, 3), (0, 1)))  # b q c j s
        half = np.tensordot(half, M, ((1, 3), (0, 2)))  # b c s k t
        gram = np.tensordot(half, core, ((0, 3), (0, 1))).transpose(0, 1, 3, 2)
    square = gram.item()
    return float(np.sqrt(square)) if square > least**2 else (y @ A).norm()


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


def _scaled(Q: TrainOperator, roots: Sequence[Array]) -> TrainOperator:
    ratios = [(root[:, None] / root)[:, :, None] for root in roots]
    return TrainOperator([core * ratio for core, ratio in zip(Q.cores, ratios, strict=True)])


def _regular_system(
    Q: TrainOperator, roots: Sequence[Array], rate: float
) -> tuple[list[Array], float]:
    """Return the cores of s' s - Q / c, and c."""
    first, *others = _scaled(Q, roots).cores
    pull = rate / len(roots) / 4
    anchor = [np.outer(root, root)[None, :, :, None] for root in roots]
    return added([[first / -pull, *others], anchor]), pull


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
    scaled = _scaled(Q, roots)
    system, _ = _regular_system(Q, roots, rate)

    def residual_of(y: TensorTrain) -> float:
        whole = rate * y.norm()
        return _product_norm(y, scaled, _SQUARED_FROM * whole) / whole

    y = scaled_by(start, [1 / root for root in roots])
    state = _Sweeper(system, [root[None, :, None] for root in roots], list(y.cores))
    accuracy = max(tol / 2, min(1e-2, residual_of(y) / 3))
    residuals = list[float]()
    ranks = list[int]()
    for done in range(1, sweeps + 1):
        state.sweep(accuracy / len(roots) ** 0.5, most)
        y = TensorTrain(state.x if done % 2 else _mirrored(state.x))
        residuals.append(residual_of(y))
        if residuals[-1] <= tol:
            x = scaled_by(y.round(1e-14), roots)
            return x * (1 / x.sum()), residuals[-1], done
        ranks.append(max(y.ranks, default=1))
        if len(residuals) > 5 and min(residuals[-4:]) > 0.8 * min(residuals[:-4]):
            break
        is_truncated = done > 1 and ranks[-1] <= ranks[-2] + 2
        if is_truncated and residuals[-1] > max(residuals[-2] / 2, 3 * tol):
            accuracy /= 3
        elif residuals[-1] > 3 * tol:
            accuracy = min(accuracy, max(residuals[-1] / 3, tol / 2))
        else:
            accuracy = accuracy * 0.6
    raise ConvergenceError(
        f"The tensor train's residual is {residuals[-1]:.1e} after {len(residuals)} sweeps, at rank"
        f" {max(y.ranks, default=1)}, not {tol:.0e}. Raise tol or rank, or order the components so"
        " that neighbours interact."
    )


def poisson_train(
    Q: TrainOperator, guesses: Sequence[Array], source: TensorTrain, rate: float, most: int
) -> tuple[TensorTrain, TensorTrain]:
    """Return the u with Q u + `source` = 0, and a rougher one. The source's mean must be 0."""
    roots = roots_of(guesses)
    system, pull = _regular_system(Q, roots, rate)
    transposed = TrainOperator([core.swapaxes(1, 2) for core in system])
    b = scaled_by(source * (1 / pull), roots).round(1e-12)
    state = _Sweeper(list(transposed.cores), list(b.cores), list(b.cores))
    found = []
    done = 0
    for tol in _VALUE_TOLS:
        for done in range(done + 1, done + _VALUE_SWEEPS):  # noqa: B020
            state.sweep(tol / 10 / len(roots) ** 0.5, most)
            y = TensorTrain(state.x if done % 2 else _mirrored(state.x))
            if (y @ transposed - b).norm() <= tol * b.norm():
                break
        found.append(scaled_by(y, [1 / root for root in roots]))
    return found[1], found[0]

"""The stationary vector in tensor-train form, by alternating solves with enrichment (AMEn).

The unknown is y = x / sqrt(p), with p a product of guessed marginals. In that scale the generator
is nearly dissipative, and the Euclidean norm that truncation minimises weighs all states fairly.
With s = sqrt(p), the regular system y (c s' s - Q) = c s also fixes the total mass.
"""

from collections.abc import Sequence
from functools import reduce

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
    rounded,
)

_ENRICHMENT = 8  # Directions of the residual that each step adds.
_FLOOR = 1e-8  # Of a guessed marginal, relative to its largest entry.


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


class _Sweeper:
    """The trains and their interfaces. Each sweep runs left to right, and then turns all around."""

    def __init__(self, A: list[Array], b: list[Array], rng: np.random.Generator) -> None:
        self.A, self.b, K = A, b, len(A)
        ranks = [1, *[_ENRICHMENT] * (K - 1), 1]
        self.x = list(b)
        self.z = [
            rng.standard_normal((ranks[k], core.shape[1], ranks[k + 1])) for k, core in enumerate(b)
        ]
        self.x, self.z = (
            [c.T for c in right_orthogonal([c.T for c in train[::-1]])][::-1]
            for train in (self.x, self.z)
        )
        self.faces = [[(np.ones((1, 1, 1)), np.ones((1, 1)))] * (K + 1) for _ in "xz"]
        for k in range(K - 1):
            self._advance(k)
        self._turn()

    def _advance(self, k: int) -> None:
        for test, faces in zip((self.x[k], self.z[k]), self.faces, strict=True):
            operator, source = faces[k]
            both = (0, 1), (0, 1)
            faces[k + 1] = (
                np.tensordot(test, _apply(operator, self.A[k], self.x[k]), both),
                np.tensordot(test, np.tensordot(source, self.b[k], 1), both),
            )

    def _turn(self) -> None:
        self.x, self.z, self.b = (
            [core.T for core in train[::-1]] for train in (self.x, self.z, self.b)
        )
        self.A, self.faces = (
            [core.transpose(3, 1, 2, 0) for core in self.A[::-1]],
            [faces[::-1] for faces in self.faces],
        )

    def _source(self, k: int, left: int, right: int) -> Array:
        return np.asarray(
            np.tensordot(self.faces[left][k][1], self.b[k], 1) @ self.faces[right][k + 1][1].T
        )

    def _residual(self, k: int, left: int, core: Array) -> Array:
        """Return the residual, tested on x or z to the left and on z to the right."""
        found = self._source(k, left, 1) - _close(
            _apply(self.faces[left][k][0], self.A[k], core), self.faces[1][k + 1][0]
        )
        return found.reshape(-1, found.shape[2])

    def sweep(self, tol: float, most: int) -> None:
        for k in range(len(self.x)):
            core = _local_solve(
                self.faces[0][k][0],
                self.A[k],
                self.faces[0][k + 1][0],
                self._source(k, 0, 0),
                self.x[k],
                tol / 10,
            )
            self.x[k] = core
            if k < len(self.x) - 1:
                U, values, V = np.linalg.svd(core.reshape(-1, core.shape[2]), full_matrices=False)
                r = min(kept_rank(values, tol), most)
                U, V = U[:, :r], values[:r, None] * V[:r]
                core = (U @ V).reshape(core.shape)
                self.z[k] = np.linalg.qr(self._residual(k, 1, core))[0].reshape(
                    len(self.faces[1][k][0]), core.shape[1], -1
                )
                Q, R = np.linalg.qr(np.hstack([U, self._residual(k, 0, core)]))
                self.x[k], self.x[k + 1] = (
                    Q.reshape(*core.shape[:2], -1),
                    np.tensordot(R[:, :r] @ V, self.x[k + 1], 1),
                )
                self._advance(k)
        self._turn()


def stationary_train(
    Q: TrainOperator, guesses: Sequence[Array], rate: float, tol: float, sweeps: int, most: int
) -> tuple[TensorTrain, float, int]:
    """Return the vector, its residual and the sweeps taken.

    The residual is that of the scaled vector, in the Euclidean norm, over the `rate` of moves.
    """
    roots = [np.sqrt(np.maximum(p, _FLOOR * p.max())) for p in guesses]
    roots = [root / np.linalg.norm(root) for root in roots]
    scaled = TrainOperator(
        [
            core * (root[:, None] / root)[:, :, None]
            for core, root in zip(Q.cores, roots, strict=True)
        ]
    )
    pull = rate / len(roots) / 4
    anchor = [np.outer(root, root)[None, :, :, None] for root in roots]
    system = added([[scaled.cores[0] / -pull, *scaled.cores[1:]], anchor])
    state = _Sweeper(system, [root[None, :, None] for root in roots], np.random.default_rng(0))
    accuracy, residuals = max(tol, 1e-2), list[float]()
    for done in range(1, sweeps + 1):
        state.sweep(accuracy / len(roots) ** 0.5, most)
        y = TensorTrain(state.x if done % 2 else [core.T for core in state.x[::-1]])
        residuals.append((y @ scaled).norm() / (rate * y.norm()))
        if residuals[-1] <= tol:
            x = TensorTrain(
                [
                    core * root[:, None]
                    for core, root in zip(rounded(y.cores, 1e-14), roots, strict=True)
                ]
            )
            return x * (1 / x.sum()), residuals[-1], done
        if len(residuals) > 5 and min(residuals[-4:]) > 0.8 * min(residuals[:-4]):
            break
        accuracy = (
            max(min(accuracy, residuals[-1] / 3), tol / 2)
            if residuals[-1] > 3 * tol
            else accuracy * 0.6
        )
    raise ConvergenceError(
        f"The tensor train's residual is {residuals[-1]:.1e} after {len(residuals)} sweeps, at rank"
        f" {max(y.ranks, default=1)}, not {tol:.0e}. Raise tol or rank, or order the components so"
        " that neighbours interact."
    )

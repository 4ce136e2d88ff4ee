"""The stationary vector as a tensor train, by nested balanced truncation.

Where congestion spreads through many components, a few rare states carry the whole Euclidean norm,
and AMEn stalls. This method needs no norm. It takes the first k components as one system, keeps
the directions that are both excited and felt through their link to the rest, and adds the next
component. The stationary vector and the ones are always kept, so no mass is lost. It suits models
in which influence runs from earlier components to later ones.

Balanced truncation is due to Moore (1981). Its Gramians are approximated here by resolvents at a
few shifts. `theta` is a system's stationary vector, and `links` are its matrices toward the rest.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import null_vector
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator, right_orthogonal

_SHIFTS = np.geomspace(1e-3, 3, 6)  # Times the rate of one component.
_DEPTH = 3  # The interactions in a row that the directions allow for.
_RANKS = (12, 18, 26, 36, 48, 64)


def _balanced(trial: Array, test: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the leading directions with trial @ test = I, and the root of each one's weight."""
    U, values, V = np.linalg.svd(trial @ test, full_matrices=False)
    roots = np.sqrt(values[: min(rank, int((values > 1e-13 * values[0]).sum()))])
    return (U[:, : len(roots)] / roots).T @ trial, test @ (V[: len(roots)].T / roots), roots


def _directions(
    links: Array, Q: Array, theta: Array, ones: Array, rate: float, rank: int
) -> tuple[Array, Array]:
    """Return the trial rows and the test columns of one system."""
    deflated = Q - rate * np.outer(ones, theta)
    factors = [scipy.linalg.lu_factor(s * rate * np.eye(len(Q)) - deflated) for s in _SHIFTS]
    trial = theta[None]
    test = ones[:, None]
    for _ in range(_DEPTH):
        rows, columns = np.vstack(trial @ links), np.hstack(links @ test)  # type: ignore[call-overload]
        rows = rows - np.outer(rows @ ones, theta)
        columns = columns - np.outer(ones, theta @ columns)
        excited = []
        felt = []
        for shift, lu in zip(_SHIFTS, factors, strict=True):
            excited.append(np.sqrt(shift) * scipy.linalg.lu_solve(lu, rows.T, trans=1).T)
            felt.append(np.sqrt(shift) * scipy.linalg.lu_solve(lu, columns))
        rows, columns, roots = _balanced(np.vstack(excited), np.hstack(felt), rank - 1)
        weights = 0.3 * roots / roots[:1]
        trial = np.vstack([theta, weights[:, None] * rows])
        test = np.column_stack([ones, columns * weights])
    return np.vstack([theta, rows]), np.column_stack([ones, columns])


def _sweep(Q: TrainOperator, guesses: Sequence[Array], rate: float, rank: int) -> TensorTrain:
    cores = right_orthogonal([core / np.sqrt(core.shape[1]) for core in Q.cores])
    cores = [core * np.sqrt(core.shape[1]) for core in cores]
    means = [np.ones(1)]  # Of the components still to come, for each link.
    for core, p in zip(cores[:0:-1], guesses[:0:-1], strict=True):
        means.append(np.einsum("aijb,i,b->a", core, p, means[-1]))
    links = np.ones((1, 1, 1))
    ones = np.ones(1)
    train = list[Array]()
    for core, mean in zip(cores, means[::-1], strict=True):
        r = len(ones)
        n = core.shape[1]
        links = np.einsum("apq,aijb->bpiqj", links, core, optimize=True).reshape(-1, r * n, r * n)
        ones = np.repeat(ones, n)
        generator = np.tensordot(mean, links, 1)
        theta = null_vector(generator, ones)
        if np.linalg.svd(generator, compute_uv=False)[-2:][0] < 1e-13 * rate:
            raise ConvergenceError("The first components alone have several closed classes.")
        if len(train) == len(cores) - 1:
            break
        trial, test = _directions(links, generator, theta, ones, rate, rank)
        train.append(trial.T.reshape(r, n, -1))
        links = trial @ links @ test
        ones = np.eye(1, len(trial))[0]
    return TensorTrain([*train, theta.reshape(r, n, 1)])


def nested_train(
    Q: TrainOperator, guesses: Sequence[Array], rate: float, tol: float, most: int
) -> tuple[TensorTrain, TensorTrain, float]:
    """Raise the rank until no marginal changes by `tol`.

    Returns the vector, that of the rank before, and the change.
    """
    change = np.inf
    before = None
    for rank in (r for r in _RANKS if r <= most):
        x = _sweep(Q, guesses, rate / len(guesses), rank)
        if before is not None:
            axes = range(len(guesses))
            change = max(np.abs(x.marginal(k) - before.marginal(k)).max() for k in axes)
            if change <= tol:
                return x, before, float(change)
        before = x
    raise ConvergenceError(f"Nested truncation still changes the marginals by {change:.1e}.")

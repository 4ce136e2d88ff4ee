"""The stationary vector as a tensor train: by AMEn, or by nested truncation where that stalls."""

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.amen import stationary_train
from kronmap.linalg.markov.mean_field import mean_field
from kronmap.linalg.markov.nested import nested_train
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.operators.operator import Operator
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator, operator_cores, require_modes
from kronmap_kernels.threads import single_blas_thread

_ROUGH = 2e-3  # The tolerance of a second solve, from another guess...
_ANOTHER_ANSWER = 0.05  # ...which must agree on each marginal this well.


def solve_in_train_form(
    Q: Operator, tol: float, sweeps: int, rank: int
) -> tuple[TensorTrain, SolverInfo]:
    """Solve x Q = 0 with at most so many sweeps, and at most this rank."""
    modes = require_modes(Q)
    train = TrainOperator(operator_cores(modes))
    generators, guesses = mean_field(modes)
    rate = -sum(float(p @ np.diag(G)) for p, G in zip(guesses, generators, strict=True))
    sums = TensorTrain([core.sum(axis=2) / np.sqrt(core.shape[1]) for core in train.cores])
    if not sums.norm() <= 1e-7 * sum(np.abs(G).max() for G in generators):
        raise InvalidModelError("Q is not a generator: its rows do not sum to zero.")

    with single_blas_thread():
        try:
            x, residual, done = stationary_train(train, guesses, rate, tol, sweeps, rank)
        except ConvergenceError as stalled:
            try:
                x, change, done = nested_train(train, guesses, rate, tol, rank)
            except (ConvergenceError, InvalidModelError, np.linalg.LinAlgError):
                raise stalled from None
            return x, SolverInfo("nested truncation", change, done, x.ranks)
        # With several closed classes the answer would depend on the guess.
        other_guesses = [_disturbed(p) for p in guesses]
        y, _, _ = stationary_train(train, other_guesses, rate, max(tol, _ROUGH), sweeps, rank)

    differences = [np.abs(x.marginal(k) - y.marginal(k)).sum() for k in range(len(guesses))]
    if max(differences) > _ANOTHER_ANSWER:
        raise InvalidModelError(
            "Two starts give different vectors: Q has several closed classes, or mixes too slowly"
            " for this tol."
        )
    return x, SolverInfo("amen", residual, done, x.ranks)


def _disturbed(p: Array) -> Array:
    noise = np.random.default_rng(0).uniform(0.5, 1.5, len(p))
    other = p * noise * np.linspace(1, 1.5, len(p))
    return np.asarray(other / other.sum())

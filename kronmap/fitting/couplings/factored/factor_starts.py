"""Where the fit of a product form or a tensor train starts."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from kronmap.fitting.couplings.factored.factors import Factors
from kronmap.fitting.couplings.goals import SCORE
from kronmap.fitting.couplings.joint_ports import MOST_PORTS, Grid
from kronmap.linalg.arrays import Array

FEW_COLUMNS = 6  # Up to here a fit can afford several starts, and fine exits.
_GENTLE = 0.4  # A single start must not saturate the factors, whose slopes would then vanish.
_NOISE = 0.05  # Tells apart terms that would start alike.


class Start(NamedTuple):
    """The free numbers of a fit: the factors' logarithms, and the logits of the terms' law."""

    logs: Array
    logits: Array


def _noisy(objective: Factors, logs: Array, rng: np.random.Generator) -> Array:
    """Spread logarithms (K, R, 1, n) over all exits, with a little noise."""
    K, n, x = objective.H.shape
    return np.asarray(logs + _NOISE * rng.standard_normal((K, logs.shape[1], x, n)))


def _tilted(objective: Factors, levels: Array, rng: np.random.Generator) -> Array:
    """Return logarithms that pull each column's terms toward the quantiles at normal `levels`."""
    scores = objective.functions[:, SCORE].sum(axis=2)
    is_above = scores[:, :, None] > scores[:, None]
    is_level = scores[:, :, None] == scores[:, None]
    ranks = np.matvec(is_above + is_level / 2, objective.weights)
    normal_scores = ndtri(ranks.clip(1e-4, 1 - 1e-4))
    pull = levels[:, :, None, None] * normal_scores[:, None, None]
    return _noisy(objective, pull + np.log(objective.weights)[:, None, None], rng)


def _decomposed(objective: Factors, rank: int, rng: np.random.Generator) -> Start:
    import tensorly
    from tensorly.decomposition import non_negative_parafac

    grid = Grid(objective.ports, objective.goals)
    shares = grid.shares(1e-4, 0.03).flows.reshape(grid.shape)
    seed = int(rng.integers(2**31))
    with tensorly.backend_context("numpy", local_threadsafe=True):
        _, parts = non_negative_parafac(shares, rank, 200, init="random", random_state=seed)
    weights = np.prod([part.sum(axis=0) for part in parts], axis=0)
    mixes = [
        (copies @ (part / (part.sum(axis=0) + 1e-300))).T
        for copies, part in zip(objective.copies, parts, strict=True)
    ]
    logs = np.log(np.array(mixes)[:, :, None] + 0.01 * objective.weights[:, None, None])
    return Start(_noisy(objective, logs, rng), np.log(weights + 0.1 / rank))


def product_start(
    objective: Factors, rank: int, rng: np.random.Generator, decompose: bool
) -> Start:
    """Start from a non-negative CP decomposition of the joint fit, or from R0's leading factors."""
    K = len(objective.ports)
    if decompose and K > 1 and math.prod(len(own.weights) for own in objective.ports) <= MOST_PORTS:
        return _decomposed(objective, rank, rng)
    values, vectors = np.linalg.eigh(objective.goals.correlations(0) + np.eye(K))
    count = min(rank - 1, K)
    loadings = (vectors * np.sqrt(values.clip(0)))[:, K - count :]
    # The terms stand at the corners of a simplex, whose coordinates sum to zero.
    basis, _ = np.linalg.qr(np.column_stack([np.ones(rank), rng.standard_normal((rank, count))]))
    levels = loadings @ basis[:, 1:].T * np.sqrt(rank)
    if K > FEW_COLUMNS:
        levels *= _GENTLE
    return Start(_tilted(objective, levels, rng), np.zeros(rank))


def train_start(objective: Factors, rank: int, rng: np.random.Generator) -> Start:
    """Let term r stand for the r-th slice of each column, passed on as neighbours correlate."""
    slices = ndtri((np.arange(rank) + 0.5) / rank)
    levels = np.tile(4 * slices, (len(objective.ports), 1))
    neighbours = np.append(0, np.diag(objective.goals.correlations(0), 1))[:, None, None]
    same = np.where(neighbours >= 0, np.eye(rank), np.eye(rank)[::-1])
    kept = np.minimum(1.2 * np.abs(neighbours), 0.95)
    return Start(_tilted(objective, levels, rng), np.log(kept * same + (1 - kept) / rank))

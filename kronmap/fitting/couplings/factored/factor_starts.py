"""Where the fit of a product form or a tensor train starts."""

import math

import numpy as np
from scipy.special import ndtri

from kronmap.fitting.couplings.factored.factors import Factors
from kronmap.fitting.couplings.joint_ports import MOST_PORTS, Grid
from kronmap.linalg.arrays import Array

FEW_COLUMNS = 6  # Up to here a fit can afford several starts, and fine exits.
_GENTLE = 0.4  # A single start must not saturate the factors, whose slopes would then vanish.
_NOISE = 0.05  # Tells apart terms that would start alike.


def _tilted(objective: Factors, levels: Array, rng: np.random.Generator) -> Array:
    """Return logarithms that pull each column's terms toward the quantiles at normal `levels`."""
    scores, weights = objective.functions[:, 0].sum(axis=2), objective.weights
    below = np.matvec(
        (scores[:, :, None] > scores[:, None]) + (scores[:, :, None] == scores[:, None]) / 2,
        weights,
    )
    logs = (
        levels[:, :, None, None] * ndtri(below.clip(1e-4, 1 - 1e-4))[:, None, None]
        + np.log(weights)[:, None, None]
    )
    return np.asarray(
        logs + _NOISE * rng.standard_normal((*levels.shape, *objective.H.shape[:0:-1]))
    )


def product_start(
    objective: Factors, rank: int, rng: np.random.Generator, decompose: bool
) -> tuple[Array, Array]:
    """Start from a non-negative CP decomposition of the joint fit, or from R0's leading factors."""
    ports, K = objective.ports, len(objective.ports)
    if decompose and K > 1 and math.prod(len(p.weights) for p in ports) <= MOST_PORTS:
        import tensorly
        from tensorly.decomposition import non_negative_parafac

        grid = Grid(ports, objective.goals)
        shares = grid.shares(1e-4, 0.03).flows.reshape(grid.shape)
        seed = int(rng.integers(2**31))
        with tensorly.backend_context("numpy", local_threadsafe=True):
            _, parts = non_negative_parafac(shares, rank, 200, init="random", random_state=seed)
        weights = np.prod([part.sum(axis=0) for part in parts], axis=0)
        mixes = np.array(
            [
                (copies @ (part / (part.sum(axis=0) + 1e-300))).T
                for copies, part in zip(objective._copies, parts, strict=True)
            ]
        )
        logs = np.log(mixes[:, :, None] + 0.01 * objective.weights[:, None, None])
        return logs + _NOISE * rng.standard_normal((K, rank, *objective.H.shape[:0:-1])), np.log(
            weights + 0.1 / rank
        )
    values, vectors = np.linalg.eigh(objective.goals.matrices()[0][0] + np.eye(K))
    count = min(rank - 1, K)
    loadings = (vectors * np.sqrt(values.clip(0)))[:, K - count :]
    corners = np.linalg.qr(np.column_stack([np.ones(rank), rng.standard_normal((rank, count))]))[0][
        :, 1:
    ]
    levels = loadings @ corners.T * np.sqrt(rank) * (1.0 if K <= FEW_COLUMNS else _GENTLE)
    return _tilted(objective, levels, rng), np.zeros(rank)


def train_start(objective: Factors, rank: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Let term r stand for the r-th slice of each column, passed on as neighbours correlate."""
    K, R0 = len(objective.ports), objective.goals.matrices()[0][0]
    levels = ndtri((np.arange(rank) + 0.5) / rank)
    neighbours = np.append(0, np.diag(R0, 1))[:, None, None]
    same = np.where(neighbours >= 0, np.eye(rank), np.eye(rank)[::-1])
    kept = np.minimum(1.2 * np.abs(neighbours), 0.95)
    return _tilted(objective, np.tile(4 * levels, (K, 1)), rng), np.log(
        kept * same + (1 - kept) / rank
    )

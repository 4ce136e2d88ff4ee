"""Where the fit of a product form or a train starts, and how it goes on with more terms."""

import math

import numpy as np
from scipy.special import ndtri

from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.joint_ports import MOST_PORTS, Grid
from kronmap.linalg.arrays import Array

_GENTLE = 0.4  # A start leaves the factors room to move both ways.
_NOISE = 0.05  # Tells apart terms that would start alike.
_SPLIT_NOISE = 0.3
_MOST_STAYING = 0.97


def _tilted(layout: ColumnLayout, levels: Array, shares: Array) -> Array:
    """Return factors that pull each column's terms toward the quantiles at normal `levels`."""
    scores = layout.scores
    is_above = scores[:, :, None] > scores[:, None]
    is_level = scores[:, :, None] == scores[:, None]
    ranks = np.matvec(is_above + is_level / 2, layout.weights)
    normal_scores = ndtri(ranks.clip(1e-4, 1 - 1e-4))
    mixes = np.exp(levels[:, :, None] * normal_scores[:, None]) * layout.weights[:, None]
    return _from_mixes(layout, mixes, shares)


def _from_mixes(layout: ColumnLayout, mixes: Array, shares: Array) -> Array:
    """Return factors that look at no exit, from (K, R, n) numbers in proportion to them."""
    mixes = mixes / mixes.sum(axis=2, keepdims=True)
    return layout.exact(np.repeat(mixes[:, None], layout.H.shape[2], axis=1), shares)


def can_decompose(layout: ColumnLayout) -> bool:
    """Tell whether the joint ports are few enough for `decomposed_start`."""
    counts = [len(own.weights) for own in layout.ports]
    return len(counts) > 1 and math.prod(counts) <= MOST_PORTS


def decomposed_start(
    layout: ColumnLayout, goals: Goals, rank: int, rng: np.random.Generator
) -> Terms:
    """Start from a non-negative CP decomposition of the joint fit."""
    import tensorly
    from tensorly.decomposition import non_negative_parafac

    grid = Grid(layout.ports, goals)
    joint = grid.shares(1e-4, 0.03).flows.reshape(grid.shape)
    seed = int(rng.integers(2**31))
    with tensorly.backend_context("numpy", local_threadsafe=True):
        _, parts = non_negative_parafac(joint, rank, 200, init="random", random_state=seed)
    weights = np.prod([part.sum(axis=0) for part in parts], axis=0) + 0.1 / rank
    shares = np.tile(weights / weights.sum(), (len(parts), 1))
    mixes = [
        (copies / copies.sum(axis=0) @ (part / (part.sum(axis=0) + 1e-300))).T
        for copies, part in zip(layout.copies, parts, strict=True)
    ]
    mixes = np.array(mixes) + 0.01 * layout.weights[:, None]
    return Terms(_from_mixes(layout, mixes, shares), shares)


def product_start(layout: ColumnLayout, goals: Goals, rank: int, rng: np.random.Generator) -> Terms:
    """Start from the leading eigenvectors of R0."""
    K = len(layout.ports)
    values, vectors = np.linalg.eigh(goals.correlations(0) + np.eye(K))
    count = min(rank - 1, K)
    loadings = (vectors * np.sqrt(values.clip(0)))[:, K - count :]
    # The terms stand at the corners of a simplex, whose coordinates sum to zero.
    basis, _ = np.linalg.qr(np.column_stack([np.ones(rank), rng.standard_normal((rank, count))]))
    levels = _GENTLE * loadings @ basis[:, 1:].T * np.sqrt(rank)
    levels += _NOISE * rng.standard_normal(levels.shape)
    shares = np.full((K, rank), 1 / rank)
    return Terms(_tilted(layout, levels, shares), shares)


def _overlaps(first: Array, second: Array) -> Array:
    """Return the joint distribution that pairs two distributions in their order."""
    a, b = np.cumsum(first), np.cumsum(second)
    return np.asarray((np.minimum.outer(a, b) - np.maximum.outer(a - first, b - second)).clip(0))


def _slices(scores: Array, weights: Array, rank: int) -> Array:
    """Return the shares of slices of the rising scores, which are thin where those are large."""
    mass = np.append(0, np.cumsum(weights))
    effort = np.append(0, np.cumsum(weights * (1 + scores**2)))
    edges = np.interp(np.linspace(0, effort[-1], rank + 1), effort, mass)
    return np.asarray(np.diff(edges))


def train_start(layout: ColumnLayout, goals: Goals, rank: int, rng: np.random.Generator) -> Terms:
    """Let term r stand for the r-th slice of each column, passed on as neighbours correlate."""
    K, n = layout.weights.shape
    shares = np.empty((K, rank))
    mixes = np.empty((K, rank, n))
    for k, order in enumerate(np.argsort(layout.scores, axis=1)):
        shares[k] = _slices(layout.scores[k, order], layout.weights[k, order], rank)
        mixes[k][:, order] = _overlaps(shares[k], layout.weights[k, order])
    mixes += _NOISE * shares[:, :, None] * layout.weights[:, None] * rng.random(mixes.shape)
    links = np.repeat(shares[:, None], rank, axis=1)
    for k, correlation in enumerate(np.diag(goals.correlations(0), 1), 1):
        turn = slice(None, None, 1 if correlation >= 0 else -1)
        paired = _overlaps(shares[k - 1], shares[k, turn])[:, turn] / shares[k - 1][:, None]
        links[k] += np.clip(1.2 * abs(correlation), 0.2, 0.95) * (paired - links[k])
    return Terms(_from_mixes(layout, mixes, shares), shares, links)


def split(terms: Terms, rank: int) -> Terms:
    """Return the same coupling with more terms: the commonest are halved."""
    halved = np.argsort(-terms.shares.mean(axis=0))[: rank - terms.rank]
    source = np.append(np.arange(terms.rank), halved)
    part = 1 / np.bincount(source)[source]
    links = None if terms.links is None else terms.links[:, source][:, :, source] * part
    shares = np.ascontiguousarray(terms.shares[:, source] * part)
    factors = np.ascontiguousarray(terms.factors[:, :, source])
    return Terms(factors, shares, None if links is None else np.ascontiguousarray(links))


def shaken(layout: ColumnLayout, terms: Terms, rng: np.random.Generator) -> Terms:
    """Return terms near these, of which no two are alike."""
    K, _, R, n = terms.factors.shape
    noise = np.exp(_SPLIT_NOISE * rng.standard_normal((K, 1, R, n)))
    mixed = (terms.factors + 0.02 * layout.weights[:, None, None]) * noise
    return terms._replace(factors=layout.exact(mixed, terms.shares))


def with_memory(layout: ColumnLayout, goals: Goals, terms: Terms) -> Terms:
    """Add a term under which each column tends to return to the port that it came from.

    If all do, R0 stays as it is, and R1 is that term's share of it.
    """
    K, x = layout.leaving.shape
    exit_scores = layout.by_exit[:, 0] / layout.leaving
    reach = np.vecdot(layout.by_exit[:, 0], exit_scores)
    needed = (goals.memory() / (reach + 1e-9)).clip(0, _MOST_STAYING)
    share = max(float(needed.max()), 0.05)
    returning = (layout.H * layout.weights[:, :, None]).mT / layout.leaving[:, :, None]
    fresh = layout.weights[:, None]
    staying = fresh + (needed / share)[:, None, None] * (returning - fresh)
    factors = np.concatenate([np.repeat(terms.factors, x, axis=1), staying[:, :, None]], axis=2)
    shares = np.column_stack([(1 - share) * terms.shares, np.full(K, share)])
    if terms.links is None:
        return Terms(factors, shares)
    links = np.pad(terms.links, [(0, 0), (0, 1), (0, 1)])
    links[:, -1, -1] = 1
    return Terms(factors, shares, links)


def by_exits(layout: ColumnLayout, terms: Terms, rng: np.random.Generator) -> Terms:
    """Return terms that are free to look at the exits, and hardly do yet."""
    factors = np.repeat(terms.factors, layout.H.shape[2], axis=1)
    factors *= np.exp(_NOISE * rng.standard_normal(factors.shape))
    return terms._replace(factors=layout.exact(factors, terms.shares))


def as_train(terms: Terms) -> Terms:
    """Return a product form as a train."""
    if terms.links is not None:
        return terms
    return terms._replace(links=np.tile(np.eye(terms.rank), (len(terms.shares), 1, 1)))

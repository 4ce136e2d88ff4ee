"""How the terms of the columns hang together: one for all (product form), or a chain (train)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap.models.mdmap.couplings.terms import ProductForm, TrainForm

_FLOOR = 1e-6  # No term dies out, so that every margin stays positive.


class TermLaw(NamedTuple):
    """The terms' distribution for each column, and for each pair k < l that has a target."""

    shares: Array
    pairs: Array
    backward: Callable[[Array, Array], Array]  # From derivatives by both to that by the logits.
    coupling: Callable[[Sequence[Sequence[Array]]], Coupling]  # Takes factors[column][term].


def _stochastic(logits: Array) -> tuple[Array, Callable[[Array], Array]]:
    p = softmax(logits, axis=-1)
    kept = 1 - _FLOOR * logits.shape[-1]
    return kept * p + _FLOOR, lambda g: kept * p * (g - (p * g).sum(axis=-1, keepdims=True))


def product_law(logits: Array, K: int, k: Array, l: Array) -> TermLaw:
    """All columns take the same term."""
    weights, back = _stochastic(logits)
    return TermLaw(
        np.tile(weights, (K, 1)),
        np.broadcast_to(np.diag(weights), (len(k), len(weights), len(weights))),
        lambda by_shares, by_pairs: back(by_shares.sum(axis=0) + np.einsum("prr->r", by_pairs)),
        lambda factors: ProductForm(weights, list(zip(*factors, strict=True))),
    )


def train_law(logits: Array, K: int, k: Array, l: Array) -> TermLaw:
    """`logits[j]` gives the link into column j; of the first, only row 0 counts."""
    links, back = _stochastic(logits)
    R = links.shape[1]
    # joint[j, i] pairs columns i <= j.
    joint = np.zeros((K, K, R, R))
    shares = np.zeros((K, R))
    for j in range(K):
        shares[j] = shares[j - 1] @ links[j] if j else links[0, 0]
        joint[j, :j] = joint[j - 1, :j] @ links[j]
        joint[j, j] = np.diag(shares[j])

    def backward(by_shares: Array, by_pairs: Array) -> Array:
        pull = np.zeros_like(joint)
        by_links = np.zeros_like(links)
        by_shares = by_shares.copy()
        pull[l, k] = by_pairs
        for j in range(K - 1, 0, -1):
            by_shares[j] += np.diag(pull[j, j])
            through_pairs = joint[j - 1, :j].reshape(-1, R).T @ pull[j, :j].reshape(-1, R)
            by_links[j] = through_pairs + np.outer(shares[j - 1], by_shares[j])
            pull[j - 1, :j] += pull[j, :j] @ links[j].T
            by_shares[j - 1] += links[j] @ by_shares[j]
        by_links[0, 0] = by_shares[0] + np.diag(pull[0, 0])
        return back(by_links)

    return TermLaw(
        shares,
        joint[l, k],
        backward,
        lambda factors: TrainForm([links[0, :1], *links[1:]], factors),
    )

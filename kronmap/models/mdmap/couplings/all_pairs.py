"""The mean products of all pairs of columns of a product form or a train, in compiled code.

Each pair's exits are iterated to their stationary distribution. That is quick, but only safe where
every column forgets its past at a fair rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.couplings.regime_form import after_steps
from kronmap_kernels.terms.pairs import partner_rows, settle, term_joints

_SETTLED = 1e-13
_MOST_STEPS = 5000
_SLOWEST = 0.999  # The second eigenvalue of a column's chain of exits.


class Lumped(NamedTuple):
    """A column's factors and its chances of each exit, with exits merged into `groups`."""

    moves: Array
    H: Array
    groups: Array

    @classmethod
    def of(cls, moves: Array, H: Array) -> "Lumped":
        """Merge the exits after which the column does the same."""
        numbers = dict[bytes, int]()
        labels = [numbers.setdefault(own.tobytes(), len(numbers)) for own in moves.swapaxes(0, 1)]
        groups = np.eye(len(numbers))[labels]
        return cls(moves[:, groups.argmax(axis=0)], H @ groups, groups)


def _padded(arrays: Sequence[Array]) -> Array:
    stack = np.zeros((len(arrays), *np.max([own.shape for own in arrays], axis=0)))
    for slot, own in zip(stack, arrays, strict=True):
        slot[tuple(map(slice, own.shape))] = own
    return stack


def _seen(
    column: Lumped, shares: Array, function: Array, lags: Sequence[int]
) -> tuple[Array, Array] | None:
    """Return a column as the kernel takes it: its steps, and the function at lag 0 and `lags`."""
    moves, H, _ = column
    mean = np.tensordot(shares, moves, 1)
    step = mean @ H
    if (np.abs(np.linalg.eigvals(step)) > _SLOWEST).sum() > 1:
        return None
    ahead = [
        H @ after_steps(np.eye(len(step)), step, lag - 1) @ mean @ function if lag else function
        for lag in (0, *lags)
    ]
    return (moves @ H).T, (moves @ np.array(ahead).T).T


def all_pairs(
    links: Sequence[Array],
    shares: Sequence[Array],
    lumped: Sequence[Lumped],
    functions: Sequence[Array],
    lags: Sequence[int],
) -> Array | None:
    """Return lags x columns x columns mean products, but for the diagonals; None if it is not safe.

    All arguments are in the order of the train. `functions` has a vector over each column's states.
    """
    K = len(lumped)
    columns = [_seen(*own, lags) for own in zip(lumped, shares, functions, strict=True)]
    if any(own is None for own in columns):
        return None
    steps, means = (_padded(part) for part in zip(*filter(None, columns), strict=True))
    seen = np.concatenate([steps, means], axis=1)
    _, _, x, R = seen.shape
    is_product = all(np.array_equal(link, np.eye(R)) for link in links[1:])
    joints = np.empty((0 if is_product else K, R, R))
    all_links = _padded([np.zeros((R, R)), *links[1:]])
    all_shares = _padded(shares)

    found = np.zeros((len(lags), K, K))
    for k in range(K - 1):
        others = np.arange(k + 1, K, dtype=np.int32)
        if not is_product:
            term_joints(all_links, all_shares, k, k, K - 1, joints)
        law = seen, all_shares[k], joints, k
        exits = np.zeros((K, x, x))
        exits[:, 0, 0] = 1
        if x > 1 and settle(*law, others, others, exits, _SETTLED, _MOST_STEPS).max() > _SETTLED:
            return None
        rows = [
            partner_rows(*law, others, np.full_like(others, slot), others, exits)
            for slot in range(x, seen.shape[1])
        ]
        found[:, k, k + 1 :] = np.tensordot(rows[1:], means[k, 0], 2)
        found[:, k + 1 :, k] = np.tensordot(means[k, 1:], rows[0], ([1, 2], [1, 2]))
    return found

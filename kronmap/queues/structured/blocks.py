"""Checking the blocks of a chain, with messages that name the block."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse.linalg import LinearOperator

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, frozen, is_sparse, real_array
from kronmap.linalg.operators.operator import Operator, as_operator
from kronmap.models.checks import ROUNDING

LAZY_ORDER = 1024  # An operator or a sparse block with more phases is never formed.


def is_lazy(block: Matrix) -> bool:
    """Tell whether a block is a large operator or a large sparse matrix."""
    return (isinstance(block, LinearOperator) or is_sparse(block)) and block.shape[0] > LAZY_ORDER


def dense_block(block: Matrix, name: str) -> Array:
    """Copy a block into an array."""
    if isinstance(block, LinearOperator):
        block = as_operator(block, name)
    if not isinstance(block, Operator) and not is_sparse(block) and np.ndim(block) != 2:
        raise InvalidModelError(f"{name} must be a matrix, but has shape {np.shape(block)}.")
    return frozen(real_array(block, name, 2))


def require_shape(block: Matrix, name: str, shape: tuple[int, int]) -> None:
    """Refuse a block that does not fit its levels."""
    if tuple(block.shape) != shape:
        raise InvalidModelError(
            f"The blocks do not fit: {name} has shape {tuple(block.shape)}, not {shape}."
        )


def require_zero_sums(blocks: Mapping[str, Matrix], level: str, total: int = 0) -> None:
    """Check the rows of the blocks that leave a level. The first is the one with the diagonal.

    `total` has been taken from that diagonal.
    """
    sums = np.sum([block @ np.ones(block.shape[1]) for block in blocks.values()], axis=0)
    local = next(iter(blocks.values()))
    if isinstance(local, np.ndarray):
        scales = sum(np.abs(block).sum(axis=1) for block in blocks.values())
    else:
        scales = 2 * np.abs(local.diagonal())
    for i in np.flatnonzero(~(np.abs(sums) <= ROUNDING * scales))[:1]:
        names = ", ".join(blocks)
        raise InvalidModelError(
            f"Row {i} of {level} sums to {sums[i] + total:.6g}, not {total}, over {names}."
        )


def require_rates(block: Array, name: str, *, has_diagonal: bool = False) -> None:
    """Refuse a negative rate."""
    negative = block < 0
    if has_diagonal:
        np.fill_diagonal(negative, False)
    for i, j in np.argwhere(negative)[:1]:
        raise InvalidModelError(f"{name}[{i}, {j}] is {block[i, j]:.3g}, a negative rate.")

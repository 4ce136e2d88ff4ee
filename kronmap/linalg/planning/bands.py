"""A sum of very sparse products, as one pass of shifted copies of the vector.

Every term is cut at the same place into outer x inner, and the short inner part is split into
its diagonals. A row of the result is then a weighted sum of shifted rows of the input, which
registers can hold: the descriptor of a composed model reads and writes its vector once.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Factor, Term, identity_factor, rows
from kronmap.linalg.planning.passes import Bands, Pass
from kronmap_kernels.compiler import vector_unit
from kronmap_kernels.stages import BAND_REGISTERS, BandEntry

_LONGEST_ROW = 2048  # Its diagonals stay in the level-2 cache.
_MOST_PER_ROW = 8  # Non-zeros in a row of one term, beyond which tiles are better.
_LARGEST_SHARE = 1 / 32  # Outer non-zeros per entry of the vector: the tables stay small.


def banded_pass(products: Sequence[tuple[Factor, ...]], dtype: np.dtype[Any]) -> Pass | None:
    """Return the pass for the sum of these products, or None if they do not suit."""
    total = rows(products[0])
    for factors in products:
        if any(f.shape[0] != f.shape[1] or f.kind == "operator" for f in factors):
            return None
        if math.prod(f.nonzeros for f in factors) > _MOST_PER_ROW * total:
            return None
    lengths = range(_LONGEST_ROW, BAND_REGISTERS * vector_unit().bytes // dtype.itemsize - 1, -1)
    for inner in (n for n in lengths if total % n == 0 and dtype.kind == "f"):
        cuts = [cut for factors in products if (cut := _cut(factors, inner))]
        if len(cuts) == len(products):
            stored = sum(math.prod(f.nonzeros for f in outer) for outer, _ in cuts)
            if stored > min(_LARGEST_SHARE * total, 2**24):
                return None
            return Pass("banded", total // inner, 1, (), dtype, bands=_bands(cuts, inner, dtype))
    return None


def _cut(factors: tuple[Factor, ...], inner: int) -> tuple[list[Factor], list[Factor]] | None:
    """Split a product so that its second part has order `inner`."""
    head = list(factors)
    tail = list[Factor]()
    while inner > 1:
        order = head[-1].shape[0]
        if inner % order == 0:
            tail.insert(0, head.pop())
            inner //= order
        elif head[-1].kind == "identity" and order % inner == 0:
            return [*head[:-1], identity_factor(order // inner)], [identity_factor(inner), *tail]
        else:
            return None
    return [identity_factor(1), *head], tail


def _bands(cuts: list[tuple[list[Factor], list[Factor]]], inner: int, dtype: Any) -> Bands:
    outer = rows(cuts[0][0])
    pairs = []
    local = sp.csr_array((inner, inner))
    for head, tail in cuts:
        matrix = Term(1, tuple(tail)).to_sparse()
        if all(factor.kind == "identity" for factor in head):
            local = local + matrix
        else:
            pairs.append((Term(1, tuple(head)).to_sparse(), matrix))
    pairs.append((sp.eye_array(outer, format="csr"), local))

    found: dict[tuple[int, bytes], tuple[Array, Any]] = {}  # Equal diagonals share their weights.
    for weights, matrix in pairs:
        entries = sp.coo_array(matrix)
        shifts = entries.row.astype(np.int64) - entries.col
        for shift in np.unique(shifts).tolist():
            diagonal = np.zeros(inner, dtype)
            diagonal[entries.col[shifts == shift]] = entries.data[shifts == shift]
            key = shift, diagonal.tobytes()
            found[key] = diagonal, (found[key][1] + weights if key in found else weights)

    columns = [np.zeros(0, np.int64)]
    offsets = [np.zeros((0, 2), np.int64)]
    values = [np.zeros(0)]
    for number, ((shift, _), (diagonal, weights)) in enumerate(found.items()):
        entries = sp.coo_array(weights)
        row = entries.row.astype(np.int64)
        column = entries.col.astype(np.int64)
        start = row * inner + shift
        ones = np.ptp(diagonal) == 0
        inside = (start >= 0) & (start <= (outer - 1) * inner)
        kinds = np.where(
            inside, BandEntry.ONES if ones else BandEntry.INSIDE, BandEntry.OVERHANGING
        )
        columns.append(len(BandEntry) * column + kinds)
        distance = start - column * inner
        offsets.append(np.column_stack([distance, np.full(entries.nnz, number * inner)]))
        values.append(entries.data * np.where(kinds == BandEntry.ONES, diagonal[0], 1))
    column = np.concatenate(columns)
    order = np.argsort(column, kind="stable")
    return Bands(
        inner,
        np.searchsorted(column[order], np.arange(len(BandEntry) * outer + 1)).astype(np.int32),
        np.concatenate(offsets)[order] * dtype.itemsize,
        np.concatenate(values)[order].astype(dtype),
        np.array([diagonal for diagonal, _ in found.values()], dtype),
    )

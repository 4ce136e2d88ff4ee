"""`x @ A` for a Dask array: trailing factors run on each chunk, and leading ones across chunks.

The vector is seen as a matrix whose rows fit in a chunk. A product head x tail then multiplies
the rows by the tail and the columns by the head.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.factors import Factor, Term, identity_factor, rows


def _split(
    factors: Sequence[Factor], longest: int
) -> tuple[tuple[Factor, ...], tuple[Factor, ...]]:
    """Cut a product so that its tail fits in a chunk; an identity can be cut anywhere."""
    head = list(factors)
    tail = list[Factor]()
    while head and (not tail or rows(tail) * head[-1].shape[0] <= longest):
        tail.insert(0, head.pop())
    if tail[0].kind == "identity" and rows(tail) > longest:
        n = tail[0].shape[0]
        inner = next(d for d in range(longest, 0, -1) if n % d == 0)
        return (*head, identity_factor(n // inner)), (identity_factor(inner),)
    return tuple(head) or (identity_factor(1),), tuple(tail)


@runtime_checkable
class DaskArray(Protocol):
    """What tells a Dask array, without importing Dask."""

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The lengths of the chunks along each axis."""

    def __dask_graph__(self) -> object: ...


@dataclass
class _Group:
    """Terms that share their passes over the rows (`tails`) and over the columns (`heads`)."""

    heads: list[Term] = field(default_factory=list)
    tails: list[Term] = field(default_factory=list)


def _groups(terms: Sequence[Term], longest: int) -> list[_Group]:
    """Group the terms that leave one side alone, so that they share a pass over the other."""
    groups: dict[object, _Group] = defaultdict(_Group)
    for number, (scale, factors) in enumerate(terms):
        head, tail = _split(factors, longest)
        if all(factor.kind == "identity" for factor in head):
            groups[rows(head), "tails"].tails.append(Term(scale, tail))
        elif all(factor.kind == "identity" for factor in tail):
            groups[rows(head), "heads"].heads.append(Term(scale, head))
        else:
            groups[number] = _Group([Term(scale, head)], [Term(1, tail)])
    return list(groups.values())


def chunked_product(
    x: Any, terms: Sequence[Term], build: Callable[[Sequence[Term]], Any]
) -> DaskArray:
    """Return the lazy product; `build` makes an operator from terms."""
    m = terms[0].shape[0]
    if x.ndim not in (1, 2) or x.shape[-1] != m:
        raise InvalidModelError(
            f"Shape {x.shape} does not match the operator: its last axis must have length {m}."
        )
    meta = np.empty((0, 0), np.result_type(x.dtype, build(terms).dtype))
    longest = max(x.chunks[-1])

    def times_rows(y: Any, terms: Sequence[Term]) -> DaskArray:
        y = y.rechunk({1: -1})
        chunks = y.chunks[0], (terms[0].shape[1],)
        return cast(DaskArray, y.map_blocks(build(terms).vecmat, chunks=chunks, meta=meta))

    def times_columns(y: Any, terms: Sequence[Term]) -> DaskArray:
        length = terms[0].shape[1]
        rows_in_chunk = max(1, math.ceil(length / y.npartitions))
        y = y.rechunk((-1, max(1, longest // y.shape[0])))
        y = y.map_blocks(build(terms).T.matmat, chunks=((length,), y.chunks[1]), meta=meta)
        return cast(DaskArray, y.rechunk((rows_in_chunk, -1)))

    if x.ndim == 2:
        return times_rows(x, terms)
    parts = []
    for group in _groups(terms, longest):
        if group.tails:
            width = group.tails[0].shape[0]
        else:
            width = m // group.heads[0].shape[0]
        y = x.rechunk(max(1, longest // width) * width).reshape(-1, width)
        if group.tails:
            y = times_rows(y, group.tails)
        if group.heads:
            y = times_columns(y, group.heads)
        parts.append(y.reshape(-1))
    return cast(DaskArray, sum(parts[1:], parts[0]))

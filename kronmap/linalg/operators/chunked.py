"""`x @ A` for a Dask array: trailing factors run on each chunk, and leading ones across chunks."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.factors import Factor, Term, identity_factor, rows


def _split(
    factors: Sequence[Factor], longest: int
) -> tuple[tuple[Factor, ...], tuple[Factor, ...]]:
    """Cut a product so that its tail fits in a chunk; an identity can be cut anywhere."""
    head, tail = list(factors), list[Factor]()
    while head and (not tail or rows(tail) * head[-1].shape[0] <= longest):
        tail.insert(0, head.pop())
    if tail[0].kind == "identity" and rows(tail) > longest:
        n = tail[0].shape[0]
        inner = next(d for d in range(longest, 0, -1) if n % d == 0)
        return (*head, identity_factor(n // inner)), (identity_factor(inner),)
    return tuple(head) or (identity_factor(1),), tuple(tail)


def chunked_product(x: Any, terms: Sequence[Term], build: Callable[[Sequence[Term]], Any]) -> Any:
    """Return the lazy product; `build` makes an operator from terms."""
    m, n = terms[0].shape
    if x.ndim not in (1, 2) or x.shape[-1] != m:
        raise InvalidModelError(
            f"Shape {x.shape} does not match the operator: its last axis must have length {m}."
        )
    dtype, longest = np.result_type(x.dtype, build(terms).dtype), max(x.chunks[-1])
    if x.ndim == 2:
        whole = x.rechunk({1: -1})
        return whole.map_blocks(
            build(terms).vecmat, chunks=(whole.chunks[0], (n,)), meta=np.empty((0, 0), dtype)
        )
    # Terms that leave one side alone share their pass over the other.
    groups: dict[Any, tuple[list[Term], list[Term]]] = {}
    for number, (scale, factors) in enumerate(terms):
        head, tail = _split(factors, longest)
        idle = [all(f.kind == "identity" for f in side) for side in (head, tail)]
        heads, tails = groups.setdefault((rows(head), idle[0]) if any(idle) else number, ([], []))
        (tails if idle[0] else heads).append(Term(scale, tail if idle[0] else head))
        if not any(idle):
            tails.append(Term(1, tail))
    parts, meta = [], np.empty((0, 0), dtype)
    for heads, tails in groups.values():
        width = tails[0].shape[0] if tails else m // heads[0].shape[0]
        y = x.rechunk(max(1, longest // width) * width).reshape(-1, width)
        if tails:
            y = y.rechunk({1: -1})
            y = y.map_blocks(
                build(tails).vecmat, chunks=(y.chunks[0], (tails[0].shape[1],)), meta=meta
            )
        if heads:
            by_rows = max(1, math.ceil(heads[0].shape[1] / y.npartitions))
            y = y.rechunk((-1, max(1, longest // y.shape[0])))
            y = y.map_blocks(
                build(heads).T.matvec, chunks=((heads[0].shape[1],), y.chunks[1]), meta=meta
            ).rechunk((by_rows, -1))
        parts.append(y.reshape(-1))
    return reduce(lambda a, b: a + b, parts)

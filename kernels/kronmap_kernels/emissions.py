"""The parts of EM's E step that look at the columns, on tiles of rows that stay in the cache.

A tile of a column is branches x rows, or regimes x rows. The branches of all columns stand one
after the other, and those of column k are `edges[k]` to `edges[k + 1]`.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from kronmap_kernels.compiler import bare_vector_kernel
from kronmap_kernels.densities import branch_densities
from kronmap_kernels.rows import multiply

Array = NDArray[Any]
TILE = 128
_RESCALE_EVERY = 8  # Columns whose densities can be multiplied without underflow.


class Tiles(NamedTuple):
    """Tiles x columns x rows of the arguments of `branch_densities`, and the `log_atom`s."""

    x: Array
    logs: Array
    atoms: Array
    log_atoms: Array


class Mixes(NamedTuple):
    """The branches' `terms` and `edges`, and their chances as regimes x branches and transposed."""

    terms: Array
    edges: Array
    by_regime: Array
    by_branch: Array


@bare_vector_kernel
def _fill(tile: Array, value: float) -> None:
    for s in range(len(tile)):
        for t in range(TILE):
            tile[s, t] = value


@bare_vector_kernel
def _evaluate(tiles: Tiles, mixes: Mixes, i: int, k: int, work: Array, top: Array) -> None:
    """Fill `work` with a column's densities under each regime, and then under each branch."""
    first, last = mixes.edges[k], mixes.edges[k + 1]
    S = len(mixes.by_regime)
    densities = work[S : S + last - first]
    x, logs, atoms = tiles.x[i, k], tiles.logs[i, k], tiles.atoms[i, k]
    branch_densities(x, logs, atoms, mixes.terms[first:last], tiles.log_atoms[k], densities, top)
    for s in range(S):
        multiply(mixes.by_regime[s, first:last], densities, work[s])


@bare_vector_kernel
def emit(
    tiles: Tiles, mixes: Mixes, work: Array, spare: Array, emissions: Array, log_scale: Array
) -> None:
    """Set each row's density under each regime, and the logarithm of what was divided out.

    If `work` has a place for each tile of each column, it keeps their densities for `count`.
    `spare` has three rows more than there are regimes.
    """
    tile_count, K, _ = tiles.x.shape
    rows, S = emissions.shape
    product = spare[:S]
    top, scale, size = spare[S], spare[S + 1], spare[S + 2]
    for i in range(tile_count):
        _fill(product, 1.0)
        _fill(spare[S:], 0.0)
        for k in range(K):
            own = work[(i * K + k) % len(work)]
            _evaluate(tiles, mixes, i, k, own, top)
            for t in range(TILE):
                scale[t] += top[t]
            for s in range(S):
                for t in range(TILE):
                    product[s, t] *= own[s, t]
            if k % _RESCALE_EVERY == _RESCALE_EVERY - 1:
                _rescale(product, scale, size)
        for t in range(min(TILE, rows - i * TILE)):
            log_scale[i * TILE + t] = scale[t]
            for s in range(S):
                emissions[i * TILE + t, s] = product[s, t]


@bare_vector_kernel
def _rescale(product: Array, scale: Array, size: Array) -> None:
    """Make each row sum to one."""
    for t in range(TILE):
        size[t] = 1e-300
    for s in range(len(product)):
        for t in range(TILE):
            size[t] += product[s, t]
    for t in range(TILE):
        scale[t] += math.log(size[t])
        size[t] = 1 / size[t]
    for s in range(len(product)):
        for t in range(TILE):
            product[s, t] *= size[t]


@bare_vector_kernel
def count(
    tiles: Tiles,
    mixes: Mixes,
    work: Array,
    spare: Array,
    posterior: Array,
    shares: Array,
    sums: Array,
) -> None:
    """Share the rows among the branches, given the posterior of their regimes.

    Adds to `shares`, which times the mixes are the rows by regime and branch; and to each branch's
    `sums` of 1, x, log x and x^2.
    """
    tile_count, K, _ = tiles.x.shape
    rows, S = posterior.shape
    chances = spare[:S]
    top, weights = spare[S], spare[S + 1]
    for i in range(tile_count):
        _fill(chances, 0.0)
        for t in range(min(TILE, rows - i * TILE)):
            for s in range(S):
                chances[s, t] = posterior[i * TILE + t, s]
        for k in range(K):
            own = work[(i * K + k) % len(work)]
            if len(work) < tile_count * K:
                _evaluate(tiles, mixes, i, k, own, top)
            ratios = own[:S]
            for s in range(S):
                for t in range(TILE):
                    ratios[s, t] = chances[s, t] / ratios[s, t]
            first = mixes.edges[k]
            densities = own[S : S + mixes.edges[k + 1] - first]
            _add_products(ratios, densities, shares, first)
            for b in range(len(densities)):
                multiply(mixes.by_branch[first + b], ratios, weights)
                number = values = logs = squares = 0.0
                for t in range(TILE):
                    share = densities[b, t] * weights[t]
                    x = tiles.x[i, k, t]
                    number += share
                    values += share * x
                    logs += share * tiles.logs[i, k, t]
                    squares += share * x * x
                sums[first + b, 0] += number
                sums[first + b, 1] += values
                sums[first + b, 2] += logs
                sums[first + b, 3] += squares


@bare_vector_kernel
def _add_products(ratios: Array, densities: Array, shares: Array, first: int) -> None:
    """Add `ratios @ densities.T`, four regimes at a time. `shares` has spare rows for that."""
    last = len(ratios) - 1
    for s in range(0, len(ratios), 4):
        s1, s2, s3 = min(s + 1, last), min(s + 2, last), min(s + 3, last)
        for b in range(len(densities)):
            t0 = t1 = t2 = t3 = 0.0
            for t in range(TILE):
                density = densities[b, t]
                t0 += density * ratios[s, t]
                t1 += density * ratios[s1, t]
                t2 += density * ratios[s2, t]
                t3 += density * ratios[s3, t]
            shares[s, first + b] += t0
            shares[s + 1, first + b] += t1
            shares[s + 2, first + b] += t2
            shares[s + 3, first + b] += t3

"""Passes over long columns, in blocks that stay in the cache and on as many threads as Polars."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import numpy as np
import polars as pl

from kronmap.linalg.arrays import Array

RowChoice: TypeAlias = range | Array  # The rows of a table that are used, in their order.
Result = TypeVar("Result")
_BLOCK_ROWS = 2**17
_MOST_SORTERS = 8


def map_blocks(function: Callable[[slice], Result], rows: int) -> list[Result]:
    """Call `function` on each block. Each thread takes one stretch, and its pages of memory."""
    blocks = [slice(first, min(first + _BLOCK_ROWS, rows)) for first in range(0, rows, _BLOCK_ROWS)]
    threads = min(pl.thread_pool_size(), len(blocks))
    if threads <= 1:
        return [function(block) for block in blocks]
    share = -(-len(blocks) // threads)
    stretches = [blocks[first : first + share] for first in range(0, len(blocks), share)]
    with ThreadPoolExecutor(threads) as pool:
        done = pool.map(lambda stretch: [function(block) for block in stretch], stretches)
        return [result for results in done for result in results]


def sort_in_place(values: Array) -> None:
    """Sort. A long array is split at its quantiles, and each thread sorts one stretch."""
    threads = min(pl.thread_pool_size(), len(values) // _BLOCK_ROWS, _MOST_SORTERS)
    if threads <= 1:
        values.sort()
        return
    stretches = [values]
    with ThreadPoolExecutor(threads) as pool:
        while 2 * len(stretches) <= threads:
            stretches = [half for halves in pool.map(_halves, stretches) for half in halves]
        list(pool.map(np.ndarray.sort, stretches))


def _halves(values: Array) -> tuple[Array, Array]:
    middle = len(values) // 2
    values.partition(middle)
    return values[:middle], values[middle:]


def as_array(series: pl.Series) -> Array:
    """Copy a column without nulls into one array."""
    array = np.empty(len(series), series.head(0).to_numpy().dtype)

    def copy(block: slice) -> None:
        array[block] = series[block].to_numpy()

    map_blocks(copy, len(array))
    return array


def gathered(values: Array, rows: Array) -> Array:
    """Return `values[rows]`."""
    result = np.empty(len(rows), values.dtype)
    map_blocks(lambda block: values.take(rows[block], out=result[block], mode="clip"), len(rows))
    return result


def taken(series: pl.Series, rows: RowChoice) -> pl.Series:
    """Return some rows of a column; consecutive ones are not copied."""
    if isinstance(rows, range) and rows.step == 1:
        return series.slice(rows.start, len(rows))
    if series.dtype.is_numeric() and not series.null_count():
        return pl.Series(series.name, gathered(as_array(series), row_numbers(rows)))
    return series.gather(row_numbers(rows))


def row_numbers(rows: RowChoice) -> Array:
    """Write out the rows."""
    if isinstance(rows, range):
        return np.arange(rows.start, rows.stop, rows.step)
    return rows

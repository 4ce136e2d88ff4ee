"""The stable order of many times.

NumPy sorts plain integers many times as fast as it finds a stable order. So each row's position is
packed into the low bits of a key whose high bits hold its time.
"""

from typing import NamedTuple

import numpy as np

from kronmap.io.logs.cells.ticks import decimal_scale
from kronmap.io.logs.rows.blocks import gathered, map_blocks, sort_in_place
from kronmap.linalg.arrays import Array

_KEY_BITS = 63
_SCALE_ROWS = 4096


class SortedTimes(NamedTuple):
    """Times in order, and the position that each came from. Ties keep their order."""

    times: Array
    positions: Array


def sort_times(times: Array) -> SortedTimes:
    """Sort integers or finite doubles, which must not all be equal."""
    position_bits = len(times).bit_length()
    least = times.min()
    most = times.max()
    room = 2.0 ** (_KEY_BITS - position_bits) / (most.item() - least.item())
    if times.dtype.kind == "f":
        scale = decimal_scale(np.append(times[:_SCALE_ROWS], [least, most]))
    else:
        scale = 1
    if scale is not None and scale < 0.99 * room:
        exact = _by_whole_ticks(times, least, scale, position_bits)
        if exact is not None:
            return exact
    return _by_rounded_times(times, least, min(room / 2, 1e300), position_bits)


def _by_whole_ticks(
    times: Array, least: float, scale: float, position_bits: int
) -> SortedTimes | None:
    """The keys hold the times exactly, and give them back. Return None if some are no ticks."""
    is_decimal = times.dtype.kind == "f"
    origin = round(least * scale) if is_decimal else least
    keys = np.empty(len(times), np.int64)
    ordered = np.empty_like(times)

    def pack(block: slice) -> bool:
        if is_decimal:
            ticks = np.rint(times[block] * scale)
        else:
            ticks = times[block]
        keys[block] = _keys(ticks - origin, block, position_bits)
        return not is_decimal or np.array_equal(ticks / scale, times[block])

    def unpack(block: slice) -> None:
        ticks = (keys[block] >> position_bits) + origin
        ordered[block] = ticks / scale if is_decimal else ticks
        keys[block] &= 2**position_bits - 1

    if not all(map_blocks(pack, len(times))):
        return None
    sort_in_place(keys)
    map_blocks(unpack, len(times))
    return SortedTimes(ordered, keys)


def _by_rounded_times(times: Array, least: float, scale: float, position_bits: int) -> SortedTimes:
    """Sort by the leading bits of the times, and then sort those nearly ordered times."""
    keys = np.empty(len(times), np.int64)

    def pack(block: slice) -> None:
        keys[block] = _keys((times[block] - float(least)) * scale, block, position_bits)

    map_blocks(pack, len(times))
    sort_in_place(keys)
    keys &= 2**position_bits - 1
    ordered = gathered(times, keys)
    if (ordered[1:] >= ordered[:-1]).all():
        return SortedTimes(ordered, keys)
    rest = np.argsort(ordered, kind="stable")
    return SortedTimes(gathered(ordered, rest), gathered(keys, rest))


def _keys(ticks: Array, block: slice, position_bits: int) -> Array:
    return np.asarray(ticks.astype(np.int64) << position_bits | np.arange(block.start, block.stop))

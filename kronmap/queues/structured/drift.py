"""Where a chain whose blocks depend on the level drifts up, from levels probed far apart."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError, KronmapError, TooLargeError, UnstableQueueError
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.linalg.markov.stationary import stationary

FARTHEST = 2**24
_RATIO = 1.05  # Of successive probes...
_LARGE_RATIO = 2  # ...and of those whose blocks have more phases than...
_SMALL = 100  # ...these.
_MOST_GROWN = 512  # Blocks that grow with the level are probed up to this order.

#: For "local", "up" and "down", the block of each level.
Blocks = Mapping[str, Callable[[int], Matrix]]


class DriftProbe(NamedTuple):
    """The first level without a move up, if any; and the last below it that drifts up, or 0."""

    ceiling: float
    last_rise: int


def _row_sums(block: Matrix) -> Array:
    return np.asarray(block @ np.ones(block.shape[1]))


def _rises(at: Blocks, level: int) -> bool:
    """Tell whether the level would not fall, if all levels were like this one."""
    local, rising, falling = (at[name](level) for name in ("local", "up", "down"))
    up, down = _row_sums(rising), _row_sums(falling)
    if up.max() < down.min() or up.min() >= down.max():
        return bool(up.min() >= down.max())
    phases = local + rising + falling if rising.shape == falling.shape else local
    try:
        shares = (
            small_stationary(phases, "") if isinstance(phases, np.ndarray) else stationary(phases)
        )
    except InvalidModelError:  # Some phases never meet, and one of them may rise.
        return bool((up >= down).any())
    return bool(shares @ up >= shares @ down)


def _is_closed(at: Blocks, level: int) -> bool:
    """Tell whether no move leads up from a level. A table of rates may end above such a one."""
    try:
        return bool(_row_sums(at["up"](level)).max() <= 0)
    except LookupError:
        return True


def survey(at: Blocks, first: int) -> DriftProbe:
    """Probe the levels from `first` on, until a rate overflows or the blocks grow large."""
    order = at["local"](first).shape[0]
    ratio = _RATIO if order <= _SMALL else _LARGE_RATIO
    last_rise, below, level = 0, first - 1, first
    while below < FARTHEST:
        try:
            if _is_closed(at, level):
                while level - below > 1:
                    middle = (below + level) // 2
                    below, level = (below, middle) if _is_closed(at, middle) else (middle, level)
                return DriftProbe(level, last_rise)
            if at["local"](level).shape[0] > max(order, _MOST_GROWN):
                break
            if _rises(at, level):
                last_rise = level
        except (OverflowError, InvalidModelError):  # No finite rate: the solver names one it meets.
            break
        below, level = level, math.ceil(level * ratio)
    return DriftProbe(math.inf, FARTHEST if last_rise == below > first else last_rise)


def rising_error(last_rise: int, ceiling: float) -> KronmapError:
    """Return the refusal of a chain that drifts up at too high a level."""
    if last_rise == FARTHEST:
        return UnstableQueueError(
            "The level does not drift down, even at the highest level that was probed. Give"
            " `levels` to cut the process."
        )
    end = "" if ceiling == math.inf else f" It ends at level {ceiling:,}."
    return TooLargeError(
        f"The level drifts up as far as {last_rise:,}.{end} Give `levels` to cut the process."
    )

"""Refusing work that cannot fit, before any memory is taken."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache
from pathlib import Path

from kronmap.errors import TooLargeError

DENSE_ENTRIES = 2**27  # 1 GiB of doubles. Dense forms are for tests and small cases.


@cache
def machine_bytes() -> int:
    """Return the physical memory, or the container's limit if that is lower."""
    limits = [2**46]  # Where the system will not say, only absurd sizes are refused.
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def count_text(count: int) -> str:
    """Write a count that may be far beyond the range of a float."""
    return f"{count:,}" if count < 10**13 else f"{Decimal(count):.3g}"


def require_memory(needed: int, what: str) -> None:
    """Raise `TooLargeError` if `needed` bytes exceed the machine's memory."""
    if needed > machine_bytes():
        raise TooLargeError(
            f"{what} needs {count_text(needed >> 20)} MiB, "
            f"but this machine has {count_text(machine_bytes() >> 20)} MiB."
        )


def require_dense(shape: Sequence[int], what: str, limit: int = DENSE_ENTRIES) -> None:
    """Raise `TooLargeError` if an array of this shape has more than `limit` entries."""
    entries = math.prod(int(n) for n in shape)
    if entries > limit:
        raise TooLargeError(
            f"{what} would have {count_text(entries)} entries; the limit is {count_text(limit)}."
        )

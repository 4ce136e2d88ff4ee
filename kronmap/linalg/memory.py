"""Refusing work that cannot fit, before any memory is taken."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache
from pathlib import Path, PurePosixPath

from kronmap.errors import TooLargeError

DENSE_ENTRIES = 2**27  # 1 GiB of doubles. Dense forms are for tests and small cases.
_NO_LIMIT = 2**46  # Where the system will not say, only absurd sizes are refused.
_MEBIBYTE = 2**20


def control_group_limits(root: Path) -> list[int]:
    """Return the memory limits of this process's control groups, version 1 or 2, and those above.

    Containers and most Slurm sites limit memory this way. `root` is the file system's root.
    """
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers == "":
            mount = root / "sys/fs/cgroup"
            name = "memory.max"
        elif "memory" in controllers.split(","):
            mount = root / "sys/fs/cgroup/memory"
            name = "memory.limit_in_bytes"
        else:
            continue
        own = PurePosixPath(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(ValueError, OSError):  # "max", or a level that a container hides.
                limits.append(int((mount / folder / name).read_text()))
    return limits


def _slurm_limits() -> list[int]:
    """Return the job's allocation, which some sites enforce without control groups."""
    limits = []
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ["SLURM_MEM_PER_NODE"]) * _MEBIBYTE)
    with suppress(KeyError, ValueError):
        processors = int(os.environ["SLURM_CPUS_ON_NODE"])
        limits.append(int(os.environ["SLURM_MEM_PER_CPU"]) * processors * _MEBIBYTE)
    return [limit for limit in limits if limit > 0]  # --mem=0 asks for the whole node.


@cache
def _machine_bytes() -> int:
    limits = [_NO_LIMIT, *control_group_limits(Path("/")), *_slurm_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def _address_space_left() -> int:
    """Return what `ulimit -v` and `ulimit -d` still allow; libraries and threads use much of it."""
    left = [_NO_LIMIT]
    with suppress(ImportError, OSError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            limit, _ = resource.getrlimit(kind)
            if limit != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                left.append(max(limit - pages * resource.getpagesize(), 0))
    return min(left)


def count_text(count: int) -> str:
    """Write a count that may be far beyond the range of a float."""
    if count < 10**13:
        return f"{count:,}"
    return f"{Decimal(count):.3g}"


def allowed_bytes() -> int:
    """Return the memory that this process may take."""
    return min(_machine_bytes(), _address_space_left())


def require_memory(needed: int, what: str) -> None:
    """Raise `TooLargeError` if `needed` bytes exceed the memory that this process may take."""
    allowed = allowed_bytes()
    if needed > allowed:
        raise TooLargeError(
            f"{what} needs {count_text(needed // _MEBIBYTE)} MiB, "
            f"but this process may take {count_text(allowed // _MEBIBYTE)} MiB."
        )


def require_dense(shape: Sequence[int], what: str, limit: int = DENSE_ENTRIES) -> None:
    """Raise `TooLargeError` if an array of this shape has more than `limit` entries."""
    entries = math.prod(int(n) for n in shape)
    if entries > limit:
        raise TooLargeError(
            f"{what} would have {count_text(entries)} entries; the limit is {count_text(limit)}."
        )
    if limit <= DENSE_ENTRIES:  # A higher limit is one on indices, or the caller's own choice.
        require_memory(8 * entries, what)

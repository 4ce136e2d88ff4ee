"""How kernels are compiled, and for which processor."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Compile with the disk cache, or without it if no folder at all is writable."""
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(error_model="numpy", **options)(function)


def kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, with its arithmetic as written."""
    return cast(Function, cached(numba.njit, function, nogil=True))


def vector_kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, free to reorder sums."""
    return cast(Function, cached(numba.njit, function, nogil=True, fastmath=_REORDER))


class VectorUnit(NamedTuple):
    """The vector registers of the processor that Numba compiles for."""

    bytes: int
    registers: int


@cache
def vector_unit() -> VectorUnit:
    """Read the width from Numba's target, so that `NUMBA_CPU_FEATURES` is obeyed."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    enabled = set(features.split(","))
    if "+avx512f" in enabled:
        return VectorUnit(64, 32)
    if "+avx" in enabled or "+avx2" in enabled:
        return VectorUnit(32, 16)
    return VectorUnit(16, 16 if triple.startswith("x86") else 32)

"""How kernels are compiled, and for which processor."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target

from kronmap_kernels.disk_cache import use_disk_cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


@contextmanager
def _compiler_enabled() -> Iterator[None]:
    """Compile even under `NUMBA_DISABLE_JIT=1`, as kernels hold LLVM code that Python cannot run.

    People set that variable to debug their own functions, and for those it stays in force.
    """
    with global_compiler_lock:
        disabled = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


def _compiled_on_call(function: Function, **options: Any) -> Function:
    options |= {"nopython": True, "nogil": True, "error_model": "numpy"}
    dispatcher = CPUDispatcher(function, targetoptions=options)
    use_disk_cache(dispatcher, function)
    dispatcher.compile = _compiler_enabled()(dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, with its arithmetic as written."""
    return _compiled_on_call(function)


def inner_kernel(function: Function) -> Function:
    """Compile a `kernel` that makes no array. It counts no references, and is always inlined."""
    return _compiled_on_call(function, _nrt=False, forceinline=True)


def vector_kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, free to reorder sums."""
    return _compiled_on_call(function, fastmath=_REORDER)


def bare_vector_kernel(function: Function) -> Function:
    """Compile a `vector_kernel` that makes no array, and so need not count references to views.

    It is always inlined. Else a fresh caller and a cached one would round differently.
    """
    return _compiled_on_call(function, fastmath=_REORDER, _nrt=False, forceinline=True)


def callback(function: Callable[..., None], words: int) -> CFunc:
    """Compile a C function of so many 64-bit integers. Its `address` lasts as long as it does."""
    signature = (numba.int64,) * words, numba.void
    compiled: Any = CFunc(function, signature, locals={}, options={"error_model": "numpy"})
    use_disk_cache(compiled, function)
    with _compiler_enabled():
        compiled.compile()
    return cast(CFunc, compiled)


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

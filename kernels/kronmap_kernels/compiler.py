"""How kernels are compiled, and for which processor."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import llvmlite.binding as llvm
import numba

try:
    from kronmap_kernels import numba_internals as _internals
except (ImportError, AttributeError):  # Numba has changed. Its public API loads more slowly.
    _internals = None  # type: ignore[assignment]

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while infinities and NaNs keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}
_INLINED = {"forceinline": True, **(_internals.NO_REFERENCE_COUNTS if _internals else {})}
_switching = threading.RLock()


@contextmanager
def _jit_switched_on() -> Iterator[None]:
    """Compile even under `NUMBA_DISABLE_JIT=1`, as kernels hold LLVM code that Python cannot run.

    People set that variable to debug their own functions, and for those it stays in force.
    """
    with _switching:
        disabled = numba.config.DISABLE_JIT
        numba.config.DISABLE_JIT = 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


_is_jit_off = bool(numba.config.DISABLE_JIT)
_compiler_enabled = _jit_switched_on if _is_jit_off else nullcontext


def _compiled_on_call(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    with _compiler_enabled():
        dispatcher = numba.njit(function, **options)
    if _internals is not None:
        _internals.use_disk_cache(dispatcher, function)
    else:
        with suppress(RuntimeError), _compiler_enabled():  # No folder may be writable.
            dispatcher = numba.njit(function, cache=True, **options)
    if _is_jit_off:
        dispatcher.compile = _jit_switched_on()(dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, with its arithmetic as written."""
    return _compiled_on_call(function)


def inner_kernel(function: Function) -> Function:
    """Compile a `kernel` that makes no array. It counts no references, and is always inlined."""
    return _compiled_on_call(function, **_INLINED)


def vector_kernel(function: Function) -> Function:
    """Compile `function` to run without the GIL, free to reorder sums."""
    return _compiled_on_call(function, fastmath=_REORDER)


def bare_vector_kernel(function: Function) -> Function:
    """Compile a `vector_kernel` that makes no array, and so need not count references to views.

    It is always inlined. Else a fresh caller and a cached one would round differently.
    """
    return _compiled_on_call(function, fastmath=_REORDER, **_INLINED)


def callback(function: Callable[..., None], words: int) -> Any:
    """Compile a C function of so many 64-bit integers. Its `address` lasts as long as it does."""
    arguments = (numba.int64,) * words
    with _compiler_enabled():
        if _internals is not None:
            return _internals.cached_callback(function, arguments)
        return numba.cfunc(numba.void(*arguments), error_model="numpy")(function)


class VectorUnit(NamedTuple):
    """The vector registers of the processor that Numba compiles for."""

    bytes: int
    registers: int


@cache
def vector_unit() -> VectorUnit:
    """Read the width as Numba does, so that `NUMBA_CPU_FEATURES` is obeyed."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvm.get_host_cpu_features().flatten() if numba.config.ENABLE_AVX else ""
    enabled = set(features.split(","))
    if "+avx512f" in enabled:
        return VectorUnit(64, 32)
    if "+avx" in enabled or "+avx2" in enabled:
        return VectorUnit(32, 16)
    return VectorUnit(16, 16 if llvm.get_process_triple().startswith("x86") else 32)

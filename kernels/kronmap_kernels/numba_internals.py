"""All that uses Numba's private API. If importing this fails, `compiler` uses the public one.

It gives kernels that count no references, and a disk cache that is never stale, loads half a second
sooner, and never stops a run.

Numba's own cache judges a function by the one file that holds it, so it misses a change to a
kernel that the function calls. It also trusts whatever it reads. Here every entry carries a
digest of the whole package's source, of its key and of its own bytes. An entry that is stale,
damaged or misfiled fails that one check, and is compiled again.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.ccallback import CFunc
from numba.core.cpu import CPUTargetOptions
from numba.core.runtime import rtsys

NO_REFERENCE_COUNTS = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


@cache
def _source_digest() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _seal(key: object, payload: bytes) -> bytes:
    return hashlib.sha256(_source_digest() + repr(key).encode() + payload).digest()


class _SealedFiles:
    """Numba's index and data files of one function, with a seal on each entry."""

    def __init__(self, stored: Any) -> None:
        self._stored = stored

    def load(self, key: object) -> object:
        try:
            entry = self._stored.load(key)
            if entry is None:
                return None
            seal, payload = entry
            if seal == _seal(key, payload):
                return pickle.loads(payload)
            return None
        except Exception:  # A damaged pickle can raise anything.
            self.flush()
            return None

    def save(self, key: object, compiled: Any) -> None:
        payload = serialize.dumps(compiled)
        with suppress(Exception):  # A full disk, or a damaged index that cannot be replaced.
            self._stored.save(key, (_seal(key, payload), payload))

    def flush(self) -> None:
        with suppress(OSError):
            self._stored.flush()


class _QuickCache(caching.FunctionCache):  # type: ignore[misc]
    """Loads a kernel without first importing all that Numba needs to compile, for half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, TypeError):
            rtsys.initialize(target_context)
            with self._guard_against_spurious_io_errors():
                return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def use_disk_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Have Numba keep `compiled` in sealed files; if no folder is writable, nothing is kept.

    Numba has no public way to replace a cache, so this sets two of its private attributes.
    """
    try:
        found = _QuickCache(function)
    except RuntimeError:
        return
    with suppress(AttributeError):
        found._cache_file = _SealedFiles(found._cache_file)  # noqa: SLF001
    compiled._cache = found  # noqa: SLF001


def cached_callback(function: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    """Compile a C function. The public `cfunc` compiles at once, before a cache could be set."""
    compiled = CFunc(function, (arguments, numba.void), locals={}, options={"error_model": "numpy"})
    use_disk_cache(compiled, function)
    compiled.compile()
    return compiled

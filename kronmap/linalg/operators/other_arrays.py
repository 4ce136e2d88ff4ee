"""Products with the arrays of other Array API libraries, on their device and by their `matmul`.

Neighbouring small factors are merged, so that each product has enough arithmetic. Only the factors
are copied to the device, once.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.factors import Factor, Term
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.algebra import NestedProduct

_MERGED_ORDER = 32


class _DeviceFactor(NamedTuple):
    """A matrix on the device, transposed, or a diagonal as a column; and the length after it."""

    matrix: Any
    is_diagonal: bool
    right: int


def is_foreign(x: Any) -> bool:
    """Tell whether this is an array of another library than NumPy and Dask."""
    if isinstance(x, np.ndarray | np.generic) or not array_api_compat.is_array_api_obj(x):
        return False
    return not array_api_compat.is_dask_array(x)


def _merged(factors: Sequence[Factor]) -> list[Factor]:
    merged = [factors[0]]
    for factor in factors[1:]:
        last = merged[-1]
        is_small = max(last.shape) * max(factor.shape) <= _MERGED_ORDER
        if is_small and not {last.kind, factor.kind} & {"identity", "operator"}:
            both = np.kron(1.0 * last.to_dense(), factor.to_dense())
            merged[-1] = Factor("dense", both.shape, both, both.dtype)
        else:
            merged.append(factor)
    return merged


class ForeignProducts:
    """The products with some terms, whose factors have the type `given`."""

    def __init__(self, terms: Sequence[Term], given: np.dtype[Any]) -> None:
        self._terms = terms
        self._given = given
        self._steps: dict[tuple[Any, ...], list[list[_DeviceFactor]]] = {}

    def _result_type(self, xp: Any, x: Any) -> Any:
        """Promote as NumPy does, as far as the device has the types."""
        if not xp.isdtype(x.dtype, ("bool", "numeric")):
            raise InvalidModelError(f"Expected an array of numbers, not of type {x.dtype}.")
        is_floating = xp.isdtype(x.dtype, ("real floating", "complex floating"))
        is_complex = self._given.kind == "c" or xp.isdtype(x.dtype, "complex floating")
        is_double = np.finfo(np.result_type(self._given, np.float32)).bits > 32
        is_double |= not is_floating or xp.finfo(x.dtype).bits > 32
        types = xp.__array_namespace_info__().dtypes(device=array_api_compat.device(x))
        single, double = ("complex64", "complex128") if is_complex else ("float32", "float64")
        return types[double if is_double and double in types else single]

    def _prepared(self, xp: Any, place: dict[str, Any], term: Term) -> list[_DeviceFactor]:
        steps = []
        right = 1
        for factor in reversed(_merged(term.factors)):
            if factor.kind == "operator":
                steps.append(_DeviceFactor(factor.data, False, right))
            elif factor.is_diagonal and factor.kind == "sparse":
                steps.append(
                    _DeviceFactor(xp.asarray(factor.diagonal()[:, None], **place), True, right)
                )
            elif factor.kind != "identity":
                require_dense(factor.shape, "A sparse factor, which this library needs dense,")
                steps.append(
                    _DeviceFactor(xp.asarray(factor.to_dense().T.copy(), **place), False, right)
                )
            right *= factor.shape[1]
        return steps

    def _steps_at(self, xp: Any, place: dict[str, Any]) -> list[list[_DeviceFactor]]:
        """Return the steps of each term, and keep them if arrays made now can be used later.

        Those that JAX makes while it traces a function have no device, and end with the trace.
        Those that PyTorch makes in its inference mode can serve only in that mode.
        """
        probe = xp.zeros(1, **place)
        key = xp, str(place), getattr(probe, "is_inference", bool)()
        steps = self._steps.get(key) or [self._prepared(xp, place, term) for term in self._terms]
        if array_api_compat.device(probe) is not None:
            self._steps[key] = steps
        return steps

    def __call__(self, x: Any, batch_first: bool) -> Any:
        """Multiply a vector, or the rows of `x`, or its columns if not `batch_first`."""
        xp: Any = array_api_compat.array_namespace(x)
        place = {"dtype": self._result_type(xp, x), "device": array_api_compat.device(x)}
        n = self._terms[0].shape[1]
        shape = (*x.shape[:-1], n) if batch_first else (n, *x.shape[1:])
        if 0 in shape:
            return xp.zeros(shape, **place)
        trail = 1 if batch_first else math.prod(x.shape[1:])
        x = xp.astype(x, place["dtype"], copy=False)
        total = None
        for term, steps in zip(self._terms, self._steps_at(xp, place), strict=True):
            y = x
            for step in steps:
                y = _applied(xp, step, y, step.right * trail)
            y = xp.reshape(y if steps and term.scale == 1 else term.scale * y, shape)
            total = y if total is None else total + y
        return total


def _applied(xp: Any, step: _DeviceFactor, x: Any, right: int) -> Any:
    matrix = step.matrix
    if step.is_diagonal:
        return xp.reshape(x, (-1, matrix.shape[0], right)) * matrix
    if array_api_compat.is_array_api_obj(matrix):
        if right == 1:
            return xp.matmul(xp.reshape(x, (-1, matrix.shape[1])), xp.matrix_transpose(matrix))
        return xp.matmul(matrix, xp.reshape(x, (-1, matrix.shape[1], right)))
    fibres = xp.matrix_transpose(xp.reshape(x, (-1, matrix.shape[0], right)))
    y = xp.reshape(fibres, (-1, matrix.shape[0]))
    for part in (matrix.first, matrix.second) if isinstance(matrix, NestedProduct) else (matrix,):
        if not hasattr(part, "vecmat"):
            raise InvalidModelError(
                "This operator solves, or calls SciPy, when it is applied. That takes NumPy arrays."
            )
        y = part.vecmat(y)
    return xp.matrix_transpose(xp.reshape(y, (-1, right, matrix.shape[1])))

"""Arithmetic on short rows of doubles, inside other kernels.

LLVM's own vector loops take 16 entries a turn, so they leave a row of 8 to scalar code.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from kronmap_kernels.lanes import Intrinsic, Lanes, Value, word


def _contiguous(*arrays: Any) -> bool:
    return all(array.layout == "C" and array.dtype == numba.float64 for array in arrays)


def _opened(context: Any, builder: Any, kind: Any, value: Value) -> tuple[Value, Value]:
    """Return the address of an array, and the length of its last axis."""
    array = context.make_array(kind)(context, builder, value)
    return builder.ptrtoint(array.data, word(0).type), builder.extract_value(
        array.shape, kind.ndim - 1
    )


def _across(v: Lanes, n: Value, widths: tuple[int, ...], emit: Callable[..., None]) -> None:
    """Cover `n` entries by `emit(offsets, mask)`, with as many registers at once as still fit."""
    builder = v.builder
    done = word(0)
    for count in widths:
        end = builder.and_(n, word(-count * v.width))
        with v.loop(end, count * v.width, done) as j:
            emit([v.at(word(u * v.bytes), (j, v.itemsize)) for u in range(count)], None)
        done = end
    with builder.if_then(v.nonzero(builder.sub(n, done))):
        emit([builder.mul(done, word(v.itemsize))], v.first(builder.sub(n, done)))


@intrinsic  # type: ignore[untyped-decorator]
def multiply(_: Any, x: Any, A: Any, out: Any) -> Intrinsic:
    """Set `out = x @ A`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        v = Lanes(builder, "float64")
        (x, m), (A, n), (out, _) = (
            _opened(context, builder, *pair) for pair in zip(signature.args, arguments, strict=True)
        )

        def emit(offsets: list[Value], mask: Value) -> None:
            totals = v.accumulators(len(offsets))
            with v.loop(m) as i:
                a = v.coefficient(v.at(x, (i, v.itemsize)))
                row = v.at(A, (builder.mul(i, n), v.itemsize))
                for offset, total in zip(offsets, totals, strict=True):
                    entries = v.load(builder.add(row, offset), mask)
                    builder.store(v.multiply_add(entries, a, builder.load(total)), total)
            for offset, total in zip(offsets, totals, strict=True):
                v.store(builder.load(total), builder.add(out, offset), mask)

        _across(v, n, (8, 4, 2, 1), emit)
        return context.get_dummy_value()

    if _contiguous(x, A, out):
        return numba.void(x, A, out), generate
    return None


def _entrywise(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
    v = Lanes(builder, "float64")
    (total,) = v.accumulators(1)
    (x, n), (out, _) = (_opened(context, builder, signature.args[i], arguments[i]) for i in (0, 2))

    def emit(offsets: list[Value], mask: Value) -> None:
        if signature.args[1] == numba.float64:
            other = v.spread(arguments[1])
        else:
            y, _ = _opened(context, builder, signature.args[1], arguments[1])
            other = v.load(builder.add(y, offsets[0]), mask)
        product = builder.fmul(v.load(builder.add(x, offsets[0]), mask), other)
        v.store(product, builder.add(out, offsets[0]), mask)
        builder.store(builder.fadd(builder.load(total), product), total)

    _across(v, n, (1,), emit)
    return v.total(builder.load(total))


@intrinsic  # type: ignore[untyped-decorator]
def times(_: Any, x: Any, y: Any, out: Any) -> Intrinsic:
    """Set `out = x * y`, for a row or a number `y`, and return its sum. `out` may be either."""
    rows = (x, out) if y == numba.float64 else (x, y, out)
    if _contiguous(*rows):
        return numba.float64(x, y, out), _entrywise
    return None

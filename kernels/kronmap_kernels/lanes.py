"""Explicit vector instructions, written as LLVM IR at the host's width."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from kronmap_kernels.compiler import vector_unit

Value = Any  # An llvmlite value; llvmlite has no type annotations.
#: What a Numba intrinsic returns: its signature, and the function that writes its code.
Intrinsic = tuple[Any, Callable[..., Value]] | None
WORD = ir.IntType(64)
_INT32 = ir.IntType(32)


class Lanes:
    """Emit arithmetic on one register of numbers. Addresses and strides are in bytes.

    A complex number takes two neighbouring slots of the register, as it does in memory.
    """

    def __init__(self, builder: Any, dtype: str) -> None:
        self.builder = builder
        self.itemsize = np.dtype(dtype).itemsize
        self.parts = 2 if np.dtype(dtype).kind == "c" else 1
        self.bytes = vector_unit().bytes
        self.width = self.bytes // self.itemsize
        self.slots = self.width * self.parts
        self.real_size = self.itemsize // self.parts
        self.real = ir.DoubleType() if self.real_size == 8 else ir.FloatType()
        self.vector = ir.VectorType(self.real, self.slots)
        self.zero = ir.Constant(self.vector, None)
        self._suffix = f"v{self.slots}f{8 * self.real_size}"

    def at(self, base: Value, *steps: tuple[Value | int, Value | int]) -> Value:
        """Return `base` plus the sum of index times stride."""
        for index, stride in steps:
            base = self.builder.add(base, self.builder.mul(word(index), word(stride)))
        return base

    def read(self, address: Value, kind: Any = WORD) -> Value:
        """Load one scalar."""
        return self.builder.load(self.builder.inttoptr(address, kind.as_pointer()))

    def nonzero(self, value: Value) -> Value:
        """Return the condition that a word is not zero."""
        return self.builder.icmp_signed("!=", value, word(0))

    @contextmanager
    def loop(self, stop: Value, step: int = 1, start: Value | int = 0) -> Iterator[Value]:
        """Emit `for index in range(start, stop, step)`, which LLVM must not unroll."""
        builder = self.builder
        module = self.builder.module
        bounds = word(start), word(stop), word(step)
        with cgutils.for_range_slice(builder, *bounds) as (index, _):
            yield index
            latch = builder.block
        # A loop's metadata must be unique, and name itself first.
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        identity = ir.MDValue(module, [hint], name=str(len(module.metadata)))
        identity.operands = identity, hint
        latch.terminator.set_metadata("llvm.loop", identity)

    def accumulators(self, count: int) -> list[Value]:
        """Return variables set to zero, which LLVM keeps in registers."""
        return [cgutils.alloca_once_value(self.builder, self.zero) for _ in range(count)]

    def load(self, address: Value, mask: Value | None = None) -> Value:
        """Load a register; lanes outside `mask` are zero and touch no memory."""
        pointer = self.builder.inttoptr(address, self.vector.as_pointer())
        if mask is None:
            return self.builder.load(pointer, align=1)
        arguments = [pointer, _INT32(1), mask, self.zero]
        return self._call(f"llvm.masked.load.{self._suffix}.p0", self.vector, arguments)

    def store(self, value: Value, address: Value, mask: Value | None = None) -> None:
        """Store a register, or its lanes inside `mask`."""
        pointer = self.builder.inttoptr(address, self.vector.as_pointer())
        if mask is None:
            self.builder.store(value, pointer, align=1)
        else:
            arguments = [value, pointer, _INT32(1), mask]
            self._call(f"llvm.masked.store.{self._suffix}.p0", ir.VoidType(), arguments)

    def put(self, add: Value, items: Sequence[tuple[Value, Value, Value | None]]) -> None:
        """Store each (value, address, mask), or add it to memory if `add` is not zero."""
        builder = self.builder
        with builder.if_else(self.nonzero(add)) as (adding, setting):
            with adding:
                for value, address, mask in items:
                    self.store(builder.fadd(value, self.load(address, mask)), address, mask)
            with setting:
                for value, address, mask in items:
                    self.store(value, address, mask)

    def prefetch(self, address: Value) -> None:
        """Ask for a line in the level-2 cache. Any address is allowed."""
        pointer = self.builder.inttoptr(address, ir.IntType(8).as_pointer())
        self._call("llvm.prefetch.p0", ir.VoidType(), [pointer, _INT32(0), _INT32(2), _INT32(1)])

    def first(self, count: Value) -> Value:
        """Return the mask of the first `count` lanes; `count` may be out of range."""
        builder = self.builder
        full = builder.icmp_signed(">", count, word(self.width))
        count = builder.trunc(builder.select(full, word(self.width), count), _INT32)
        lanes = _indices([slot // self.parts for slot in range(self.slots)])
        return builder.icmp_signed("<", lanes, self.spread(count))

    def coefficient(self, address: Value) -> list[Value]:
        """Load one number into every lane, as its real and imaginary parts."""
        parts = (self.at(address, (part, self.real_size)) for part in range(self.parts))
        return [self.spread(self.read(part, self.real)) for part in parts]

    def multiply_add(self, x: Value, coefficient: list[Value], total: Value | None) -> Value:
        """Return `total + coefficient * x`."""
        operands = [x]
        if self.parts == 2:  # i (a + i b) = -b + i a
            turned = [s - 1 if s % 2 else self.slots + s + 1 for s in range(self.slots)]
            operands.append(self.builder.shuffle_vector(x, self.builder.fneg(x), _indices(turned)))
        for operand, part in zip(operands, coefficient, strict=True):
            if total is None:
                total = self.builder.fmul(operand, part)
            else:
                name = f"llvm.fmuladd.{self._suffix}"
                total = self._call(name, self.vector, [operand, part, total])
        return total

    def transpose(self, rows: Sequence[Value]) -> list[Value]:
        """Transpose `width` registers by swapping off-diagonal blocks of doubling size."""
        rows = list(rows)
        distance = 1
        while distance < self.width:
            block = distance * self.parts
            slots = range(self.slots)
            low = _indices([self.slots + s - block if s & block else s for s in slots])
            high = _indices([self.slots + s if s & block else s + block for s in slots])
            for i in (i for i in range(self.width) if not i & distance):
                a = rows[i]
                b = rows[i + distance]
                rows[i] = self.builder.shuffle_vector(a, b, low)
                rows[i + distance] = self.builder.shuffle_vector(a, b, high)
            distance *= 2
        return rows

    def total(self, x: Value) -> Value:
        """Return the sum of a register's slots."""
        distance = self.slots
        while distance := distance // 2:
            swapped = _indices([slot ^ distance for slot in range(self.slots)])
            x = self.builder.fadd(x, self.builder.shuffle_vector(x, x, swapped))
        return self.builder.extract_element(x, _INT32(0))

    def spread(self, scalar: Value) -> Value:
        """Return a register with this scalar in every slot."""
        empty = ir.Constant(ir.VectorType(scalar.type, self.slots), ir.Undefined)
        one = self.builder.insert_element(empty, scalar, _INT32(0))
        return self.builder.shuffle_vector(one, empty, _indices([0] * self.slots))

    def _call(self, name: str, result: Any, arguments: list[Value]) -> Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)


def word(value: Value | int) -> Value:
    """Return a Python integer as a 64-bit constant, and an IR value as it is."""
    if isinstance(value, int):
        return WORD(value)
    return value


def _indices(values: list[int]) -> Value:
    return ir.Constant(ir.VectorType(_INT32, len(values)), values)

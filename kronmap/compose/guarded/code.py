"""Expressions, as code for the kernels' stack machine. Constants are folded as it is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap_kernels.states import expressions as machine

Instruction = tuple[int, float]
Test = tuple[int, float, float]  # A variable lies between two bounds.
UNDEFINED = "has no value: it takes `mod` by 0 or less, or a whole number to a negative power"
_NO_VALUES = np.zeros(0)
_MIRRORED = {
    machine.LESS: machine.GREATER,
    machine.AT_MOST: machine.AT_LEAST,
    machine.GREATER: machine.LESS,
    machine.AT_LEAST: machine.AT_MOST,
    machine.EQUAL: machine.EQUAL,
}


@dataclass(frozen=True)
class Code:
    """An expression, and what is known of its form.

    Attributes:
        constant: Its value, if it has no variable.
        shifted: A variable and a number, if it is their sum.
        tests: As a guard, it holds if these do...
        rest: ...and this code, if there is any.
        parts: Two expressions, if it is their sum.
    """

    instructions: tuple[Instruction, ...]
    constant: float | None = None
    shifted: tuple[int, float] | None = None
    tests: tuple[Test, ...] = ()
    rest: tuple[Instruction, ...] | None = None
    parts: tuple["Code", ...] = field(default=(), compare=False, repr=False)

    @property
    def variables(self) -> set[int]:
        """The numbers of the variables that it reads."""
        return {int(k) for operation, k in self.instructions if operation == machine.VARIABLE}

    @property
    def guard(self) -> tuple[Instruction, ...]:
        """The code that must hold beside the `tests`."""
        return self.instructions if self.rest is None else self.rest


def as_array(instructions: Sequence[Instruction]) -> Array:
    """Return code for the kernels, with its end."""
    return np.array([*instructions, (machine.END, 0)], machine.INSTRUCTION)


def constant(value: float) -> Code:
    """Return a number or a truth."""
    return Code(((machine.CONSTANT, float(value)),), float(value), rest=() if value == 1 else None)


def variable(index: int) -> Code:
    """Return a variable. As a guard, it is a Boolean."""
    return Code(((machine.VARIABLE, index),), shifted=(index, 0), tests=((index, 1, 1),), rest=())


def looked_up(table: Array, index: Code) -> Code:
    """Return the entry of a table."""
    entries = ((machine.CONSTANT, entry) for entry in table.astype(float).tolist())
    return Code((*index.instructions, (machine.LOOK_UP, len(table)), *entries))


def _bounds(operation: int, value: float) -> tuple[float, float]:
    """Return the whole numbers that compare so with a value."""
    low = {machine.GREATER: math.floor(value) + 1, machine.AT_LEAST: value, machine.EQUAL: value}
    high = {machine.LESS: math.ceil(value) - 1, machine.AT_MOST: value, machine.EQUAL: value}
    return low.get(operation, -math.inf), high.get(operation, math.inf)


def applied(operation: int, *operands: Code) -> Code:
    """Return an operation on one operand or two."""
    code = (*(step for operand in operands for step in operand.instructions), (operation, 0.0))
    if all(operand.constant is not None for operand in operands):
        value = machine.evaluate(as_array(code), 0, _NO_VALUES, np.empty(2))
        is_undefined = operation in machine.PARTIAL and math.isnan(value)
        return Code(code) if is_undefined else constant(value)  # It is a fault only if it is run.
    first, last = operands[0], operands[-1]
    if operation in _MIRRORED and first.constant is not None:
        return applied(_MIRRORED[operation], last, first)
    if first.shifted is not None and operation == machine.NOT:
        return Code(code, tests=((first.shifted[0], 0, 0),), rest=())
    if operation == machine.ADD and last.constant is None:
        return Code(code, parts=operands)
    if first.shifted is None or last.constant is None or not math.isfinite(last.constant):
        return Code(code)
    index, offset = first.shifted
    if operation in (machine.ADD, machine.SUBTRACT) and last.constant.is_integer():
        sign = 1 if operation == machine.ADD else -1
        return Code(code, shifted=(index, offset + sign * last.constant))
    if operation in _MIRRORED and not offset:
        return Code(code, tests=((index, *_bounds(operation, last.constant)),), rest=())
    return Code(code)


def _branch(
    condition: Sequence[Instruction], then: Sequence[Instruction], otherwise: Sequence[Instruction]
) -> tuple[Instruction, ...]:
    skip = machine.JUMP_UNLESS, len(then) + 1
    return *condition, skip, *then, (machine.JUMP, len(otherwise)), *otherwise


def chosen(condition: Code, then: Code, otherwise: Code) -> Code:
    """Return one of two values. Only that one is computed."""
    if condition.constant is not None:
        return then if condition.constant else otherwise
    return Code(_branch(condition.instructions, then.instructions, otherwise.instructions))


def both(first: Code, second: Code) -> Code:
    """Return a conjunction."""
    false = constant(0)
    whole = chosen(first, second, false)
    if first.constant is not None:
        return whole
    rest = first.guard or second.guard
    if first.guard and second.guard:
        rest = _branch(first.guard, second.guard, false.instructions)
    return Code(whole.instructions, tests=first.tests + second.tests, rest=rest)


def summands(code: Code) -> list[Code]:
    """Return expressions whose sum is this one."""
    waiting, found = [code], []
    while waiting:
        own = waiting.pop()
        waiting += own.parts
        found += [own] * (not own.parts)
    return found

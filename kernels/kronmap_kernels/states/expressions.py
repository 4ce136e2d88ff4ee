"""A stack machine for expressions. Truth is 1 and falsehood 0; whole numbers are exact doubles."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import inner_kernel

Array = NDArray[Any]

# The argument of CONSTANT is its value, that of VARIABLE its number, and a jump's its length.
# LOOK_UP jumps over a table, and replaces an index by the argument that stands there.
END, CONSTANT, VARIABLE, JUMP, JUMP_UNLESS, LOOK_UP, NEGATE, NOT, FLOOR, CEIL, ROUND = range(11)
ADD, SUBTRACT, MULTIPLY, DIVIDE, MIN, MAX, POWER, LOG = range(11, 19)
MOD, WHOLE_POWER = PARTIAL = (19, 20)  # Where these are undefined, so is the whole expression: NaN.
EQUAL, UNEQUAL, LESS, AT_MOST, GREATER, AT_LEAST = range(21, 27)

INSTRUCTION = np.dtype([("operation", "i8"), ("argument", "f8")])
# A variable's value is `low` plus some bits of one word of the state.
FIELD = np.dtype([("word", "i8"), ("shift", "u8"), ("mask", "u8"), ("low", "f8"), ("high", "f8")])


@inner_kernel
def _unary(operation: int, a: float) -> float:
    if operation == NEGATE:
        return -a
    if operation == NOT:
        return 1 - a
    if operation == CEIL:
        return float(np.ceil(a))
    return float(np.floor(a + 0.5 * (operation == ROUND)))


@inner_kernel
def _arithmetic(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == MIN:
        return min(a, b)
    if operation == MAX:
        return max(a, b)
    if operation == POWER:
        return math.pow(a, b)
    if operation == MOD:
        return a % b if b > 0 else np.nan
    if operation == WHOLE_POWER:
        return math.pow(a, b) if b >= 0 else np.nan
    return math.log2(a) / math.log2(b)


@inner_kernel
def _comparison(operation: int, a: float, b: float) -> bool:
    if operation == EQUAL:
        return a == b
    if operation == UNEQUAL:
        return a != b
    if operation == LESS:
        return a < b
    if operation == AT_MOST:
        return a <= b
    return a > b if operation == GREATER else a >= b


@inner_kernel
def evaluate(code: Array, place: int, values: Array, stack: Array) -> float:
    """Run the code from a place to its END."""
    top = -1
    while True:
        operation = code[place]["operation"]
        argument = code[place]["argument"]
        place += 1
        if operation == END:
            return stack[0]  # type: ignore[no-any-return]
        if operation <= VARIABLE:
            top += 1
            stack[top] = argument if operation == CONSTANT else values[int(argument)]
        elif operation == JUMP:
            place += int(argument)
        elif operation == JUMP_UNLESS:
            place += int(argument) * (stack[top] == 0)
            top -= 1
        elif operation == LOOK_UP:
            stack[top] = code[place + int(stack[top])]["argument"]
            place += int(argument)
        elif operation < ADD:
            stack[top] = _unary(operation, stack[top])
        else:
            top -= 1
            if operation < EQUAL:
                stack[top] = _arithmetic(operation, stack[top], stack[top + 1])
                if operation >= MOD and np.isnan(stack[top]):
                    return np.nan
            else:
                stack[top] = _comparison(operation, stack[top], stack[top + 1])


@inner_kernel
def _value(fields: Array, k: int, states: Array, state: int) -> float:
    field = fields[k]
    return np.int64(states[state, field["word"]] >> field["shift"] & field["mask"]) + field["low"]  # type: ignore[no-any-return]


@inner_kernel
def decode(fields: Array, states: Array, state: int, values: Array) -> None:
    """Write out the variables of a state."""
    for k in range(len(fields)):
        values[k] = _value(fields, k, states, state)


@inner_kernel
def evaluate_all(
    code: Array, fields: Array, used: Array, states: Array, extra: Array,
    values: Array, stack: Array, out: Array,
) -> None:  # fmt: skip
    """Evaluate in each state. The last `used` variables are rows of `extra`."""
    packed = len(used) - len(extra)
    for state in range(len(states)):
        is_new = state == 0
        for k in range(len(used)):
            if k < packed:
                value = _value(fields, used[k], states, state)
            else:
                value = extra[k - packed, state]
            is_new |= value != values[used[k]]
            values[used[k]] = value
        out[state] = evaluate(code, 0, values, stack) if is_new else out[state - 1]

"""Densities of Erlang and constant branches, and the sums that EM needs."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from kronmap_kernels.compiler import bare_vector_kernel, vector_kernel
from kronmap_kernels.lanes import Intrinsic, Value

Array = NDArray[Any]
_LOWEST = -300.0  # Densities this far below the largest count as zero; no denormal arises.


@intrinsic  # type: ignore[untyped-decorator]
def _power_of_two(_: Any, k: Any) -> Intrinsic:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Value:
        # Adding 2^52 leaves a whole number in the low bits, from where it moves to the exponent.
        double = ir.DoubleType()
        word = ir.IntType(64)
        bits = builder.bitcast(builder.fadd(arguments[0], double(2.0**52 + 1023)), word)
        return builder.bitcast(builder.shl(bits, word(52)), double)

    return numba.float64(numba.float64), generate


@vector_kernel
def _exp(x: float) -> float:
    """Return exp(x) for x <= 0, to 1e-13. Unlike the C library's, it vectorises."""
    k = np.rint(x * 1.4426950408889634)
    r = x - k * 0.6931471805599453
    s = r * r  # Even and odd terms apart halve the chain of dependent steps.
    even = 1 + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800)))))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))))
    value: float = (even + r * odd) * _power_of_two(k)
    if x > _LOWEST:
        return value
    return 0.0


@bare_vector_kernel
def branch_densities(
    x: Array, log_x: Array, atoms: Array, terms: Array, log_atom: float, out: Array, top: Array
) -> None:
    """Set `out[b, t]` to branch b's density at `x[t]`, divided by `exp(top[t])`, the largest.

    An Erlang branch has the log-density `terms[b] @ (1, log x, x)`. `atoms[t]` is the constant
    branch that `x[t]` equals, or -1, and `log_atom` is the log-density of a constant.
    """
    for t in range(len(x)):
        top[t] = -1e300
    for b in range(len(terms)):
        c = terms[b, 0]
        power = terms[b, 1]
        rate = terms[b, 2]
        row = out[b]
        if c == -np.inf:
            for t in range(len(x)):
                row[t] = log_atom if atoms[t] == b else c
        else:
            for t in range(len(x)):
                row[t] = c + power * log_x[t] + rate * x[t]
        for t in range(len(x)):
            if row[t] > top[t]:
                top[t] = row[t]
    for b in range(len(terms)):
        row = out[b]
        for t in range(len(x)):
            row[t] = _exp(row[t] - top[t])


@vector_kernel
def branch_sums(x: Array, log_x: Array, densities: Array, weights: Array, out: Array) -> None:
    """Set `out[b]` to the sums of 1, x, log x and x^2, weighted by `densities * weights`."""
    for b in range(len(densities)):
        count = first = logs = second = 0.0
        for t in range(len(x)):
            share = densities[b, t] * weights[b, t]
            count += share
            first += share * x[t]
            logs += share * log_x[t]
            second += share * x[t] * x[t]
        out[b, 0] = count
        out[b, 1] = first
        out[b, 2] = logs
        out[b, 3] = second

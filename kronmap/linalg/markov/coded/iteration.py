"""Solving x = sweep(x) + b, by BiCGSTAB on Gauss-Seidel sweeps.

x is the mass that is pending in each state when a sweep begins. A sweep moves it forward through
the states, so only the moves to earlier states are left for the iteration.
"""

import math

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.coded.chain import CodedChain
from kronmap.linalg.memory import require_memory
from kronmap_kernels.states.sweeps import drain, stabilised_step, sweep

NOTHING = np.zeros(0)
_PATIENCE = 60  # Steps without a lower residual, after which a run is given up.
_BLOWN_UP = 1e5
_FIRST_SWEEPS = 4
_MOST_SWEEPS = 2**14  # In a row, where BiCGSTAB fails.
_MOST_RUNS = 24
_MANY_LAYERS = 8
_NEGLIGIBLE = 1e-4  # Of one state's share at the start.
_DRAINING_SWEEPS = 40


def swept(
    chain: CodedChain, stopped: Array, x: Array, times: Array = NOTHING, ended: Array = NOTHING
) -> Array:
    """Do one sweep in place, and return `x`."""
    long_loop(chain.moves, sweep, chain.rows, stopped, x, times, ended)
    return x


def drifted(chain: CodedChain, x: Array) -> Array:
    """Let a distribution travel through a chain of many layers, which BiCGSTAB follows badly."""
    if chain.size > _MANY_LAYERS * chain.bandwidth:
        for _ in range(3 * _FIRST_SWEEPS):  # These carry it forward.
            swept(chain, chain.nowhere(), x)
        least = _NEGLIGIBLE / chain.size
        long_loop(chain.moves, drain, chain.rows, x, chain.bandwidth, least, _DRAINING_SWEEPS)
    return x


def iterate(
    chain: CodedChain, stopped: Array, x: Array, b: Array | None, tol: float
) -> tuple[float, int]:
    """Improve `x` in place; None stands for a `b` of zeros.

    Returns the 1-norm of the residual, and the number of sweeps.
    """
    require_memory(8 * 8 * chain.size + 6 * chain.moves, f"Solving these {chain.size:,} states")
    vectors = np.empty((5, chain.size))

    def residual(of: Array) -> float:
        r = vectors[1]
        r[:] = of
        swept(chain, stopped, r)
        r -= of
        if b is not None:
            r += b
        return float(np.abs(r, out=vectors[2]).sum())

    sweeps = _FIRST_SWEEPS
    norm = math.inf
    done = 0
    for run in range(_MOST_RUNS):
        for _ in range(sweeps):  # They carry mass along a drift, which BiCGSTAB does badly.
            swept(chain, stopped, x)
            if b is not None:
                x += b
        done += sweeps
        norm = residual(x)
        if norm <= tol:
            break
        vectors[0] = x
        done += 2 * _run(chain, stopped, vectors, norm, tol, run)
        reached = residual(vectors[0])
        sweeps = 0 if reached < norm / 2 else min(max(4 * sweeps, 64), _MOST_SWEEPS)
        if reached < norm:
            x[:] = vectors[0]
            norm = reached
        is_rounding = norm < 1e-15 * float(np.abs(x, out=vectors[2]).sum())
        if norm <= tol or is_rounding:
            break
    return norm, done


def _run(
    chain: CodedChain, stopped: Array, vectors: Array, norm: float, tol: float, run: int
) -> int:
    """Do steps of BiCGSTAB while they help, and return how many."""
    vectors[2:] = 0
    scalars = np.ones(3)
    best = norm
    stalled = steps = 0
    while stalled < _PATIENCE:
        steps += 1
        found = long_loop(
            chain.moves, stabilised_step, chain.rows, stopped, vectors, scalars, 7919 * run
        )
        if not tol / 2 < found < _BLOWN_UP * best:
            break
        stalled = 0 if found < best else stalled + 1
        best = min(best, found)
        chain.progress(min(max(math.log(best) / math.log(tol), 0.0), 1.0), "iterating")
    return steps

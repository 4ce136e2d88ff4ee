"""Where a chain stops, and what it earns until then.

A chain without cycles takes one pass. Any other large chain is iterated. It goes to the solvers
that never subtract, as a small one does, if the iteration cannot vouch for the figure.
"""

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.passage import Passage
from kronmap.linalg.markov.solution import ACCURACY
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.swept.sweeps import NOTHING, SAFETY, TIGHTEST


def until_absorbed(chain: SweptChain, values: Array, method: str | None, in_time: bool) -> float:
    """Return the mean value of the state in which a chain stops, as it is certain to.

    If `in_time`, return what is earned until then, with the values as rates.
    """
    passed = chain.passed_through()
    if passed is not None:
        passed[chain.stopped == in_time] = 0
        return float(passed @ values)
    if costs.is_worth_iterating(chain, method):
        figure, residual = _iterated(chain, values, in_time)
        if residual is None:
            return figure
        if chain.moves > costs.most_moves():
            raise ConvergenceError(
                f"The iteration left {residual:.0e} of the mass, for a figure of {figure:.3g}."
            )
    start = chain.start()
    going = ~chain.stopped
    if not start[going].any():
        return 0.0 if in_time else float(start @ values)
    leaving = chain.to_sparse()[going]
    times = Passage(leaving[:, going], row_sums(leaving[:, ~going])).left(start[going])
    if in_time:
        return float(times @ values[going])
    return float((start + times @ leaving) * chain.stopped @ values)


def _iterated(chain: SweptChain, values: Array, in_time: bool) -> tuple[float, float | None]:
    """Return the figure, and the residual if that is too large for it.

    The residual is probability that has not been followed, so it bounds the error of a chance.
    """
    start = chain.start()
    pending = start.copy()
    tol = ACCURACY / 100
    while True:
        residual, _ = chain.solve(pending, start, tol)
        out = np.empty(chain.size)
        chain.sweep(pending.copy(), *((out, NOTHING) if in_time else (NOTHING, out)))
        figure = float(out @ values)
        scale = abs(figure)
        if in_time:
            scale /= SAFETY * float(np.abs(values).max() * out.sum()) or 1.0
        if residual <= ACCURACY * scale or not values.any():
            return figure, None
        if residual > tol or tol <= TIGHTEST:
            return figure, residual
        tol = max(ACCURACY * scale / 4, TIGHTEST)

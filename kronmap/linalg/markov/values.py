"""What a chain earns from each of its states: until it stops, and in the long run."""

import numpy as np

from kronmap.errors import TooLargeError, warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Chain, Direction
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.resolvent import Resolvent, as_matrix
from kronmap.linalg.markov.solution import ACCURACY, DOUBTFUL
from kronmap.linalg.markov.storages import MatrixChain

_FIRST_TOL = 1e-11
_ROUGH_TOL = 1e-3  # For the size of an error.
_ROUNDS = 3
_ROUNDING = 4e-16
_LEAST = 1e-280


def earned_until_stopped(chain: Chain, rates: Array) -> Array:
    """Return what is earned at these rates from each state, until the chain stops, as it must.

    A residual is a rate too, so what it earns bounds the error of an iteration.
    """
    rates = np.where(chain.leaving > 0, rates, 0.0)
    direction = Direction(chain, backward=True)
    resolvent = Resolvent(direction, 0.0, _FIRST_TOL, prefers_exact=True)
    values = resolvent(rates)
    residual = np.empty(chain.size)
    for _ in range(_ROUNDS):
        if resolvent.is_direct:
            return values
        sizes = np.abs(values) if rates.min() >= 0 else np.abs(values).max()
        direction.product(values, residual)
        missed = np.abs(residual + rates) + _ROUNDING * chain.leaving * np.abs(values)
        scales = np.maximum(sizes, _LEAST) * np.where(chain.leaving > 0, chain.leaving, 1)
        resolvent.tol = _ROUGH_TOL
        errors = np.abs(resolvent(missed, np.maximum(missed, _ROUNDING * scales)))
        worst = float(np.max(errors / np.maximum(sizes, _LEAST)))
        if worst <= ACCURACY:
            return values
        resolvent.tol = _ROUNDING
        values = resolvent(rates, scales, values)
    if resolvent.eliminate():
        return resolvent(rates)
    if not worst <= DOUBTFUL:
        warn(f"The values of some states may be off by a share of {min(worst, 1):.0e}.")
    return values


def value_when_stopped(chain: Chain, values: Array) -> Array:
    """Return the mean value of the state in which a chain stops, from each state."""
    ends = np.where(chain.leaving > 0, 0.0, values)
    rates = np.empty(chain.size)
    chain.product(ends, rates, backward=True)
    return np.asarray(ends + earned_until_stopped(chain, rates))


def closed_parts(run: LongRun) -> tuple[MatrixChain, Array] | None:
    """Return a chain as a matrix, with its states' places, if it has several closed classes."""
    if run.is_iterated:  # The test for metastable sets would have shown them.
        return None
    written = as_matrix(run.chain)
    if written is None:
        raise TooLargeError(f"This chain of {run.chain.size:,} states cannot be taken apart.")
    return written if written[0].classes.max() > 0 else None


def stopped_in_classes(chain: MatrixChain) -> MatrixChain:
    """Return the chain that stops as soon as it is in a closed class."""
    return MatrixChain(chain.moves * (chain.classes < 0)[:, None], chain.start())


def long_run_values(run: LongRun, values: Array) -> Array:
    """Return the long-run mean of some values, from each state."""
    parts = closed_parts(run)
    if parts is None:
        return np.full(run.chain.size, run.mean(values))
    chain, places = parts
    is_closed = chain.classes >= 0
    labels = chain.classes[is_closed]
    x = LongRun(MatrixChain(chain.moves, is_closed / is_closed.sum())).solution().vector[is_closed]
    means = np.zeros(chain.size)
    means[is_closed] = (
        np.bincount(labels, x * values[places][is_closed]) / np.bincount(labels, x)
    )[labels]
    out = np.zeros(run.chain.size)
    out[places] = value_when_stopped(stopped_in_classes(chain), means)
    return out

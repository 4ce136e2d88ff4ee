"""The stretches of a trace whose rows are less likely than a model's own ever are."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP, row_logliks, rows_of
from kronmap.traces.trace import GAP, Trace

_WINDOWS = 100
_SHORTEST = 50
_LONGEST = 1000
_FLOOR = 30  # No single row counts as lower than the model's usual one by more.


class Stretch(NamedTuple):
    """Rows from `first` to before `end`, and how far their log-likelihood is below the usual."""

    first: int
    end: int
    shortfall: float


def unlike_stretches(model: MDMAP, trace: Trace) -> list[Stretch]:
    """Find the windows that lie two deviations below the worst of a hundred of the model's own."""
    window = int(np.clip(len(trace) // _WINDOWS, _SHORTEST, _LONGEST))
    if len(trace) < window or rows_of(model).chain.as_regimes() is None:
        return []
    start = (
        None
        if model.clock is None or trace.times is None or GAP not in model.names
        else trace.times[0]
    )
    own = row_logliks(model, model.generate(_WINDOWS * window, start=start, rng=0))
    floor = np.median(own) - _FLOOR

    def means(logliks: Array) -> Array:
        whole = logliks[: len(logliks) // window * window]
        return np.asarray(np.maximum(whole, floor).reshape(-1, window).mean(axis=1))

    usual, found = means(own), means(row_logliks(model, trace))
    is_unlike = found < usual.min() - 2 * usual.std()
    edges = np.flatnonzero(np.diff(is_unlike, prepend=False, append=False)).reshape(-1, 2)
    return [
        Stretch(first * window, end * window, float(usual.mean() - found[first:end].mean()))
        for first, end in edges.tolist()
    ]

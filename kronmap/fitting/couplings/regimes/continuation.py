"""What the correlations should be where none is given: between the given lags, and beyond them.

Between lags they are interpolated. Beyond the last they are those of the autoregression that has
the given ones, which is the continuation of greatest entropy (Burg, 1975).
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from kronmap.linalg.arrays import Array

_MOST_COEFFICIENTS = 600  # Of the autoregression, for each column.
_LEAST_VARIANCE = 0.02


def without_gaps(lags: Array, given: Array) -> Array:
    """Fill the NaN of lags x columns x columns. The first lag is 0, with ones on its diagonal."""
    filled = given.copy()
    filled[0] = np.nan_to_num(given[0])
    is_known = ~np.isnan(filled)
    is_partly = is_known[1:].any(axis=0) & ~is_known.all(axis=0)
    for k, l in np.argwhere(is_partly):
        known = is_known[:, k, l]
        filled[:, k, l] = _entry(lags[known], filled[known, k, l], lags)
    # Two columns keep their correlation for as long as both remember.
    own = np.nan_to_num(filled.diagonal(axis1=1, axis2=2)).clip(0)
    guesses = filled[0] * np.minimum(own[:, :, None], own[:, None])
    guesses[:, np.eye(len(given[0]), dtype=bool)] = 0
    return np.where(np.isnan(filled), guesses, filled)


def _entry(known: Array, values: Array, lags: Array) -> Array:
    """Interpolate one entry, and let it fall on at the rate of its last two values."""
    ratio = np.clip(values[-1] / values[-2], 0, 0.9) if values[-2] else 0.0
    beyond = np.maximum(lags - known[-1], 0) / (known[-1] - known[-2])
    return np.asarray(_between(known, values, np.minimum(lags, known[-1])) * ratio**beyond)


def _between(known: Array, values: Array, lags: Array) -> Array:
    return np.asarray(PchipInterpolator(np.log1p(known), values)(np.log1p(lags)))


def continued(lags: Array, filled: Array, horizon: int) -> Array:
    """Return the correlations at every lag from 0 to `horizon`."""
    K = filled.shape[1]
    last = min(int(lags[-1]), horizon)
    found = np.zeros((horizon + 1, K, K))
    if last + 1 == np.count_nonzero(lags <= last):
        found[: last + 1] = filled[: last + 1]
    else:
        found[: last + 1] = _between(lags, filled, np.arange(last + 1))
    if last in (0, horizon):
        return found

    order = min(last, max(_MOST_COEFFICIENTS // K, 1))
    steps = range(1, order + 1)
    past = np.block([[found[i - j] if i >= j else found[j - i].T for j in steps] for i in steps])
    values, vectors = np.linalg.eigh(past)
    inverse = vectors / np.maximum(values, _LEAST_VARIANCE) @ vectors.T
    coefficients = inverse @ found[1 : order + 1].reshape(-1, K)
    largest = np.abs(found[1 : last + 1]).max()  # Targets that no process has would blow up.
    for lag in range(last + 1, horizon + 1):
        recent = found[lag - order : lag][::-1].swapaxes(0, 1).reshape(K, -1)
        found[lag] = (recent @ coefficients).clip(-largest, largest)
    return found

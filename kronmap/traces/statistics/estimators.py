"""Statistics of a trace, and their sampling errors."""

import itertools

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array, whole_number

_RESAMPLES = 200  # Gives a standard error to about 5 %.
_MOST_BLOCKS = 64
_PAIRS_AT_ONCE = 2**15
_VALUES_AT_ONCE = 2**22


def shifted(first: Array, second: Array, lag: int) -> tuple[Array, Array]:
    """Pair each row of `first` with the row of `second` that comes `lag` later."""
    if lag < 0:
        return shifted(second, first, -lag)[::-1]
    lag = whole_number(lag, "lag")
    if lag > len(first) - 2:
        raise TraceError(f"Lag {lag} needs at least {lag + 2} rows, but there are {len(first)}.")
    return first[: len(first) - lag], second[lag:]


def standardised(values: Array) -> Array:
    """Return the columns with mean 0 and variance 1; a constant one becomes NaN."""
    centred = values - values.mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        centred /= np.sqrt(np.einsum("ij,ij->j", centred, centred) / (len(values) - 1))
    return np.asarray(centred)


def correlation(values: Array, lag: int) -> Array:
    """Estimate the correlation matrix at a lag, by equation (3) of the MDMAP paper."""
    shifted(values, values, lag)
    z = standardised(values)
    early, late = shifted(z, z, lag)
    return np.asarray(early.T @ late / (len(early) - 1))


def known_correlation(values: Array, is_known: Array, lag: int) -> Array:
    """Estimate the same from the pairs of cells that are both known."""
    z = np.nan_to_num(standardised(values)) * is_known
    early, late = shifted(z, z, lag)
    first, second = shifted(1.0 * is_known, 1.0 * is_known, lag)
    with np.errstate(invalid="ignore", divide="ignore"):
        pairs = first.T @ second
        means = early.T @ second / pairs, first.T @ late / pairs
        squares = (early**2).T @ second / pairs, first.T @ late**2 / pairs
        variances = (squares[0] - means[0] ** 2) * (squares[1] - means[1] ** 2)
        return np.asarray((early.T @ late / pairs - means[0] * means[1]) / np.sqrt(variances))


def block_weights(rows: int) -> tuple[Array, Array]:
    """Return the edges of consecutive blocks, and how often each resample takes each block."""
    blocks = int(np.clip(np.sqrt(rows), 2, _MOST_BLOCKS))
    counts = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    return np.linspace(0, rows, blocks + 1).astype(np.int64), counts


def sampling_errors(values: Array) -> dict[str, Array]:
    """Return block-bootstrap standard errors of `mean`, `std`, `R0` and `R1`."""
    z = np.nan_to_num(standardised(values), copy=False)
    edges, counts = block_weights(len(values))
    parts = [(z[a:b], z[a + 1 : b + 1]) for a, b in itertools.pairwise(edges)]
    shares = counts / (counts @ np.diff(edges))[:, None]
    means = shares @ np.array([part.sum(axis=0) for part, _ in parts])
    squares = shares @ np.array([np.einsum("ij,ij->j", part, part) for part, _ in parts])
    deviations = np.sqrt(np.maximum(squares - means**2, 1e-12))

    def correlation_errors(pairs: list[tuple[Array, Array]], own: slice) -> Array:
        sums = np.array([early[: len(late), own].T @ late for early, late in pairs])
        found = np.tensordot(shares, sums, 1) - means[:, own, None] * means[:, None]
        return np.asarray((found / deviations[:, own, None] / deviations[:, None]).std(axis=0))

    step = max(_PAIRS_AT_ONCE // z.shape[1], 1)
    groups = [slice(k, k + step) for k in range(0, z.shape[1], step)]
    spread = np.sqrt([column.var() for column in values.T])
    errors = {"mean": means.std(axis=0) * spread, "std": deviations.std(axis=0) * spread}
    for name, pairs in ("R0", [(part, part) for part, _ in parts]), ("R1", parts):
        errors[name] = np.vstack([correlation_errors(pairs, own) for own in groups])
    return errors


def discounted_correlation(z: Array, decay: float) -> Array:
    """Return the sum over lags j >= 1 of `decay`^(j - 1) times the mean products of rows."""
    from scipy.signal import lfilter

    total = np.zeros((z.shape[1], z.shape[1]))
    state = np.zeros((z.shape[1], 1))
    step = _VALUES_AT_ONCE // z.shape[1]
    for first in range(1, len(z), step):
        later = z[first : first + step]
        past, state = lfilter([1.0], [1.0, -decay], z[first - 1 :][: len(later)].T.copy(), zi=state)
        total += past @ later
    return total / len(z)


def quantile_errors(values: Array, levels: list[float]) -> Array:
    """Return levels x columns: the block-bootstrap error of each level, carried to its quantile."""
    edges, counts = block_weights(len(values))
    out = []
    for x in values.T:
        ordered = np.sort(x)
        limits = ordered[(np.array(levels) * (len(x) - 1)).astype(np.int64)]
        below = np.column_stack(
            [np.add.reduceat(x <= limit, edges[:-1], dtype=float) for limit in limits]
        )
        spread = (counts @ below / (counts @ np.diff(edges))[:, None]).std(axis=0)
        low, high = (np.clip(np.array(levels) + s, 0, 1) * (len(x) - 1) for s in (-spread, spread))
        out.append((ordered[high.astype(np.int64)] - ordered[low.astype(np.int64)]) / 2)
    return np.array(out).T


def mean_and_error(x: Array, reach: int = 1) -> tuple[float, float]:
    """Return a mean and its error from blocks, each several times as long as a value's `reach`."""
    blocks = int(np.clip(min(np.sqrt(len(x)), len(x) / (3 * reach)), 2, _MOST_BLOCKS))
    means = [part.mean() for part in np.array_split(x, blocks)]
    return float(x.mean()), float(np.std(means, ddof=1) / np.sqrt(blocks))

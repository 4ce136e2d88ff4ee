"""Fits of many columns, to targets and to traces."""

import numpy as np
from measuring import alone, peak_megabytes, table, timed

import kronmap as km

SAMPLED_VALUES = 4 * 10**7


def product_form(K, is_whole=False):
    from cases import sharp_product_form

    model = sharp_product_form(K, 8)
    R1 = model.correlation(1)
    R1 = R1 if is_whole else np.where(np.eye(K), R1, np.nan)
    return [model.marginal(k) for k in range(K)], {0: model.correlation(0), 1: R1}, {}


def exponentials(given, expected=None):
    return [km.PH.exponential()] * len(given[0]), given, expected or {}


def neighbours(K, memory=0.0, leads=False):
    from cases import banded

    R0 = banded(K)
    if leads:
        return exponentials({0: R0, 1: np.column_stack([np.zeros(K), 0.24 * R0[:, :-1]])})
    return exponentials({0: R0, 1: memory * R0} if memory else {0: R0})


def shared_factors(K):
    loadings = np.random.default_rng(0).uniform(-0.25, 0.45, (K, 3))
    R0 = np.where(np.eye(K), 1, loadings @ loadings.T)
    return exponentials({0: R0, 1: loadings * [0.6, 0.4, 0.2] @ loadings.T})


def decaying(K, last, law, horizon):
    R0 = 0.4 ** np.abs(np.subtract.outer(np.arange(K), np.arange(K)))
    given = {0: R0} | {lag: law(lag) * R0 for lag in range(1, last + 1)}
    return exponentials(given, {lag: law(lag) * R0 for lag in range(last + 1, horizon + 1)})


# The targets, and the method.
CASES = {
    "50 from a rank-8 model": (lambda: product_form(50), "als"),
    "The same, with all of R1": (lambda: product_form(50, True), "als"),
    "200 from a rank-8 model": (lambda: product_form(200), "als"),
    "50 banded": (lambda: neighbours(50), "tt"),
    "200 banded": (lambda: neighbours(200), "tt"),
    "20, R1 = 0.5 R0": (lambda: decaying(20, 1, lambda j: 0.5**j, 50), None),
    "The same, lags 0 to 10": (lambda: decaying(20, 10, lambda j: 0.5**j, 50), None),
    "3, a power law to lag 1,000": (lambda: decaying(3, 1000, lambda j: 0.4 * j**-0.4, 0), None),
    "200 banded, R1 = 0.2 R0": (lambda: neighbours(200, 0.2), None),
    "200, each leading the next": (lambda: neighbours(200, leads=True), None),
    "1,000 banded, R1 = 0.2 R0": (lambda: neighbours(1000, 0.2), None),
    "1,000 with three factors": (lambda: shared_factors(1000), None),
}
TRACES = [(100, 20_000), (500, 100_000)]


def largest_error(source, wanted):
    errors = [np.nanmax(np.abs(source.correlation(lag) - R)) for lag, R in wanted.items()]
    return float(max(errors)) if errors else None


def to_targets(name):
    make, method = CASES[name]
    marginals, given, expected = make()
    few = {lag: R[:12, :12] for lag, R in given.items() if lag < 2}
    timed(lambda: km.fit_correlations(marginals[:12], *few.values(), method=method, sweeps=4))
    later = {lag: R for lag, R in given.items() if lag > 1}
    options = {"method": method} | ({"lags": later} if later else {})
    fit, seconds = timed(lambda: km.fit_correlations(marginals, given[0], given.get(1), **options))
    peak = peak_megabytes()
    some = {lag: R for lag, R in given.items() if lag <= 10 or lag % 100 == 0}
    drawn = km.Trace(fit.model.sample(SAMPLED_VALUES // max(len(marginals), 10), rng=0))
    errors = largest_error(fit.model, some), largest_error(fit.model, expected)
    return fit.method, *errors, largest_error(drawn, some), seconds, peak


def to_trace(K, rows):
    from cases import wide_trace

    timed(lambda: km.fit(wide_trace(8, 500), regimes=4))
    trace = km.Trace(wide_trace(K, rows), [f"x{k:03}" for k in range(K)])
    fit, seconds = timed(lambda: km.fit(trace))
    peak = peak_megabytes()
    wanted = {lag: trace.correlation(lag) for lag in (0, 1)}
    drawn = km.Trace(fit.model.sample(SAMPLED_VALUES // K, rng=0))
    errors = largest_error(fit.model, wanted), None, largest_error(drawn, wanted)
    return fit.method, *errors, seconds, peak


def run():
    rows = [[name, *alone(to_targets, name)[:-1]] for name in CASES]
    rows += [
        [f"A trace of {K} x {count:,}", *alone(to_trace, K, count)[:-1]] for K, count in TRACES
    ]
    header = ["columns", "method", "largest error", "at other lags", "in a sample", "seconds"]
    return table([*header, "peak MB"], rows)

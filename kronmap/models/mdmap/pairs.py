"""Two phase-type times with an exact correlation (Buchholz): side by side, in turn, or as a MAP.

Given its entry, a time is independent of everything else. So a correlation is set by a plan: a
joint distribution of one time's entry (or exit) and the other's entry. The extreme plan pairs the
slow with the slow, or with the fast; mixing it with independence gives every value between.
Source: Buchholz (2021).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, dense, positive_number
from kronmap.linalg.equations.inverse import Inverse
from kronmap.models.distributions.paths import (
    from_paths,
    path_moments,
    paths_of,
    separated,
    split_phases,
)
from kronmap.models.distributions.phase_type import PH, exponential_line
from kronmap.models.mdmap.columns import Subgenerator
from kronmap.models.mdmap.couplings.explicit import Explicit
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.processes.process import MAP
from kronmap.models.representations.moment_matching import shape_is_free
from kronmap.models.representations.small_maps import second_order_map, switching_map

LOWEST = 1 - math.pi**2 / 6  # No two exponential variables correlate less.
MOST_LINE = 1000  # Phases of a correlated exponential: correlations from -0.6439 to 0.996.


class _Scores(NamedTuple):
    """The probability of each entry or exit, and the mean time given it, standardised."""

    weights: Array
    means: Array


def extreme_plan(first: _Scores, second: _Scores, sign: float) -> Array:
    """Return the joint distribution with these margins that makes `sign` E[x y] largest.

    This linear program is solved by pairing the quantiles.
    """
    rows = np.argsort(first.means, kind="stable")
    columns = np.argsort(sign * second.means, kind="stable")
    a = np.cumsum(np.append(0, first.weights[rows]))
    b = np.cumsum(np.append(0, second.weights[columns]))
    plan = np.zeros((len(rows), len(columns)))
    plan[np.ix_(rows, columns)] = np.minimum.outer(a[1:], b[1:]) - np.maximum.outer(a[:-1], b[:-1])
    return np.where(plan > 1e-15, plan, 0.0)


def _entries(ph: PH) -> _Scores:
    """Return the scores of the entries."""
    if not isinstance(ph, PH) or ph.mass_at_zero:
        raise InvalidModelError("A correlated time must be a PH without mass at zero.")
    means = Inverse(-ph.A).right(np.ones(ph.order))
    return _Scores(ph.alpha, (means - ph.mean()) / ph.std())


def _exits(ph: PH) -> _Scores:
    """Return the scores of the exits."""
    start = _entries(ph).weights
    times = Inverse(-ph.A)
    visits = times.left(start)
    means = times.left(visits) / np.where(visits > 0, visits, 1)
    return _Scores(visits * ph.exit_rates, (means - ph.mean()) / ph.std())


def _reach(first: _Scores, second: _Scores, sign: float) -> float:
    return float(first.means @ extreme_plan(first, second, sign) @ second.means)


def _plan(first: _Scores, second: _Scores, rho: float) -> Array:
    """Mix the extreme plan with independence."""
    low = _reach(first, second, -1)
    high = _reach(first, second, 1)
    if not low - 1e-12 <= rho <= high + 1e-12:
        raise InvalidModelError(
            f"These representations reach correlations from {low:z.6f} to {high:z.6f}, not {rho}. "
            "km.expand gives them more paths."
        )
    if abs(rho) < 1e-12:
        share = 0.0
    else:
        share = rho / (high if rho > 0 else low)
    if share > 1 - 1e-11:
        share = 1.0
    extreme = extreme_plan(first, second, np.sign(rho))
    independent = np.outer(first.weights, second.weights)
    return np.asarray(share * extreme + (1 - share) * independent)


def correlated_pair(x: PH, y: PH, rho: float, *, names: Sequence[str] | None = None) -> MDMAP:
    """Return the two-column MDMAP with independent rows whose entries give correlation `rho`.

    Args:
        x: The first column's distribution.
        y: The second column's.
        rho: Their correlation.
        names: The columns' names.

    Returns:
        The model.

    Raises:
        InvalidModelError: These phases cannot reach `rho`. The message gives their range.

    Examples:
        >>> time = km.PH.optimal(4)
        >>> km.correlated_pair(time, time, 0.3).correlation()
        array([[1. , 0.3],
               [0.3, 1. ]])
    """
    plan = _plan(_entries(x), _entries(y), rho)
    columns = [Subgenerator(ph.A) for ph in (x, y)]
    entries = [np.flatnonzero(plan.any(axis=1)), np.flatnonzero(plan.any(axis=0))]
    exits = [column.exits for column in columns]
    ports = sp.kron(
        np.ones((len(exits[0]) * len(exits[1]), 1)),
        sp.csr_array(plan[np.ix_(*entries)].reshape(1, -1)),
    )
    return MDMAP(columns, Explicit(ports, [x.order, y.order], entries, exits), names=names)


def _lowest(line: PH) -> float:
    """Return the lowest correlation of two copies of a PH."""
    return _reach(_entries(line), _entries(line), -1)


def _onward(x: PH, y: PH, rho: float) -> Array:
    """Return the rates from the exits of x to the entries of y."""
    plan = _plan(_exits(x), _entries(y), rho)
    used = plan.any(axis=1)
    planned = plan * (x.exit_rates / np.where(used, plan.sum(axis=1), 1))[:, None]
    return np.asarray(planned + np.outer(x.exit_rates * ~used, y.alpha))


def correlated_sum(x: PH, y: PH, rho: float) -> PH:
    """Return the PH of X + Y, where the exit of X picks the entry of Y to give correlation `rho`.

    X needs several exits: pass `x.reversed()` for one that has several entries.

    Args:
        x: The first time.
        y: The second.
        rho: Their correlation.

    Returns:
        The distribution of the sum.

    Raises:
        InvalidModelError: These phases cannot reach `rho`.

    Examples:
        >>> time = km.PH.optimal(4)
        >>> round(km.correlated_sum(time.reversed(), time, 0.25).var(), 6)
        2.5
    """
    A = scipy.linalg.block_diag(dense(x.A), dense(y.A))
    A[: x.order, x.order :] = _onward(x, y, rho)
    return PH(np.append(x.alpha, np.zeros(y.order)), A)


def correlated_map(gap: PH, rho: float) -> MAP:
    """Return a MAP with this marginal and lag-1 autocorrelation `rho`.

    A marginal of order 2 gives a MAP of order 2, if there is one. Otherwise its paths are
    separated, and lengthened if `rho` needs that.

    Args:
        gap: The distribution of one gap. If `match_moments` made it from two moments, and its
            paths fall short of `rho`, then only those moments are kept.
        rho: The correlation of consecutive gaps.

    Returns:
        The process.

    Raises:
        InvalidModelError: Gaps like these cannot reach `rho`.

    Examples:
        >>> km.correlated_map(km.PH.optimal(3), 0.2).acf([1])
        array([0.2])
        >>> km.correlated_map(km.match_moments([1.1, 6.05]), -0.17).order
        3
    """
    if not isinstance(gap, PH) or gap.mass_at_zero or not -1 < rho < 1:
        raise InvalidModelError("gap must be a PH without mass at zero, and rho between -1 and 1.")
    if gap.order == 2 and (smallest := second_order_map(gap, rho)):
        return smallest
    paths = separated(gap)
    if abs(_reach(_exits(paths), _entries(paths), np.sign(rho))) < abs(rho) - 1e-12:
        if shape_is_free(gap):
            return switching_map(gap.mean(), gap.scv(), rho)
        with suppress(InvalidModelError, TooLargeError):  # `_onward` then names the reach.
            paths = separated(expand_for(gap, rho))
    return MAP(paths.A, _onward(paths, paths, rho))


def _three_phases() -> PH:
    """Return the line of three phases that reaches -0.36154, a little beyond the harmonic one."""
    from scipy.optimize import minimize_scalar

    def line(p: float) -> PH:  # The first and the last phase are both entered with chance p.
        return exponential_line(np.array([1, (1 - p) / (1 - 2 * p), 1 / p]))

    found = minimize_scalar(
        lambda p: _lowest(line(p)), bounds=(0.25, 0.38), options={"xatol": 1e-10}
    )
    return line(found.x)


def correlated_exponential(rho: float, means: Sequence[float] = (1, 1)) -> MDMAP:
    """Return two exponential columns with exactly this correlation, in the fewest phases.

    Rows are independent. As the gap and the work of `km.workload_queue`, it is the correlated
    M/M/1 queue.

    Args:
        rho: The correlation, from -0.6439 to 0.996.
        means: The means of the two columns.

    Returns:
        The model.

    Raises:
        InvalidModelError: `rho` is out of range.

    Examples:
        >>> km.correlated_exponential(-0.3).correlation()
        array([[ 1. , -0.3],
               [-0.3,  1. ]])
    """
    if np.shape(means) != (2,):
        raise InvalidModelError(f"means must be two positive numbers, not {means!r}.")
    highest = np.zeros(MOST_LINE)
    lowest = 1 - np.cumsum(1 / np.arange(1, MOST_LINE + 1) ** 2)
    for n in range(1, MOST_LINE):
        highest[n] = highest[n - 1] + (1 - highest[n - 1]) ** 2 / 4
    if not lowest[-1] <= rho <= highest[-1]:
        raise InvalidModelError(
            f"rho must be between {lowest[-1]:.4f} and {highest[-1]:.4f}, not {rho}. Exponential"
            f" variables cannot go below 1 - pi^2/6 = {LOWEST:.4f}, and nearer a limit needs over"
            f" {MOST_LINE} phases."
        )
    order = 1 + int(np.argmax(highest >= rho - 1e-12 if rho >= 0 else lowest <= rho + 1e-12))
    line = PH.optimal(order) if rho >= 0 else PH.harmonic(order)
    if order == 4 and rho < 0:
        shorter = _three_phases()
        if _lowest(shorter) <= rho:
            line = shorter
    x, y = (line.scaled(positive_number(mean, "A mean")) for mean in means)
    return correlated_pair(x, y, rho)


def expand_for(distribution: PH, rho: float) -> PH:
    """Return an acyclic PH with enough paths for two copies of it to have correlation `rho`.

    Each step lengthens the lines of the one path that gains most, as the paper does for a
    hyper-exponential distribution.

    Args:
        distribution: An acyclic PH.
        rho: The correlation to reach.

    Returns:
        A PH with the same distribution.

    Raises:
        InvalidModelError: No expansion reaches `rho`.
        TooLargeError: It would take more than 3,000 phases.

    Examples:
        >>> km.expand_for(km.PH.erlang(2), 0.4).order
        11
    """
    given = paths_of(distribution)
    make = PH.optimal if rho >= 0 else PH.harmonic
    lengths = dict.fromkeys(given, 1)
    scale = distribution.std()

    def paths(lengths: dict[tuple[float, ...], int]) -> dict[tuple[float, ...], float]:
        found: dict[tuple[float, ...], float] = {}
        for rates, n in lengths.items():
            for path, share in split_phases(rates, make(n)).items():
                found[path] = found.get(path, 0) + given[rates] * share
        return found

    def reach(lengths: Any) -> float:
        found = paths(lengths)
        means, _ = path_moments(found)
        side = _Scores(np.array(list(found.values())), (means - distribution.mean()) / scale)
        return abs(_reach(side, side, np.sign(rho)))

    while (reached := reach(lengths)) < abs(rho) - 1e-12:
        lengths = max((lengths | {rates: n + 1} for rates, n in lengths.items()), key=reach)
        if not reach(lengths) > reached + 1e-4:
            raise InvalidModelError(
                f"Expansion stalls at a correlation of {np.sign(rho) * reached:.4f}, short of"
                f" {rho}."
            )
    return from_paths(paths(lengths), separate=False)

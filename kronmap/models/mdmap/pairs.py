"""Two phase-type times with an exact correlation (Buchholz): side by side, in turn, or as a MAP."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense, positive_number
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

LOWEST = 1 - math.pi**2 / 6  # No two exponential variables correlate less.
MOST_LINE = 1000  # Phases of a correlated exponential: correlations from -0.6439 to 0.996.


def extreme_plan(p: Array, x: Array, q: Array, y: Array, sign: float) -> Array:
    """Return the joint distribution with margins p and q that makes `sign` E[x y] largest.

    This linear program is solved by pairing the quantiles.
    """
    rows, columns = np.argsort(x, kind="stable"), np.argsort(sign * y, kind="stable")
    a, b = np.cumsum(np.append(0, p[rows])), np.cumsum(np.append(0, q[columns]))
    plan = np.zeros((len(p), len(q)))
    plan[np.ix_(rows, columns)] = np.minimum.outer(a[1:], b[1:]) - np.maximum.outer(a[:-1], b[:-1])
    return np.where(plan > 1e-15, plan, 0.0)


def _entries(ph: PH) -> tuple[Array, Array]:
    """Return each entry's probability, and its standardised mean time."""
    if not isinstance(ph, PH) or ph._zero:
        raise InvalidModelError("A correlated time must be a PH without mass at zero.")
    return ph.alpha, (ph._times.right(np.ones(ph.order)) - ph.mean()) / ph.std()


def _exits(ph: PH) -> tuple[Array, Array]:
    """Return each exit's probability, and the standardised mean of the time that ends there."""
    visits = ph._times.left(_entries(ph)[0])
    return (
        visits * ph._exits,
        (ph._times.left(visits) / np.where(visits > 0, visits, 1) - ph.mean()) / ph.std(),
    )


def _reach(first: tuple[Array, Array], second: tuple[Array, Array], sign: float) -> float:
    return float(first[1] @ extreme_plan(*first, *second, sign) @ second[1])


def _plan(first: tuple[Array, Array], second: tuple[Array, Array], rho: float) -> Array:
    """Mix the extreme plan with independence."""
    low, high = _reach(first, second, -1), _reach(first, second, 1)
    if not low - 1e-12 <= rho <= high + 1e-12:
        raise InvalidModelError(
            f"These representations reach correlations from {low:z.6f} to {high:z.6f}, not {rho}. "
            "km.expand gives them more paths."
        )
    share = 0.0 if abs(rho) < 1e-12 else rho / (high if rho > 0 else low)
    share = 1.0 if share > 1 - 1e-11 else share
    return np.asarray(
        share * extreme_plan(*first, *second, np.sign(rho))
        + (1 - share) * np.outer(first[0], second[0])
    )


def correlated_pair(x: PH, y: PH, rho: float, *, names: Sequence[str] | None = None) -> MDMAP:
    """Return the two-column MDMAP with independent rows whose entries give correlation `rho`."""
    plan, columns = _plan(_entries(x), _entries(y), rho), [Subgenerator(ph.A) for ph in (x, y)]
    entries = [np.flatnonzero(plan.any(axis=1)), np.flatnonzero(plan.any(axis=0))]
    exits = [column.exits for column in columns]
    ports = sp.kron(
        np.ones((len(exits[0]) * len(exits[1]), 1)),
        sp.csr_array(plan[np.ix_(*entries)].reshape(1, -1)),
    )
    return MDMAP(columns, Explicit(ports, [x.order, y.order], entries, exits), names=names)


def _onward(x: PH, y: PH, rho: float) -> Array:
    """Return the rates from the exits of x to the entries of y."""
    plan = _plan(_exits(x), _entries(y), rho)
    return np.asarray(
        plan * (x._exits / np.where(plan.any(axis=1), plan.sum(axis=1), 1))[:, None]
        + np.outer(x._exits * ~plan.any(axis=1), y.alpha)
    )


def correlated_sum(x: PH, y: PH, rho: float) -> PH:
    """Return the PH of X + Y, where the exit of X picks the entry of Y to give correlation `rho`.

    X needs several exits: pass `x.reversed()` for one that has several entries.
    """
    A = scipy.linalg.block_diag(dense(x.A), dense(y.A))
    A[: x.order, x.order :] = _onward(x, y, rho)
    return PH(np.append(x.alpha, np.zeros(y.order)), A)


def correlated_map(gap: PH, rho: float) -> MAP:
    """Return a MAP with this marginal and lag-1 autocorrelation `rho`; its paths are separated."""
    paths = separated(gap)
    return MAP(paths.A, _onward(paths, paths, rho))


def _three_phases() -> PH:
    """Return the line of three phases that reaches -0.36154, a little beyond the harmonic one."""
    from scipy.optimize import minimize_scalar

    def line(p: float) -> PH:  # The first and the last phase are both entered with chance p.
        return exponential_line(np.array([1, (1 - p) / (1 - 2 * p), 1 / p]))

    return line(
        minimize_scalar(  # type: ignore[call-overload]
            lambda p: _reach(*[_entries(line(p))] * 2, -1),  # type: ignore[arg-type,call-arg]
            bounds=(0.25, 0.38),
            options={"xatol": 1e-10},
        ).x
    )


def correlated_exponential(rho: float, means: Sequence[float] = (1, 1)) -> MDMAP:
    """Return two exponential columns with exactly this correlation, in the fewest phases.

    Rows are independent. As the gap and the work of `km.workload_queue`, it is the correlated
    M/M/1 queue.
    """
    if np.shape(means) != (2,):
        raise InvalidModelError(f"means must be two positive numbers, not {means!r}.")
    highest, lowest = np.zeros(MOST_LINE), 1 - np.cumsum(1 / np.arange(1, MOST_LINE + 1) ** 2)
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
    if order == 4 and rho < 0 and _reach(*[_entries(three := _three_phases())] * 2, -1) <= rho:  # type: ignore[arg-type,call-arg]
        line = three
    return correlated_pair(*(line.scaled(positive_number(mean, "A mean")) for mean in means), rho)  # type: ignore[arg-type,call-arg]


def expand_for(distribution: PH, rho: float) -> PH:
    """Return an acyclic PH with enough paths for two copies of it to have correlation `rho`.

    Each step lengthens the lines of the one path that gains most, as the paper does for a
    hyper-exponential distribution.
    """
    given, make = paths_of(distribution), PH.optimal if rho >= 0 else PH.harmonic
    lengths, scale = dict.fromkeys(given, 1), distribution.std()

    def paths(lengths: dict[tuple[float, ...], int]) -> dict[tuple[float, ...], float]:
        found: dict[tuple[float, ...], float] = {}
        for rates, n in lengths.items():
            for path, share in split_phases(rates, make(n)).items():
                found[path] = found.get(path, 0) + given[rates] * share
        return found

    def reach(lengths: Any) -> float:
        found = paths(lengths)
        side = (
            np.array(list(found.values())),
            (path_moments(found)[0] - distribution.mean()) / scale,
        )
        return abs(_reach(side, side, np.sign(rho)))

    while (reached := reach(lengths)) < abs(rho) - 1e-12:
        lengths = max((lengths | {rates: n + 1} for rates, n in lengths.items()), key=reach)
        if not reach(lengths) > reached + 1e-4:
            raise InvalidModelError(
                f"Expansion stalls at a correlation of {np.sign(rho) * reached:.4f}, short of"
                f" {rho}."
            )
    return from_paths(paths(lengths), separate=False)

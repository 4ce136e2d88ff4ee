"""The same distribution with more paths, so that it can carry more correlation (Buchholz).

A path is one way through the phases of an acyclic PH; its time is a sum of exponentials. A coupling
can only choose among paths, so the more they differ, the more correlation it can give. An
exponential phase equals a line of faster phases entered at a random place, which makes one path
many. Source: Buchholz (2021).
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement, product

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, dense, whole_number
from kronmap.models.distributions.phase_type import PH

MOST_PHASES = 3000  # Of an expanded distribution, which is held as a dense matrix.
#: A distribution as a mixture of sums of exponentials: the sorted rates, and their probability.
Paths = dict[tuple[float, ...], float]


def _require_phases(count: int) -> None:
    if count > MOST_PHASES:
        raise TooLargeError(
            f"These paths need {count:,} phases or more; the limit is {MOST_PHASES:,}."
        )


def is_acyclic(A: Array) -> bool:
    """Tell whether no phase can be visited twice."""
    return bool(connected_components(A != 0, connection="strong")[0] == len(A))


def paths_of(distribution: PH) -> Paths:
    """List the paths of an acyclic PH; those with the same rates are one."""
    A = dense(distribution.A)
    if not is_acyclic(A):
        raise InvalidModelError("Only an acyclic PH has a finite number of paths.")
    found: Paths = defaultdict(float)
    walking = {
        (int(i), tuple[float, ...]()): float(distribution.alpha[i])
        for i in np.flatnonzero(distribution.alpha)
    }
    while walking:
        following: dict[tuple[int, tuple[float, ...]], float] = defaultdict(float)
        for (i, rates), weight in walking.items():
            longer = tuple(sorted((*rates, float(-A[i, i]))))
            if distribution.exit_rates[i] > 0:
                found[longer] += weight * distribution.exit_rates[i] / -A[i, i]
            for j in np.flatnonzero(A[i] > 0):
                following[int(j), longer] += weight * A[i, j] / -A[i, i]
        walking = following
        _require_phases(len(found) + len(walking))
    return dict(found)


def path_moments(paths: Iterable[tuple[float, ...]]) -> Array:
    """Return the mean and the variance of each path, as two rows."""
    return np.array([(sum(1 / r for r in rates), sum(r**-2 for r in rates)) for rates in paths]).T


def from_paths(paths: Paths, *, separate: bool) -> PH:
    """Give each path its own phases and exit, or else let paths share their common ends."""
    places: dict[tuple[int, tuple[float, ...]], int] = {}
    for number, rates in enumerate(sorted(paths, key=len, reverse=True)):
        for start in range(len(rates)):
            places.setdefault((number * separate, rates[start:]), len(places))
        _require_phases(len(places))
    alpha = np.zeros(len(places))
    A = np.zeros((len(places),) * 2)
    for (copy, rates), i in places.items():
        A[i, i] = -rates[0]
        if len(rates) > 1:
            A[i, places[copy, rates[1:]]] = rates[0]
    for number, rates in enumerate(sorted(paths, key=len, reverse=True)):
        alpha[places[number * separate, rates]] = paths[rates]
    return PH(alpha, A)


def split_phases(rates: tuple[float, ...], line: PH) -> Paths:
    """Replace each phase of a path by the paths of `line`, an exponential of mean 1."""
    options = list(paths_of(line).items())
    repeats = Counter(rates)
    _require_phases(math.prod(math.comb(len(options) + k - 1, k) for k in repeats.values()))

    found: Paths = defaultdict(float)
    for choice in product(*(combinations_with_replacement(options, k) for k in repeats.values())):
        path: list[float] = []
        probability = 1.0
        for rate, group in zip(repeats, choice, strict=True):
            probability *= _orderings(group)
            for line_rates, weight in group:
                path += [rate * line_rate for line_rate in line_rates]
                probability *= weight
        found[tuple(sorted(path))] += probability
    return found


def _orderings(items: Sequence[object]) -> int:
    """Count the different orders of some items, of which several may be equal."""
    repeats = Counter(items).values()
    return math.factorial(len(items)) // math.prod(map(math.factorial, repeats))


def separated(distribution: PH) -> PH:
    """Return the form in which the entry fixes the exit: by paths, or with cycles by both ends."""
    A = dense(distribution.A)
    if is_acyclic(A):
        return from_paths(paths_of(distribution), separate=True)
    ends = np.linalg.solve(-A, np.diag(distribution.exit_rates))
    blocks = []
    starts = []
    # Doob's transform conditions the chain on its exit x.
    for x in np.flatnonzero(distribution.exit_rates):
        kept = np.flatnonzero(ends[:, x] > 1e-14)
        blocks.append(A[np.ix_(kept, kept)] * ends[kept, x] / ends[kept, x, None])
        noise = np.where(kept == x, 0, blocks[-1].sum(axis=1))
        blocks[-1] -= np.diag(noise)
        starts.append(distribution.alpha[kept] * ends[kept, x])
    return PH(np.concatenate(starts), scipy.linalg.block_diag(*blocks))


def expand(
    distribution: PH, phases: int = 1, *, separate: bool = False, negative: bool = False
) -> PH:
    """Return the same acyclic PH with each phase replaced by a line of `phases` phases.

    Args:
        distribution: Exponential, hyper-exponential, Erlang or any other acyclic PH.
        phases: The length of each line.
        separate: Give each path its own exit, as a MAP needs. Otherwise paths share their ends.
        negative: Use the harmonic line, which is best for negative correlation.

    Returns:
        A PH with the same distribution, and more phases.

    Raises:
        InvalidModelError: The PH has a cycle.
        TooLargeError: The result would have more than 3,000 phases.

    Examples:
        >>> wider = km.expand(km.PH.erlang(2), 3)
        >>> wider.order, km.equivalent(wider, km.PH.erlang(2))
        (7, True)
    """
    line = (PH.harmonic if negative else PH.optimal)(whole_number(phases, "phases", 1))
    found: Paths = defaultdict(float)
    for rates, weight in paths_of(distribution).items():
        for path, share in split_phases(rates, line).items():
            found[path] += weight * share
    return from_paths(found, separate=separate)

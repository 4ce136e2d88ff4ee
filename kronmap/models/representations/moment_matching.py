"""Distributions with given moments.

An ME of order n is fixed by 2n - 1 moments (van de Liefvoort, 1990). If it is no PH, mixtures of
Erlang branches are tried: first of one common order, by Gauss quadrature (Johnson and Taaffe,
1989), and from there with fewer phases. Two moments have closed forms (Tijms, 2003), and three are
in `three_moments`.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations_with_replacement
from typing import Any, cast
from weakref import WeakSet

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import expit, poch, softmax

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, real_array
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.models.distributions.discrete import DPH, MG, from_twin
from kronmap.models.distributions.moments import convert_moments
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.representations import moment_algebra as algebra
from kronmap.models.representations.similarity import canonical_form, markovian
from kronmap.models.representations.three_moments import shortest_line

FORMS = ("ph", "me", "hyper-exponential", "hyper-erlang", "feedback-erlang")
_EXTRA_PHASES = 4  # Beyond one for each branch, up to which all structures are tried.
_HIGHEST_ORDER = 10**6
_MATCHED = 1e-10

_FROM_TWO_MOMENTS: WeakSet[PH] = WeakSet()


def match_moments(moments: ArrayLike, *, form: str = "ph", discrete: bool = False) -> Any:
    """Return a distribution with the moments E[X], E[X^2], ...: one, two, or any odd number.

    Args:
        moments: The first 2n - 1 moments, or the first two.
        form: `"ph"` gives the smallest PH that is found. `"me"` gives the ME of order n, which
            need not be a distribution. `"hyper-exponential"`, `"hyper-erlang"` and
            `"feedback-erlang"` give a mixture of n such branches.
        discrete: Match a number of steps from 1: by a DPH, or with `"me"` by an MG.

    Returns:
        The distribution.

    Raises:
        InvalidModelError: No distribution of this form has these moments.

    Examples:
        >>> km.match_moments([1, 3, 15]).moment([1, 2, 3])
        array([ 1.,  3., 15.])
    """
    given = real_array(moments, "moments", 1)
    if discrete:
        return _in_steps(convert_moments(given, "raw", "rising"), form)
    if form not in FORMS or given.min() <= 0 or (len(given) % 2 == 0 and len(given) > 2):
        raise InvalidModelError(
            f"Give two or an odd number of positive moments, and a form of {', '.join(FORMS)}."
        )
    scaled = given / given[0] ** np.arange(1, len(given) + 1)
    if len(given) > 1 and scaled[1] <= 1:
        raise InvalidModelError(
            "No distribution with a density has these moments: the variance is not positive."
        )
    if len(given) == 2:
        law = _two_moments(scaled[1] - 1).scaled(given[0])
        _FROM_TWO_MOMENTS.add(law)
        return law
    if form in ("me", "ph"):
        try:
            M, _ = algebra.realise(
                algebra.exact(np.append(1.0, scaled)) / algebra.factorials(len(scaled) + 1)
            )
            B, undo = to_ones(np.eye(len(M))[0])
            found = ME(B[0], -undo @ np.linalg.inv(M) @ B)
            return (found if form == "me" else canonical_form(found)).scaled(given[0])
        except (InvalidModelError, ConvergenceError, np.linalg.LinAlgError) as cause:
            if form == "me":
                raise InvalidModelError(
                    f"No ME of order {len(given) // 2 + 1} has these moments: {cause}"
                ) from None
    mixture = next(mixtures(scaled, form), None)
    if mixture is None:
        raise InvalidModelError(f"No {form} distribution has these moments.")
    if form == "ph" and len(given) == 3:
        mixture = shortest_line(scaled, mixture.order - 1) or mixture
    return mixture.scaled(given[0])


def _in_steps(rising: Array, form: str) -> MG:
    """Match the continuous twin. Where its phases are too fast for steps, try other forms."""
    found = _by_twin(rising, form)
    if isinstance(found, DPH) or (found and form == "me"):
        return found
    mean = rising[0]
    if len(rising) == 2 and rising[1] >= 2 * mean**2 > 2:  # One step, or else a geometric number.
        longer = (rising[1] / 2 - 1) / (mean - 1) - 1
        share = (mean - 1) / (longer - 1)
        return DPH([1 - share, share], np.diag([0, 1 - 1 / longer]))
    with suppress(ConvergenceError):
        if len(rising) % 2 and (general := _by_twin(rising, "me")):
            return cast(MG, markovian(general))
    raise InvalidModelError("No DPH with these moments was found.")


def _by_twin(rising: Array, form: str) -> MG | None:
    """Return the steps whose twin has these moments, if there are any."""
    with suppress(InvalidModelError):
        return from_twin(match_moments(rising, form=form))
    return None


def shape_is_free(law: PH) -> bool:
    """Tell whether a distribution was made to match two moments, and so stands for no more."""
    return law in _FROM_TWO_MOMENTS


def _two_moments(scv: float) -> PH:
    """Return two exponentials with balanced means, or Erlangs of neighbouring orders, of mean 1."""
    if scv > 1 + 1e-12:
        p = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
        return PH.hyper_exponential([1 - p, p], [2 * (1 - p), 2 * p])
    k = math.ceil(1 / scv - 1e-9)
    p = (k * scv - math.sqrt(max(k * (1 + scv) - k * k * scv, 0))) / (1 + scv)
    if p < 1e-12:
        return PH.erlang(k, k)
    if k <= 1000:
        return PH.canonical([1 - p, p, *[0] * (k - 2)], [k - p] * k)
    return PH.hyper_erlang([1 - p, p], [k, k - 1], [k - p] * 2)


def _common_order(moments: Array, order: int) -> tuple[Array, Array] | None:
    """Return the weights and the means of branches of one order, by Gauss quadrature."""
    k = np.arange(len(moments) + 1)
    reduced = algebra.exact(np.append(1.0, moments) / (poch(order, k) / float(order) ** k))
    try:
        if min(algebra.lanczos_basis(reduced)[1]) <= 0:
            return None
        means, vectors = np.linalg.eigh(algebra.realise(reduced)[0])
    except ConvergenceError:
        return None
    if means.min() > 0:
        return vectors[0] ** 2, means
    return None


def _blocks(weights: Array, means: Array, orders: Array, returns: Array) -> tuple[Array, Array]:
    """Return (alpha, A) of Erlang branches, each repeated with its probability of return."""
    blocks = []
    for mean, n, z in zip(means, orders, returns, strict=True):
        blocks.append((np.eye(n, k=1) - np.eye(n) + z * np.eye(n, k=1 - n)) * n / (mean * (1 - z)))
    alpha = np.concatenate(
        [weight * np.eye(n)[0] for weight, n in zip(weights, orders, strict=True)]
    )
    return alpha, scipy.linalg.block_diag(*blocks)


def mixtures(moments: Array, form: str) -> Iterator[PH]:
    """Yield mixtures with these moments, of mean 1, roughly from the smallest to the largest."""
    order = 1
    while (common := _common_order(moments, order)) is None:
        order += 1 + order // 20
        if order > _HIGHEST_ORDER or form == "hyper-exponential":
            return
    n = len(common[0])
    if order > 1:
        for extra in range(1, min(_EXTRA_PHASES + 1 if n < 4 else 2, n * (order - 1))):
            for places in combinations_with_replacement(range(n), extra):
                orders = 1 + np.bincount(places, minlength=n)
                yield from _solve_structure(
                    moments, *common, orders, feedback=form == "feedback-erlang"
                )
    yield PH.hyper_erlang(common[0], [order] * n, order / common[1])


def _solve_structure(
    moments: Array, weights: Array, means: Array, orders: Array, feedback: bool
) -> Iterator[PH]:
    n = len(weights)

    def form(x: Array) -> tuple[Array, Array]:
        x = x.clip(-30, 30)
        return _blocks(
            softmax(x[:n]),
            np.exp(x[n : 2 * n]),
            orders,
            expit(x[2 * n :]) * (orders > 1) * feedback,
        )

    def errors(x: Array) -> Array:
        vector, A = form(x)
        times = np.linalg.inv(-A)
        found = []
        for k in range(1, len(moments) + 1):
            vector = k * vector @ times
            found.append(vector.sum())
        return np.asarray(np.log(np.abs(found) / moments))

    start = np.concatenate([np.log(weights), np.log(means), np.full(n, -2.0)])
    result = least_squares(errors, start, xtol=1e-14, ftol=1e-10, gtol=1e-14, max_nfev=60)
    if np.abs(result.fun).max() < _MATCHED:
        yield PH(*form(result.x))

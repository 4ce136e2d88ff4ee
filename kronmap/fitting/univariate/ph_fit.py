"""Fitting a phase-type distribution to a sample or to a density, under one of three distances."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from kronmap.errors import InvalidModelError, warn
from kronmap.fitting.univariate.discrete_fit import likeliest_dph
from kronmap.fitting.univariate.lifetimes import Lifetimes, lifetimes_of
from kronmap.fitting.univariate.likelihood_fit import STRUCTURES, likeliest_fit
from kronmap.fitting.univariate.patterns import branches_with_zero
from kronmap.fitting.univariate.points import Points, density_points, sample_points
from kronmap.fitting.univariate.structures import Mixtures, likeliest
from kronmap.linalg.arrays import Array, whole_number
from kronmap.models.distributions.phase_type import PH, HyperErlang
from kronmap.models.distributions.scipy_laws import ClassicLaw, classic_law

DISTANCES = ("entropy", "cdf", "pdf")
_BINS = 200  # Of a sample, on which the structures are compared.
_FINE_BINS = 2000  # Bins keep their mean and mean logarithm, so more gain below 1e-6 a value.
_LAW_SIZE = 10_000  # A distribution counts as a sample of this size, to choose its structure.
_MOST_UNSEEN = 0.05  # Of a fit, beyond the longest time that was observed.
_LEAST_SQUARE = 0.9  # Of the data's second moment, to which a mean wait is proportional.


class _Observations(NamedTuple):
    """What is fitted: points for the likelihood, and the distribution function on a grid."""

    coarse: Points
    fine: Points
    grid: Array
    levels: Array
    times: Lifetimes


def _observe_law(law: ClassicLaw) -> _Observations:
    points = density_points(law)
    grid = np.append(0, points.x)
    return _Observations(
        points, points, grid, law.cdf(grid), Lifetimes.of_points(points, _LAW_SIZE)
    )


def _observe_sample(times: Lifetimes, distance: str) -> _Observations:
    values = times.guessed()
    ranks = np.argsort(values)
    positive, weights = values[ranks], times.weights[ranks]
    coarse = sample_points(positive, _BINS, weights)
    stride = 1
    if distance != "cdf":  # A histogram needs wider bins, or it is mostly noise.
        stride = max(1, int(len(coarse.x) / len(positive) ** 0.4))
    grid = np.append(0, coarse.x[::stride])
    below = np.append(0, np.cumsum(weights))
    levels = below[np.searchsorted(positive, grid, side="right")] / below[-1]
    return _Observations(coarse, sample_points(positive, _FINE_BINS, weights), grid, levels, times)


def _require_distance(distance: str) -> None:
    if distance not in DISTANCES:
        raise InvalidModelError(
            f"distance must be one of {', '.join(DISTANCES)}, not {distance!r}."
        )


def _size(difference: Array, x: Array, distance: str) -> float:
    """Return the distance, given the difference of two distribution functions at `x`."""
    if distance == "cdf":
        return float(np.trapezoid(difference**2, x))
    return float(np.abs(np.diff(difference)).sum())


def _nearest(start: Mixtures, grid: Array, levels: Array, distance: str) -> Mixtures:
    """Move the weights and the means to where the distance from `levels` is least."""

    def loss(vector: Array) -> float:
        fitted = HyperErlang(*start.from_vector(vector.clip(-50, 50)))
        return float(np.log(_size(levels - fitted.cdf(grid), grid, distance) + 1e-300))

    found = minimize(loss, start.as_vector(), method="BFGS", options={"maxiter": 100})
    return start.from_vector(found.x.clip(-50, 50))


def _warn_of_the_tail(fitted: PH, observed: _Observations) -> None:
    times, points = observed.times, observed.fine
    if not times.is_complete:
        longest = np.where(times.high < np.inf, times.high, times.low).max()
        if (unseen := fitted.sf(longest)) > max(_MOST_UNSEEN, 3 / times.weights.sum()):
            warn(
                f"In the fit, {unseen:.0%} last longer than {longest:g}, the longest time observed."
                " Its mean and high quantiles extrapolate, and their intervals may be too narrow."
            )
        return
    share = fitted.moment(2) / (1 - fitted.mass_at_zero) / (points.weights @ points.x**2)
    if share < _LEAST_SQUARE:
        warn(
            f"The fit has only {share:.0%} of the second moment, so waits behind it come out too"
            " short. Raise the order, use km.match_moments, or pass the distribution as work=."
        )


def distribution_distance(target: Any, fitted: Any, distance: str = "entropy") -> float:
    """Return a distance from one distribution to another.

    Args:
        target: A distribution with the methods of `scipy.stats`.
        fitted: Another.
        distance: `"entropy"` is the relative entropy, `"cdf"` the integrated squared difference of
            the distribution functions, and `"pdf"` the integrated absolute difference of the
            densities.

    Returns:
        The distance, which is 0 for equal distributions.

    Raises:
        InvalidModelError: `distance` is none of these, or a distribution has negative values or no
            mean.

    Examples:
        >>> round(km.distribution_distance(km.PH.exponential(1), km.PH.exponential(2)), 4)
        0.3069
    """
    _require_distance(distance)
    target = classic_law(target)
    fitted = classic_law(fitted)
    points = density_points(target)
    if distance == "entropy":
        ratios = (target.pdf(points.x) + 1e-300) / (fitted.pdf(points.x) + 1e-300)
        return float(points.weights @ np.log(ratios))
    knots = np.unique(np.concatenate([[0], points.x, density_points(fitted).x]))
    quarters = np.arange(4 * len(knots) - 3) / 4
    x = np.interp(quarters, np.arange(len(knots)), knots)
    return _size(target.cdf(x) - fitted.cdf(x), x, distance)


def _require_structure(
    structure: str | None, order: int, needs_likelihood: bool, distance: str
) -> None:
    if structure not in (None, *STRUCTURES):
        raise InvalidModelError(
            f"structure must be one of {', '.join(STRUCTURES)}, not {structure!r}."
        )
    most, _ = STRUCTURES[structure or "hyper-erlang"]
    if needs_likelihood and (distance != "entropy" or order > most):
        raise InvalidModelError(
            "A structure, censored or truncated data, and full_output need distance='entropy' and"
            f" an order of at most {most}."
        )


def fit_ph(
    data: Any,
    order: int,
    *,
    structure: str | None = None,
    weights: ArrayLike | None = None,
    truncation: tuple[Any, Any] | None = None,
    distance: str = "entropy",
    discrete: bool = False,
    full_output: bool = False,
) -> Any:
    """Fit a phase-type distribution of at most `order` phases.

    Args:
        data: A sample, whose zeros become a mass at zero, or a distribution like those of
            `scipy.stats`. A censored sample is a `scipy.stats.CensoredData`, or has rows of a least
            and a greatest value, which may be infinite.
        order: The most phases.
        structure: `"hyper-erlang"`, `"coxian"` or `"general"`. By default the one that fits best
            for its parameters; Coxian ones are tried up to order 15, and general ones up to 6.
        weights: How many times each value counts.
        truncation: The least and the greatest time that could have been seen: each None, a number,
            or one for each value.
        distance: What is minimised; see `distribution_distance`. `"entropy"` is the likelihood,
            and keeps the mean. The others fit a hyper-Erlang distribution. For a sample, `"pdf"`
            compares with a histogram.
        discrete: Fit an acyclic `DPH` to a plain sample of whole numbers, by its likelihood.
        full_output: Return a `PHFit` too, which has intervals for the mean and the quantiles.

    Returns:
        A `PH`. It comes with a warning if it lacks a tenth of the second moment, or if much of it
        lies beyond all that was observed.

    Raises:
        InvalidModelError: The data have a negative value, or no positive one that has ended.

    Examples:
        >>> import scipy.stats
        >>> km.fit_ph(scipy.stats.gamma(3), 5).orders.max()
        3.0
    """
    order = whole_number(order, "order", 1)
    _require_distance(distance)
    law = classic_law(data)
    if discrete or isinstance(law, ClassicLaw):
        if weights is not None or truncation or full_output or (discrete and structure):
            raise InvalidModelError("These options are for a sample of times, not discrete ones.")
        if discrete:
            return likeliest_dph(data, order)
        observed = _observe_law(law)
    else:
        observed = _observe_sample(lifetimes_of(data, weights, truncation), distance)
    times = observed.times
    is_needed = full_output or not times.is_complete or structure in ("coxian", "general")
    _require_structure(structure, order, is_needed, distance)
    is_tried = not structure and distance == "entropy" and 1 < order <= STRUCTURES["coxian"][1]

    unit = float(observed.fine.weights @ observed.fine.x)
    best = likeliest(observed.coarse.in_units_of(unit), observed.fine.in_units_of(unit), order)
    if distance != "entropy":
        best = _nearest(best, observed.grid / unit, observed.levels, distance)
    branches = best.weights[0], best.means[0] * unit, best.orders[0]
    fitted: PH = branches_with_zero(*branches, times.positive)
    if is_needed or is_tried:
        found = likeliest_fit(times.in_units_of(unit), unit, best, order, structure)
        if not times.is_complete:
            fitted = found.distribution
        elif found.structure != "hyper-erlang":
            # The likeliest has the mean; this gives its digits.
            fitted = found.distribution.scaled(fitted.mean() / found.distribution.mean())
    _warn_of_the_tail(fitted, observed)
    return (fitted, found) if full_output else fitted

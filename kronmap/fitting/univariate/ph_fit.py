"""Fitting a hyper-Erlang distribution to a sample or to a density, under one of three distances."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from kronmap.errors import InvalidModelError, warn
from kronmap.fitting.univariate.discrete_fit import likeliest_dph
from kronmap.fitting.univariate.points import Points, density_points, sample_points
from kronmap.fitting.univariate.structures import Mixtures, likeliest
from kronmap.linalg.arrays import Array, real_array, whole_number
from kronmap.models.checks import require_non_negative
from kronmap.models.distributions.phase_type import HyperErlang
from kronmap.models.distributions.scipy_laws import ClassicLaw, classic_law

DISTANCES = ("entropy", "cdf", "pdf")
_BINS = 200  # Of a sample, on which the structures are compared.
_FINE_BINS = 2000  # Bins keep their mean and mean logarithm, so more gain below 1e-6 a value.
_LEAST_SQUARE = 0.9  # Of the data's second moment, to which a mean wait is proportional.


class _Observations(NamedTuple):
    """What is fitted: points for the likelihood, and the distribution function on a grid."""

    coarse: Points
    fine: Points
    grid: Array
    levels: Array
    mass_at_zero: float = 0.0


def _observe_law(law: ClassicLaw) -> _Observations:
    points = density_points(law)
    grid = np.append(0, points.x)
    return _Observations(points, points, grid, law.cdf(grid))


def _observe_sample(data: ArrayLike, distance: str) -> _Observations:
    visible = np.ma.compressed(data) if np.ma.is_masked(data) else data
    values = np.sort(real_array(visible, "data", 1))
    require_non_negative(values, "The sorted data")
    positive = values[values > 0]
    if not len(positive):
        raise InvalidModelError("The sample has no positive value.")
    coarse = sample_points(positive, _BINS)
    stride = 1
    if distance != "cdf":  # A histogram needs wider bins, or it is mostly noise.
        stride = max(1, int(len(coarse.x) / len(positive) ** 0.4))
    grid = np.append(0, coarse.x[::stride])
    levels = np.searchsorted(positive, grid, side="right") / len(positive)
    fine = sample_points(positive, _FINE_BINS)
    return _Observations(coarse, fine, grid, levels, float(np.mean(values == 0)))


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


def _warn_of_a_short_tail(fitted: Mixtures, points: Points) -> None:
    square = np.sum(fitted.weights * fitted.means**2 * (1 + 1 / fitted.orders))
    share = square / (points.weights @ points.x**2)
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


def fit_ph(data: Any, order: int, *, distance: str = "entropy", discrete: bool = False) -> Any:
    """Fit a hyper-Erlang distribution of at most `order` phases.

    Args:
        data: A sample, whose zeros become a mass at zero, or a distribution like those of
            `scipy.stats`.
        order: The most phases.
        distance: What is minimised; see `distribution_distance`. `"entropy"` is the likelihood,
            and keeps the mean. For a sample, `"pdf"` compares with a histogram.
        discrete: Fit an acyclic `DPH` to a sample of whole numbers, by its likelihood.

    Returns:
        A `HyperErlang`. It comes with a warning if it lacks a tenth of the second moment.

    Raises:
        InvalidModelError: The data have a negative value, or no positive one.

    Examples:
        >>> import scipy.stats
        >>> km.fit_ph(scipy.stats.gamma(3), 5).orders.max()
        3.0
    """
    order = whole_number(order, "order", 1)
    _require_distance(distance)
    if discrete:
        return likeliest_dph(data, order)
    law = classic_law(data)
    if isinstance(law, ClassicLaw):
        observed = _observe_law(law)
    else:
        observed = _observe_sample(data, distance)

    unit = float(observed.fine.weights @ observed.fine.x)
    best = likeliest(observed.coarse.in_units_of(unit), observed.fine.in_units_of(unit), order)
    if distance != "entropy":
        best = _nearest(best, observed.grid / unit, observed.levels, distance)

    _warn_of_a_short_tail(best, observed.fine.in_units_of(unit))
    zero = observed.mass_at_zero
    if not zero:
        return HyperErlang(best.weights, best.means * unit, best.orders)
    return HyperErlang(
        np.append(best.weights * (1 - zero), zero),
        np.append(best.means * unit, 0),
        np.append(best.orders, np.inf),
    )

"""Fitting a hyper-Erlang distribution to a sample or to a density."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, softmax

from kronmap.errors import InvalidModelError
from kronmap.fitting.traces.em.run import shared_orders
from kronmap.linalg.arrays import Array, real_array, whole_number
from kronmap.models.checks import require_non_negative
from kronmap.models.distributions.phase_type import PH, HyperErlang
from kronmap.models.distributions.scipy_laws import classic_law

DISTANCES = ("entropy", "cdf", "pdf")
_BINS = 200  # Of a sample, on which the structures are compared.
_ALL_STRUCTURES = 10  # Up to this order every way to share the phases is tried.
_MOST_BRANCHES = 12
_POLISHED_POINTS = 2000  # Bins keep their mean and mean logarithm, so more gain below 1e-6 a value.


class Points(NamedTuple):
    """Weighted points that stand for a distribution; `logs` is each one's mean logarithm."""

    weights: Array
    x: Array
    logs: Array


def _density_points(target: Any) -> Points:
    """Use the trapezoid rule in the logit of the probability, which reaches far into both tails."""
    t = np.linspace(-18, 28, 460)
    x = np.append(target.ppf(expit(t[t < 0])), target.isf(expit(-t[t >= 0])))
    if not (x.min() >= 0 and np.isfinite(x).all() and np.isfinite(target.mean())):
        raise InvalidModelError("The distribution must lie on the positive axis, and have a mean.")
    x, weights = np.maximum(x, 1e-100 * x.max()), expit(t) * expit(-t)
    return Points(weights / weights.sum(), x, np.log(x))


def _sample_points(ordered: Array, bins: int) -> Points:
    """Bin a sorted sample, more finely toward both ends."""
    starts = np.arange(len(ordered))
    if len(ordered) > bins:
        ends = np.geomspace(1, len(ordered) / 2, bins // 4)
        cuts = np.concatenate(
            [np.linspace(0, len(ordered) - 1, bins // 2), ends, len(ordered) - ends]
        )
        starts = np.unique(cuts.astype(np.int64))
    counts = np.diff(starts, append=len(ordered))
    return Points(
        counts / len(ordered),
        *(np.add.reduceat(v, starts) / counts for v in (ordered, np.log(ordered))),
    )


def _partitions(total: int, largest: int) -> Iterator[list[int]]:
    if total == 0:
        yield []
    for first in range(min(total, largest), 0, -1):
        yield from ([first, *rest] for rest in _partitions(total - first, first))


def _em(
    points: Points, weights: Array, means: Array, orders: Array, steps: int
) -> tuple[Array, Array, Array, Array]:
    """Run EM on a batch of structures; returns weights, means, log-spreads and log-likelihoods."""
    basis = np.stack([np.ones_like(points.x), points.logs, points.x])
    terms, log_gammas = np.empty((*orders.shape, 3)), gammaln(orders)
    terms[..., 1] = orders - 1
    for _ in range(steps):
        rates = orders / means
        terms[..., 0] = np.log(weights + 1e-300) + orders * np.log(rates) - log_gammas
        terms[..., 2] = -rates
        logs = terms @ basis
        top = logs.max(axis=-2, keepdims=True)
        shares = np.exp(np.maximum(logs - top, -300))
        total = shares.sum(axis=-2, keepdims=True)
        sums = (shares * (points.weights / total)) @ basis.T + 1e-300
        weights, means = sums[..., 0] * (weights > 0), sums[..., 2] / sums[..., 0]
    return (
        weights,
        means,
        np.log(means) - sums[..., 1] / sums[..., 0],
        (np.log(total) + top)[..., 0, :] @ points.weights,
    )


def _starts(points: Points, order: int) -> tuple[Array, Array, Array]:
    """Return structures padded to one width, with their means spread over the quantiles."""
    structures = [[1] * b for b in range(1, min(order, _MOST_BRANCHES) + 1)]
    if order <= _ALL_STRUCTURES:
        parts = list(_partitions(order, order))
        structures += [
            list(s)
            for s in {
                tuple(np.roll(p[::way], turn)) for p in parts for way in (1, -1) for turn in (0, 1)
            }
        ]
    width = max(map(len, structures))
    weights, means, orders = (
        np.zeros((len(structures), width)),
        *np.ones((2, len(structures), width)),
    )
    importance = np.cumsum(points.weights * (1 + points.x)) / 2
    for i, structure in enumerate(structures):
        b = len(structure)
        weights[i, :b], orders[i, :b] = 1 / b, structure
        means[i, :b] = np.interp((np.arange(b) + 0.5) / b, importance, points.x) * (
            1 + 0.01 * np.arange(b)
        )
    return weights, means, orders


def _likeliest(coarse: Points, fine: Points, order: int) -> tuple[Array, Array, Array]:
    weights, means, orders = _starts(coarse, order)
    for _ in range(12):  # The first structures find their own orders.
        weights, means, spreads, scores = _em(coarse, weights, means, orders, 4)
        for i in range(min(order, _MOST_BRANCHES)):
            orders[i, : i + 1] = shared_orders(weights[i, : i + 1], spreads[i, : i + 1], order)
    best = np.argsort(-scores)[:8]
    weights, means, _, scores = _em(coarse, weights[best], means[best], orders[best], 120)
    used = weights[scores.argmax()] > 1e-14
    weights, means, orders = (a[scores.argmax()][used] for a in (weights, means, orders[best]))
    n = len(weights)

    def loss(x: Array) -> tuple[float, Array]:  # One EM step gives the gradient.
        w, m = softmax(x[:n]), np.exp(x[n:])
        after, moved, _, score = _em(fine, w, m, orders, 1)
        return -float(score), -np.append(after - w, after * orders * (moved / m - 1))

    x = minimize(
        loss,
        np.log(np.append(weights, means)),
        jac=True,
        method="BFGS",
        options={"maxiter": 60, "gtol": 1e-6},
    ).x
    return *_em(fine, softmax(x[:n]), np.exp(x[n:]), orders, 2)[:2], orders


def distribution_distance(target: Any, fitted: Any, distance: str = "entropy") -> float:
    """Return a distance from `target` to `fitted`, both with the methods of `scipy.stats`.

    `"entropy"` is the relative entropy, `"cdf"` the integrated squared difference of the
    distribution functions, and `"pdf"` the integrated absolute difference of the densities.
    """
    _require_distance(distance)
    target, fitted = classic_law(target), classic_law(fitted)
    if distance == "entropy":
        points = _density_points(target)
        return float(
            points.weights
            @ np.log((target.pdf(points.x) + 1e-300) / (fitted.pdf(points.x) + 1e-300))
        )
    knots = np.unique(np.concatenate([[0], _density_points(target).x, _density_points(fitted).x]))
    x = np.interp(np.arange(4 * len(knots) - 3) / 4, np.arange(len(knots)), knots)
    return _gap(target.cdf(x) - fitted.cdf(x), x, distance)


def _require_distance(distance: str) -> None:
    if distance not in DISTANCES:
        raise InvalidModelError(
            f"distance must be one of {', '.join(DISTANCES)}, not {distance!r}."
        )


def _gap(difference: Array, x: Array, distance: str) -> float:
    return float(
        np.trapezoid(difference**2, x) if distance == "cdf" else np.abs(np.diff(difference)).sum()
    )


def fit_ph(data: Any, order: int, *, distance: str = "entropy") -> PH:
    """Fit a hyper-Erlang distribution of at most `order` phases.

    Args:
        data: A sample, whose zeros become a mass at zero, or a distribution like those of
            `scipy.stats`.
        order: The most phases.
        distance: What is minimised; see `distribution_distance`. `"entropy"` is the likelihood,
            and keeps the mean. For a sample, `"pdf"` compares with a histogram.
    """
    order, zero = whole_number(order, "order", 1), 0.0
    _require_distance(distance)
    data = classic_law(data)
    if hasattr(data, "ppf"):
        coarse = fine = _density_points(data)
        grid = np.append(0, fine.x)
        levels = data.cdf(grid)
    else:
        sample = np.sort(real_array(data, "data", 1))
        require_non_negative(sample, "The sorted data")
        zero, sample = float(np.mean(sample == 0)), sample[sample > 0]
        if not len(sample):
            raise InvalidModelError("The sample has no positive value.")
        coarse, fine = _sample_points(sample, _BINS), _sample_points(sample, _POLISHED_POINTS)
        grid = np.append(
            0,
            coarse.x[
                :: 1 if distance == "cdf" else max(1, int(len(coarse.x) / len(sample) ** 0.4))
            ],
        )
        levels = np.searchsorted(sample, grid, side="right") / len(sample)
    unit = float(fine.weights @ fine.x)
    weights, means, orders = _likeliest(
        *(Points(p.weights, p.x / unit, p.logs - np.log(unit)) for p in (coarse, fine)),  # type: ignore[arg-type]
        order,
    )  # type: ignore[call-arg]
    if distance != "entropy":
        n = len(weights)

        def loss(x: Array) -> float:
            fitted = HyperErlang(softmax(x[:n]), np.exp(x[n:].clip(-50, 50)), orders)
            return float(
                np.log(_gap(levels - fitted.cdf(grid / unit), grid / unit, distance) + 1e-300)
            )

        x = minimize(
            loss, np.log(np.append(weights + 1e-14, means)), method="BFGS", options={"maxiter": 100}
        ).x
        weights, means = softmax(x[:n]), np.exp(x[n:].clip(-50, 50))
    if zero:
        return HyperErlang(
            np.append(weights * (1 - zero), zero),
            np.append(means * unit, 0),
            np.append(orders, np.inf),
        )
    return HyperErlang(weights, means * unit, orders)

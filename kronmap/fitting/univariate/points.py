"""A sample or a density as a few hundred weighted points, on which a fit is quick."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.scipy_laws import ClassicLaw


class Points(NamedTuple):
    """Weighted points that stand for a distribution; `logs` is each one's mean logarithm."""

    weights: Array
    x: Array
    logs: Array

    def in_units_of(self, unit: float) -> "Points":
        """Return the points divided by `unit`."""
        return Points(self.weights, self.x / unit, self.logs - np.log(unit))


def density_points(law: ClassicLaw) -> Points:
    """Use the trapezoid rule in the logit of the probability, which reaches far into both tails."""
    logits = np.linspace(-18, 28, 460)
    lower_half = law.ppf(expit(logits[logits < 0]))
    upper_half = law.isf(expit(-logits[logits >= 0]))
    x = np.append(lower_half, upper_half)
    if not (x.min() >= 0 and np.isfinite(x).all() and np.isfinite(law.mean())):
        raise InvalidModelError("The distribution must lie on the positive axis, and have a mean.")
    x = np.maximum(x, 1e-100 * x.max())
    weights = expit(logits) * expit(-logits)
    return Points(weights / weights.sum(), x, np.log(x))


def sample_points(ordered: Array, bins: int, weights: Array | float = 1.0) -> Points:
    """Bin a sorted sample, more finely toward both ends."""
    n = len(ordered)
    starts = np.arange(n)
    if n > bins:
        evenly = np.linspace(0, n - 1, bins // 2)
        from_an_end = np.geomspace(1, n / 2, bins // 4)
        cuts = np.concatenate([evenly, from_an_end, n - from_an_end])
        starts = np.unique(cuts.astype(np.int64))
    counts = np.add.reduceat(np.broadcast_to(weights, n), starts)
    means = np.add.reduceat(weights * ordered, starts) / counts
    mean_logs = np.add.reduceat(weights * np.log(ordered), starts) / counts
    return Points(counts / counts.sum(), means, mean_logs)

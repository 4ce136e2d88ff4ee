"""The likeliest PH of each structure, the choice among them, and intervals for its figures."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, KronmapError
from kronmap.fitting.univariate.lifetimes import Lifetimes
from kronmap.fitting.univariate.patterns import Climbed, Pattern, climbed
from kronmap.fitting.univariate.structures import Mixtures, partitions
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.phase_type import PH, HyperErlang
from kronmap.models.representations.similarity import canonical_form
from kronmap_kernels.threads import single_blas_thread

#: Each structure holds those before it. Its most phases when it is named, and when it is tried.
STRUCTURES = {"hyper-erlang": (100, 100), "coxian": (100, 15), "general": (30, 6)}
_ALL_PARTITIONS = 6
_COARSE_BINS = 250
_FINE_BINS = 4000
_TRIAL_STEPS = 30
_STEPS = 300
_FINE_STEPS = 15
_REFITS = 200
_REFIT_STEPS = 40


def _line(alpha: Array, rates: Array) -> Pattern:
    """Return phases in a row, which are entered anywhere. Any acyclic PH has this form."""
    return Pattern.of(alpha + 1e-4, np.eye(len(rates), len(rates) + 1, k=1) * rates[:, None])


def _branch_starts(guess: Mixtures, order: int) -> list[Pattern]:
    weights, means, orders = map(np.ravel, guess)
    starts = [Pattern.of_branches(weights, means, orders)]
    for parts in partitions(order, order) if order <= _ALL_PARTITIONS else ():
        spread = 3 ** (np.arange(len(parts)) - (len(parts) - 1) / 2)
        for own in spread, spread[::-1]:
            starts.append(Pattern.of_branches(np.ones(len(parts)), own, np.array(parts, float)))
    return starts


def _line_starts(branches: HyperErlang, order: int) -> list[Pattern]:
    starts = []
    for spread in 1.5, 30, 1000:
        for alpha in np.ones(order) / order, np.eye(order)[0] + 0.01:
            rates = np.geomspace(1, spread, order)
            starts.append(_line(alpha, rates * (np.cumsum(alpha) @ (1 / rates))))
    with suppress(KronmapError):
        form = canonical_form(branches)
        spare, rates = order - form.order, -form.A.diagonal()
        slower = rates[0] / np.arange(spare + 1, 1, -1)
        starts.append(_line(np.pad(form.alpha, (spare, 0)), np.append(slower, rates)))
    return starts


def _general_starts(line: Pattern) -> list[Pattern]:
    alpha, A, exits = line.parts()
    rng = np.random.default_rng(0)
    rates = -A.diagonal()[:, None]
    moves, others = np.column_stack([A.clip(min=0), exits]), 1 - np.eye(len(A), len(A) + 1)
    noises = (share * rng.random(moves.shape) * others / len(A) for share in (0.01, 0.2, 1))
    return [Pattern.of(alpha + 1e-3, moves + noise * rates) for noise in noises]


class PHFit:
    """How a phase-type distribution was fitted, and how sure its figures are.

    For an interval, the data are drawn again 200 times, and fitted with this structure.

    Attributes:
        structure: The one that was chosen.
        loglik: The log-likelihood.
    """

    def __init__(self, times: Lifetimes, unit: float, structure: str, found: Climbed) -> None:
        self._times = times
        self._unit = unit
        self._pattern = found.pattern
        self.structure = structure
        counts = np.array([times.weights.sum(), times.zeros])
        of_zeros = counts @ np.log(counts / counts.sum() + 1e-300)
        exact = times.weights @ (times.low == times.high)
        self.loglik = float(found.loglik + of_zeros - exact * np.log(unit))

    def _distribution(self, pattern: Pattern, times: Lifetimes) -> PH:
        positive = times.positive
        if self.structure == "hyper-erlang":
            return pattern.to_branches(self._unit, positive)
        found = pattern.to_ph(self._unit, positive)
        return found.reversed() if self.structure == "coxian" and positive == 1 else found

    @cached_property
    def distribution(self) -> PH:
        """The fitted distribution."""
        return self._distribution(self._pattern, self._times)

    @cached_property
    def _refitted(self) -> list[PH]:
        rng = np.random.default_rng(0)
        found: list[PH] = []
        with single_blas_thread():
            while len(found) < _REFITS:
                weights, zeros = rng.poisson(self._times.weights), rng.poisson(self._times.zeros)
                drawn = self._times._replace(weights=1.0 * weights, zeros=zeros)
                if weights @ (drawn.high < np.inf):
                    terms = drawn.terms().binned(_COARSE_BINS)
                    _, pattern = climbed([self._pattern], terms, _REFIT_STEPS)
                    found.append(self._distribution(pattern, drawn))
        return found

    def _interval(self, figure: Callable[[PH], ArrayLike], confidence: float) -> Array:
        if not 0 < confidence < 1 or self._times.weights.sum() < 2:
            raise InvalidModelError(
                "An interval needs a confidence between 0 and 1, and weights that count the times."
            )
        levels = (1 - confidence) / 2, (1 + confidence) / 2
        return np.asarray(np.quantile(np.array(list(map(figure, self._refitted))), levels, axis=0))

    def mean_interval(self, confidence: float = 0.95) -> Array:
        """Return the lower and the upper end of an interval for the mean."""
        return self._interval(lambda own: own.mean(), confidence)

    def quantile_interval(self, q: ArrayLike, confidence: float = 0.95) -> Array:
        """Return those for one quantile, or a row of each for several."""
        return self._interval(lambda own: own.ppf(q), confidence)


def likeliest_fit(
    times: Lifetimes, unit: float, guess: Mixtures, order: int, structure: str | None
) -> PHFit:
    """Fit a structure; by default the best by Akaike's criterion, which charges each parameter.

    `times` and the hyper-Erlang `guess` are in the `unit`.
    """
    coarse, fine = (times.terms().binned(bins) for bins in (_COARSE_BINS, _FINE_BINS))
    found: dict[str, Climbed] = {}
    starts = _branch_starts(guess, order)[: 1 if times.is_complete else None]
    with single_blas_thread():
        for name, (_, most) in STRUCTURES.items():
            if structure in found or (structure is None and order > most):
                break
            if name == "coxian":
                starts = _line_starts(found["hyper-erlang"].pattern.to_branches(1, 1), order)
            elif name == "general":
                starts = _general_starts(found["coxian"].pattern)
            trials = sorted((climbed([own], coarse, _TRIAL_STEPS) for own in starts), key=_worse)
            best = climbed([own.pattern for own in trials[:2]], coarse, _STEPS)
            found[name] = climbed([best.pattern], fine, _FINE_STEPS)
    structure = structure or min(
        found, key=lambda name: len(found[name].pattern.numbers) - found[name].loglik
    )
    return PHFit(times, unit, structure, found[structure])


def _worse(own: Climbed) -> float:
    return -own.loglik

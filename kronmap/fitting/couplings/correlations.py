"""Fitting an MDMAP with given marginals to targets.

The method is run on ever finer ports, until the targets are met or a step gains little.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, TooLargeError, warn
from kronmap.fitting.budget import Budget
from kronmap.fitting.comparison import Comparison, Pair, correlation_misses
from kronmap.fitting.couplings.expansions import (
    MOST_JOINT_PORTS,
    STEPS,
    finer_ports,
    fixed_ports,
    for_each,
    joint_size,
)
from kronmap.fitting.couplings.factored.alternation import Allowance
from kronmap.fitting.couplings.factored.search import FactorSearch
from kronmap.fitting.couplings.fitted import FittedCoupling
from kronmap.fitting.couplings.goals import CheckedTargets, Goals
from kronmap.fitting.couplings.joint_ports import fit_joint, fit_two_step
from kronmap.fitting.couplings.ports import Ports, as_given, checked_marginals, with_paths
from kronmap.fitting.couplings.regimes.search import RegimeSearch
from kronmap.fitting.couplings.targets import CorrelationTargets, Target, matrices_by_lag
from kronmap.fitting.result import Fit, Progress
from kronmap.linalg.arrays import Array, Seed, dense, positive_number, whole_number
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.mdmap.model import MDMAP, correlations_at
from kronmap.models.processes.process import MAP
from kronmap.traces.trace import check_names, default_names
from kronmap_kernels.threads import single_blas_thread

METHODS = ("joint", "two-step", "als", "tt", "regimes")
EXPANSIONS = ("auto", "paths", "none")
TOLERANCES = {"joint": 1e-3, "two-step": 1e-3, "regimes": 2e-3, "als": 0.01, "tt": 0.01}
_MANY_COLUMNS = 100
_LISTED_LAGS = 3
_JOINT_COLUMNS = 3  # Beyond this the joint ports leave too few for each column.


@dataclass
class _Job:
    """The arguments of one coupling fit. `maps` are the columns' own MAPs, if those are kept."""

    wanted: CheckedTargets
    maps: list[MAP] | None
    names: tuple[str, ...]
    method: str
    rank: int | None
    penalty: float
    sweeps: int
    rng: np.random.Generator
    budget: Budget
    enough: float

    def attempt(self, ports: Sequence[Ports]) -> "_Attempt":
        """Run the method on one set of ports, and measure the model that it gives."""
        fitted = self._solve(ports, self.wanted.goals(ports))
        model = MDMAP([own.column for own in ports], fitted.coupling, names=self.names)
        errors = self.wanted.errors(model)
        weights = self.wanted.plain.weights
        return _Attempt(model, fitted, errors, float(np.dot(weights, errors**2)))

    def _solve(self, ports: Sequence[Ports], goals: Goals) -> FittedCoupling:
        if self.method == "joint":
            return fit_joint(ports, goals, self.penalty)
        if self.method == "two-step":
            return fit_two_step(ports, goals, self.penalty)
        if self.method == "regimes":
            return RegimeSearch(ports, goals, self.rank, self.enough, self.budget, self.rng).fit()

        kept = list(map(_own_flows, self.maps, ports)) if self.maps else None
        allowance = Allowance(self.sweeps, self.enough, self.budget)
        is_train = self.method == "tt"
        return FactorSearch(
            ports, goals, is_train, self.rank, allowance, self.rng, self.penalty, kept
        ).fit()


class _Attempt(NamedTuple):
    """The model on one set of ports, each target's error, and their weighted sum of squares."""

    model: MDMAP
    fitted: FittedCoupling
    errors: Array
    squared_error: float


def _own_flows(process: MAP, ports: Ports) -> Array:
    """Return a MAP's flows from its exits to its ports, with no entry quite zero."""
    between_phases = process.time_stationary[:, None] * dense(process.D1) / process.rate()
    flows = between_phases[ports.column.exits] @ ports.mixes.T
    independent = np.outer(flows.sum(axis=1), flows.sum(axis=0))
    return np.asarray((1 - 1e-12) * flows + 1e-12 * independent)


def _kept_maps(marginals: Sequence[Any], method: str | None) -> list[MAP] | None:
    maps = [given for given in marginals if isinstance(given, MAP)]
    if maps and (len(maps) < len(marginals) or method not in (None, "als", "tt")):
        raise InvalidModelError(
            "To keep each column's MAP, give a MAP for every column, and method 'als' or 'tt'."
        )
    return maps or None


def _best_attempt(job: _Job, expansions: Iterable[list[Ports]], enough: float) -> _Attempt:
    attempts: list[_Attempt] = []
    for ports in expansions:
        job.budget.report(len(attempts) / len(STEPS), "fitting the coupling")
        try:
            attempt = job.attempt(ports)
        except TooLargeError:
            if not attempts:
                raise
            break
        before = min((earlier.squared_error for earlier in attempts), default=np.inf)
        attempts.append(attempt)
        is_near = np.abs(attempt.errors).max(initial=0) < enough
        if is_near or attempt.squared_error > 0.8 * before or not job.budget.left(0.5):
            break
    return min(attempts, key=lambda attempt: attempt.squared_error)


def fit_targets(
    marginals: Sequence[Any],
    targets: Sequence[Target],
    *,
    method: str | None = None,
    expand: str = "auto",
    rank: int | None = None,
    names: Sequence[str] | None = None,
    penalty: float = 0.0,
    sweeps: int = 800,
    tol: float | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
    time_limit: float | None = None,
) -> Fit:
    """Fit a coupling of the marginals, which stay exact, to weighted targets by least squares.

    Targets that are out of reach give the nearest model, and a `KronmapWarning` that names them.

    Args:
        marginals: PH distributions. With `"als"` or `"tt"`, MAPs may be given instead: each
            column then keeps its whole MAP.
        targets: A list of `Target`. Without any at a later lag, rows are independent.
        method: `"joint"`, `"two-step"`, `"als"`, `"tt"` or `"regimes"`; by default by the
            size. The first two take lags 0 and 1 only.
        expand: `"auto"` adds phases until the targets are in reach, up to 800 a column.
            `"paths"` only separates the given paths, and `"none"` takes the phases as given.
        rank: The terms of `"als"` and `"tt"`, which by default grow until the targets are met; or
            the regimes of `"regimes"`.
        names: The columns' names.
        penalty: For `"als"` and `"tt"`, the weight of the factors' squared two-norm. For
            `"joint"` and `"two-step"`, that of the flows' entropy. Both spread the coupling out.
        sweeps: The most sweeps of `"als"` and `"tt"`.
        tol: The error up to which a target counts as met: by default 0.001, 0.002 for
            `"regimes"`, and 0.01 for `"als"` and `"tt"`.
        rng: Seeds the start. Without it the fit is repeatable.
        progress: Called with the share done and a few words.
        time_limit: Seconds after which the search wraps up with the best model so far.

    Returns:
        The model, and the targets that it misses.

    Raises:
        InvalidModelError: A marginal is no PH, or a target or an option is not valid.
        TooLargeError: The chosen method cannot hold so many phases.

    Examples:
        >>> both_short = km.Target(0, 1, 0.5, at=(1, 1))
        >>> fit = km.fit_targets([km.PH.exponential(1)] * 2, [both_short])
        >>> round(fit.model.joint_cdf(0, 1, 1, 1), 3)
        0.5
    """
    if method not in (None, *METHODS) or expand not in EXPANSIONS or not penalty >= 0:
        raise InvalidModelError(
            f"method must be one of {', '.join(METHODS)}; expand one of {', '.join(EXPANSIONS)};"
            " and penalty at least 0."
        )
    distributions = checked_marginals(marginals)
    K = len(distributions)
    names = check_names(default_names(K) if names is None else names, K, InvalidModelError)
    maps = _kept_maps(marginals, method)
    wanted = CheckedTargets(targets, names, distributions)
    if maps:
        expand = "none"
        method = method or "als"
    method = method or _default_method(distributions, wanted, expand)
    if tol is None:
        tolerance = TOLERANCES[method]
    else:
        tolerance = positive_number(tol, "tol")
    job = _Job(
        wanted,
        maps,
        names,
        method,
        rank=None if rank is None else whole_number(rank, "rank", 1),
        penalty=penalty,
        sweeps=whole_number(sweeps, "sweeps", 1),
        rng=np.random.default_rng(0 if rng is None else rng),
        budget=Budget(time_limit, progress),
        enough=_aim(method, tolerance, K),
    )

    if method == "joint":
        enough = min(tolerance, 5e-6)
    else:
        enough = tolerance / 2
    with single_blas_thread():
        if expand == "auto":
            best = _best_attempt(job, finer_ports(distributions, wanted, method), enough)
        else:
            best = _best_attempt(job, [fixed_ports(distributions, expand, method)], enough)
    comparison = _comparison(best.model, wanted, best.errors, tolerance)
    fit = Fit(
        best.model, bool(best.fitted.converged), comparison, method, tuple(best.fitted.history)
    )
    if job.budget.cut_short:
        comparison.cautions.append("The time limit cut the search short.")
    job.budget.report(1.0, "done")
    if not fit.targets_met:
        warn("Targets out of reach: " + " ".join(fit.warnings))
    return fit


def _aim(method: str, tolerance: float, K: int) -> float:
    """Return the largest error at which a search stops. Few columns can afford a smaller one."""
    if method != "regimes":
        return tolerance / 12
    return tolerance / (100 if K < _MANY_COLUMNS else 2.5)


def _default_method(marginals: Sequence[Distribution], wanted: CheckedTargets, expand: str) -> str:
    plain = wanted.plain.is_correlation.all()
    if wanted.plain.lag.max(initial=0) > 1:
        small = False
    elif expand == "auto":
        small = len(marginals) <= _JOINT_COLUMNS + (not plain)
    else:
        make = as_given if expand == "none" else with_paths
        small = len(marginals) < 12 and joint_size(for_each(make, marginals)) <= MOST_JOINT_PORTS
    if small:
        return "joint"
    if plain:
        return "regimes"
    return "als"


def _comparison(
    model: MDMAP, wanted: CheckedTargets, errors: Array, tolerance: float
) -> Comparison:
    goals = wanted.plain
    misses = [
        f"{wanted.targets[t]} is {wanted.targets[t].measure(model):.6g}."
        for t in np.flatnonzero(~goals.is_correlation & (np.abs(errors) > tolerance)).tolist()
    ]
    own = goals.chosen(goals.is_correlation)
    lags, places = np.unique(np.append(0, own.lag), return_inverse=True)
    found = correlations_at(model, lags.tolist())
    given = np.full_like(found, np.nan)
    given[places[1:], own.k, own.l] = own.values
    given[0] = np.where(np.isnan(given[0]), given[0].T, given[0])
    np.fill_diagonal(given[0], 1)
    no_error = np.full_like(found[0], np.nan)
    statistics = {f"R{lag}": Pair(given[j], found[j], no_error) for j, lag in enumerate(lags)}

    worst = np.nan_to_num(np.abs(given - found)).max(axis=(1, 2))
    missed = [f"R{lags[j]}" for j in np.argsort(-worst) if worst[j] > tolerance]
    for name in missed[:_LISTED_LAGS]:
        misses += correlation_misses(name, statistics[name], model.names, tolerance)
    if len(missed) > _LISTED_LAGS:
        misses.append(f"{len(missed) - _LISTED_LAGS} more lags are off, by less.")
    return Comparison(model.names, statistics, misses, [], "target")


def fit_correlations(
    marginals: Sequence[Any],
    R0: ArrayLike,
    R1: ArrayLike | None = None,
    method: str | None = None,
    expand: str = "auto",
    *,
    lags: Mapping[int, ArrayLike] | None = None,
    **options: Any,
) -> Fit:
    """Fit a coupling of the marginals to correlation matrices; the short form of `fit_targets`.

    Args:
        marginals: One PH for each column.
        R0: The correlations within a row. NaN leaves an entry free.
        R1: Entry (k, l) pairs column k with column l of the next row. Without it, rows are
            independent.
        method: As in `fit_targets`.
        expand: As in `fit_targets`.
        lags: Such matrices for further lags, as `{2: R2, 10: R10}`. Lags that are not given follow
            a smooth decay.
        **options: Further options of `fit_targets`.

    Returns:
        The model, with its correlations beside the wanted ones.

    Raises:
        InvalidModelError: `R0` is no correlation matrix, or a matrix has the wrong size.

    Examples:
        >>> fit = km.fit_correlations([km.PH.exponential(1)] * 2, [[1, 0.5], [0.5, 1]])
        >>> fit.model.correlation(0).round(3)
        array([[1. , 0.5],
               [0.5, 1. ]])
    """
    K = len(checked_marginals(marginals))
    targets = CorrelationTargets(matrices_by_lag(R0, R1, lags or {}, K))
    return fit_targets(marginals, targets, method=method, expand=expand, **options)

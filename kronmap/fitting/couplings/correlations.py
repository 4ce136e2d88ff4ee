"""Fitting an MDMAP with given marginals to targets: the choice of method and of expansion."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, KronmapWarning, TooLargeError
from kronmap.fitting.budget import Budget
from kronmap.fitting.comparison import Comparison, Pair, correlation_misses
from kronmap.fitting.couplings import ports as marginal_ports
from kronmap.fitting.couplings.cycles import fit_cycles
from kronmap.fitting.couplings.factored.factor_starts import FEW_COLUMNS, product_start, train_start
from kronmap.fitting.couplings.factored.factors import Factors, descend
from kronmap.fitting.couplings.factored.term_laws import product_law, train_law
from kronmap.fitting.couplings.goals import (
    Goals,
    Target,
    Wanted,
    correlation_matrix,
    correlation_targets,
)
from kronmap.fitting.couplings.joint_ports import MOST_PORTS, fit_joint, fit_two_step, linear_range
from kronmap.fitting.couplings.ports import Ports
from kronmap.fitting.result import Fit, Progress
from kronmap.linalg.arrays import Array, Seed, dense, positive_number, whole_number
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.processes.process import MAP
from kronmap.traces.trace import check_names, column_index, default_names
from kronmap_kernels.threads import single_blas_thread

METHODS = ("joint", "two-step", "als", "tt", "regimes")
EXPANSIONS = ("auto", "paths", "none")
TOLERANCES = {"joint": 1e-3, "two-step": 1e-3, "regimes": 2e-3, "als": 0.01, "tt": 0.01}
_HIDDEN = (0.3, 0.15, 0.07, 0.03, 0.012)  # The variance left within the ports, at each expansion.
_JOINT_PORTS = (130, 220, 350, 520, 740)
_LINES = (4, 6, 8, 12, 18)
_JOINT_COLUMNS = 3  # Beyond this the joint ports leave too few for each column.


@dataclass
class _Job:
    """One request. `maps` are the columns' own MAPs, where those are kept."""

    marginals: list[Any]
    maps: list[MAP] | None
    wanted: Wanted
    method: str
    rank: int | None
    penalty: float
    sweeps: int
    rng: np.random.Generator
    budget: Budget

    def expansions(self, expand: str) -> Iterator[list[Ports]]:
        """Yield ever finer ports, starting with the coarsest that could do."""
        distinct = {id(marginal): marginal for marginal in self.marginals}

        def each(make: Any) -> list[Ports]:
            made = {key: make(marginal) for key, marginal in distinct.items()}
            return [made[id(marginal)] for marginal in self.marginals]

        given = each(marginal_ports.as_given)
        goals, K = self.wanted.goals(given), len(given)
        if expand != "auto" or self.maps:
            ports = given if expand == "none" or self.maps else each(marginal_ports.with_paths)
            crowded = (
                self.method in ("joint", "two-step")
                and math.prod(len(p.weights) for p in ports) > MOST_PORTS
            )
            count = int(
                _JOINT_PORTS[-2] ** (1 / K)
            )  # Too many ports are merged, which keeps the phases.
            yield [p.grouped(count) for p in ports] if crowded and count > 1 else ports
            return
        (R0, R1), _ = goals.matrices()
        room = np.linalg.eigvalsh(np.block([[R0 + np.eye(K), R1], [R1.T, R0 + np.eye(K)]]))[0]
        negative = bool(min(R0.min(), R1.min()) < -0.3)
        by_exits = self.method == "two-step" or (
            self.method in ("als", "tt") and bool(goals.lag.any())
        )
        costly = by_exits and K > FEW_COLUMNS  # Finer exits may then be refused.
        if (costly or all(1 - p.weights @ p.scores**2 < room for p in given)) and not (
            self.method == "joint" and math.prod(len(p.weights) for p in given) > _JOINT_PORTS[-1]
        ):
            yield each(marginal_ports.with_paths) if by_exits else given
        first = next(
            (i for i, hidden in enumerate(_HIDDEN) if hidden < 0.5 * room), len(_HIDDEN) - 2
        )
        for level in range(min(first, len(_HIDDEN) - 2), len(_HIDDEN)):
            count = (
                int(_JOINT_PORTS[level] ** (1 / K))
                if self.method == "joint"
                else 8 + 4 * level
                if self.method != "regimes"
                else 32
            )
            if by_exits:
                line = (
                    min(_LINES[level], int((MOST_PORTS / 2) ** (1 / K)))
                    if self.method == "two-step"
                    else _LINES[min(level, 2)]
                )
                yield each(lambda m, line=line: marginal_ports.with_paths(m, line, negative))
            else:
                yield each(
                    lambda m, level=level, count=count: marginal_ports.refined(
                        m, _HIDDEN[level]
                    ).grouped(min(max(count, 2), 40), 0.6 if negative else 1)
                )

    def solve(self, ports: Sequence[Ports]) -> tuple[Coupling, bool, list[float]]:
        """Run the method on one set of ports."""
        goals = self.wanted.goals(ports)
        if self.method in ("joint", "two-step"):
            coupling, found = (fit_joint if self.method == "joint" else fit_two_step)(
                ports, goals, self.penalty
            )
            return coupling, found.converged, found.history
        if self.method == "regimes":
            if (goals.f + goals.g).any():
                raise InvalidModelError(
                    "method='regimes' fits correlations only. Use 'joint', 'als' or 'tt'."
                )
            return fit_cycles(ports, goals, self.rng, self.rank)
        return self._factors(ports, goals)

    def _factors(self, ports: Sequence[Ports], goals: Goals) -> tuple[Coupling, bool, list[float]]:
        kept = None
        if self.maps:
            flows = [
                (process.time_stationary[:, None] * dense(process.D1) / process.rate())[
                    p.column.exits
                ]
                @ p.mixes.T
                for process, p in zip(self.maps, ports, strict=True)
            ]
            kept = [(1 - 1e-12) * F + 1e-12 * np.outer(F.sum(axis=1), F.sum(axis=0)) for F in flows]
            goals = goals if goals.lag.any() else _with_memory(goals)
        objective = Factors(
            ports, goals, product_law if self.method == "als" else train_law, self.penalty, kept
        )
        few = len(ports) <= FEW_COLUMNS  # With one start only, spare terms avoid local minima.
        rank, tries = self.rank or (8 if few or self.method == "tt" else 16), []
        for attempt in range(3 if few else 1):
            start = (
                product_start(objective, rank, self.rng, attempt == 0)
                if self.method == "als"
                else train_start(objective, rank, self.rng)
            )
            tries.append(
                descend(
                    objective,
                    *start,
                    self.sweeps,
                    lambda share: self.budget.report(share, "fitting the factors"),
                )
            )
            if objective.largest_error < 1e-3:
                break
        return min(tries, key=lambda found: found[2][-1])


def _with_memory(goals: Goals) -> Goals:
    """Add a weightless target at lag 1, so that exits are told apart."""
    return Goals.of(np.column_stack([goals[:-1], (0, 0, 1, 0, 0, 0, 0)]), goals.functions)


def _checked(
    marginals: Sequence[Any], names: Sequence[str] | None
) -> tuple[list[Any], tuple[str, ...]]:
    if not isinstance(marginals, Sequence) or not marginals:
        raise InvalidModelError("marginals must be a list of one or more PH distributions.")
    distributions = [m.marginal() if isinstance(m, MAP) else m for m in marginals]
    for k, marginal in enumerate(distributions):
        marginal_ports.check_marginal(marginal, k)
    return distributions, check_names(
        default_names(len(marginals)) if names is None else names, len(marginals), InvalidModelError
    )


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
) -> Fit:
    """Fit a coupling of the marginals, which stay exact, to weighted targets by least squares.

    Targets that are out of reach give the nearest model, and a `KronmapWarning` that names them.

    Args:
        marginals: PH distributions. With `"als"` or `"tt"`, MAPs may be given instead: each
            column then keeps its whole MAP.
        targets: A list of `Target`. Without any at lag 1, rows are independent.
        method: `"joint"`, `"two-step"`, `"als"`, `"tt"` or `"regimes"`; by default by size.
        expand: `"auto"` adds phases until the targets are in reach, up to 800 a column.
            `"paths"` only separates the given paths, and `"none"` takes the phases as given.
        rank: The terms of `"als"` and `"tt"`, 8 by default (`"als"` takes 16 beyond six
            columns); or the regimes of `"regimes"`.
        names: The columns' names.
        penalty: For `"als"` and `"tt"`, the weight of the factors' squared two-norm. For
            `"joint"` and `"two-step"`, that of the flows' entropy. Both spread the coupling out.
        sweeps: The most sweeps of `"als"` and `"tt"`.
        tol: The error up to which a target counts as met: by default 0.001, 0.002 for
            `"regimes"`, and 0.01 for `"als"` and `"tt"`.
        rng: Seeds the start. Without it the fit is repeatable.
        progress: Called with the share done and a few words.
    """
    if method not in (None, *METHODS) or expand not in EXPANSIONS or not penalty >= 0:
        raise InvalidModelError(
            f"method must be one of {', '.join(METHODS)}; expand one of {', '.join(EXPANSIONS)};"
            " and penalty at least 0."
        )
    distributions, labels = _checked(marginals, names)
    maps = list(marginals) if all(isinstance(m, MAP) for m in marginals) else None
    if any(isinstance(m, MAP) for m in marginals) and (
        maps is None or method not in (None, "als", "tt")
    ):
        raise InvalidModelError(
            "To keep each column's MAP, give a MAP for every column, and method 'als' or 'tt'."
        )
    wanted = Wanted(targets, labels, distributions)
    method = method or ("als" if maps else _default_method(distributions, wanted, expand))
    tolerance = TOLERANCES[method] if tol is None else positive_number(tol, "tol")
    rank = None if rank is None else whole_number(rank, "rank", 1)
    generator, budget = np.random.default_rng(0 if rng is None else rng), Budget(None, progress)
    job = _Job(
        distributions,
        maps,
        wanted,
        method,
        rank,
        penalty,
        whole_number(sweeps, "sweeps", 1),
        generator,
        budget,
    )
    found: list[tuple[float, Fit, Array]] = []
    with single_blas_thread():
        for ports in job.expansions(expand):
            budget.report(len(found) / len(_HIDDEN), "fitting the coupling")
            try:
                coupling, converged, history = job.solve(ports)
            except TooLargeError:
                if not found:
                    raise
                break
            model = MDMAP([p.column for p in ports], coupling, names=labels)
            errors = wanted.errors(model)
            error = float(np.dot([t.weight for t in wanted.targets], errors**2))
            stalled = bool(found) and error > 0.8 * min(e for e, _, _ in found)
            found.append(
                (
                    error,
                    Fit(
                        model,
                        bool(converged),
                        Comparison(labels, {}, [], []),
                        method,
                        tuple(history),
                    ),
                    errors,
                )
            )
            if (
                np.abs(errors).max(initial=0)
                < (tolerance / 2 if method != "joint" else min(tolerance, 5e-6))
                or stalled
            ):
                break
    _, fit, errors = min(found, key=lambda entry: entry[0])
    fit = replace(fit, comparison=_comparison(fit.model, wanted, errors, tolerance))
    budget.report(1.0, "done")
    if not fit.targets_met:
        warnings.warn(
            "Targets out of reach: " + " ".join(fit.warnings), KronmapWarning, stacklevel=2
        )
    return fit


def _default_method(marginals: Sequence[Any], wanted: Wanted, expand: str) -> str:
    plain = not any(t.at or t.orders not in (None, (1, 1)) for t in wanted.targets)
    if expand == "auto":
        small = len(marginals) <= _JOINT_COLUMNS + (not plain)
    else:
        make = marginal_ports.as_given if expand == "none" else marginal_ports.with_paths
        small = (
            len(marginals) < 12
            and math.prod(len(make(m).weights) for m in marginals) <= _JOINT_PORTS[-1]
        )
    return "joint" if small else "regimes" if plain else "als"


def _comparison(model: MDMAP, wanted: Wanted, errors: Array, tolerance: float) -> Comparison:
    K, misses, statistics = len(model.names), [], {}
    matrices = np.full((2, K, K), np.nan)
    np.fill_diagonal(matrices[0], 1)
    for target, error in zip(wanted.targets, errors, strict=True):
        k, l = (
            column_index(model.names, target.k, InvalidModelError),
            column_index(model.names, target.l, InvalidModelError),
        )
        if not (target.at or target.orders):
            matrices[target.lag, k, l] = target.value
            matrices[0, l, k] = matrices[0, k, l] if target.lag == 0 else matrices[0, l, k]
        elif abs(error) > tolerance:
            misses.append(f"{target} is {target.measure(model):.6g}.")
    for lag, name in enumerate(("R0", "R1")):
        if lag == 0 or not np.isnan(matrices[1]).all():
            statistics[name] = Pair(matrices[lag], model.correlation(lag), np.full((K, K), np.nan))
            misses += correlation_misses(name, statistics[name], model.names, tolerance)
    return Comparison(model.names, statistics, misses, [], "target")


def fit_correlations(
    marginals: Sequence[Any],
    R0: ArrayLike,
    R1: ArrayLike | None = None,
    method: str | None = None,
    expand: str = "auto",
    **options: Any,
) -> Fit:
    """Fit a coupling of the marginals to correlation matrices; the short form of `fit_targets`.

    Entry (k, l) of `R1` pairs column k with column l of the next row. Without `R1`, rows are
    independent. NaN leaves an entry free.
    """
    K = len(_checked(marginals, None)[0])
    matrices = [
        correlation_matrix(R0, "R0", K),
        *([] if R1 is None else [correlation_matrix(R1, "R1", K)]),
    ]
    return fit_targets(
        marginals, correlation_targets(matrices), method=method, expand=expand, **options
    )


def correlation_range(
    marginals: Sequence[Any],
    objective: Mapping[tuple[int, int, int], float] | None = None,
    fixed: Mapping[tuple[int, int, int], float] | None = None,
    *,
    expand: str = "paths",
) -> tuple[float, float]:
    """Return the least and the greatest weighted sum of correlations that these phases allow.

    Keys are (k, l, lag). `objective` holds weights, by default 1 for (0, 1, 0), and `fixed` the
    values that other entries must have. `expand` is `"paths"` or `"none"`.
    """
    distributions, names = _checked(marginals, None)
    if expand not in EXPANSIONS[1:]:
        raise InvalidModelError(f"expand must be 'paths' or 'none', not {expand!r}.")
    objective = objective or {(0, 1, 0) if len(names) > 1 else (0, 0, 1): 1.0}
    entries = [*objective.items(), *(fixed or {}).items()]
    used = sorted({k for (first, second, _), _ in entries for k in (first, second)})
    Wanted([Target(k, l, value, lag) for (k, l, lag), value in entries], names, distributions)
    ports = [
        (marginal_ports.as_given if expand == "none" else marginal_ports.with_paths)(
            distributions[k]
        )
        for k in used
    ]
    targets = [Target(used.index(k), used.index(l), value, lag) for (k, l, lag), value in entries]
    return linear_range(
        ports,
        Wanted(targets, names[: len(used)], [distributions[k] for k in used]).goals(ports),
        len(objective),
    )

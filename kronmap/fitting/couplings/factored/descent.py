"""The search for factors: L-BFGS on the `Factors` objective, from one or a few starts."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from kronmap.fitting.couplings.factored.factor_starts import (
    FEW_COLUMNS,
    Start,
    product_start,
    train_start,
)
from kronmap.fitting.couplings.factored.factors import Factors
from kronmap.fitting.couplings.factored.term_laws import train_law
from kronmap.fitting.couplings.fitted import FittedCoupling
from kronmap.linalg.arrays import Array

_ENOUGH = 2e-4  # The largest error at which a descent stops.
_NO_RESTART = 1e-3  # The largest error below which no other start is tried.


def fit_factors(
    objective: Factors,
    rank: int | None,
    sweeps: int,
    rng: np.random.Generator,
    report: Callable[[float], object],
) -> FittedCoupling:
    """Fit from up to three starts; with many columns from one, with spare terms."""
    few = len(objective.ports) <= FEW_COLUMNS
    is_train = objective.law is train_law
    rank = rank or (8 if few or is_train else 16)
    tries = []
    for attempt in range(3 if few else 1):
        if is_train:
            start = train_start(objective, rank, rng)
        else:
            start = product_start(objective, rank, rng, decompose=attempt == 0)
        tries.append(descend(objective, start, sweeps, report))
        if objective.largest_error < _NO_RESTART:
            break
    return min(tries, key=lambda found: found.error)


def descend(
    objective: Factors, start: Start, sweeps: int, report: Callable[[float], object]
) -> FittedCoupling:
    """Descend from one start, and report the share of the sweeps that is done."""
    logs, logits = start
    # Rare flows have small slopes; these units even that out, and slow the law, which all share.
    flows = objective.leaving[:, None, :, None] * objective.weights[:, None, None]
    units = 1 / np.sqrt(flows * np.prod(logs.shape[2:])).clip(0.2)
    pace = 0.3 / np.sqrt(logs.size / logits.size)
    best = np.append(logs / units, logits / pace)
    history: list[float] = []

    def unpack(x: Array) -> Start:
        for_logs, for_logits = np.split(x, [logs.size])
        return Start(for_logs.reshape(logs.shape) * units, for_logits.reshape(logits.shape) * pace)

    def loss(x: Array) -> tuple[float, Array]:
        value, by_logs, by_logits = objective(*unpack(x))
        return value, np.append(by_logs * units, by_logits * pace)

    def settled() -> bool:
        stalled = len(history) > 60 and history[-1] > 0.99 * history[-50]
        return objective.largest_error < _ENOUGH or stalled

    def after_sweep(intermediate_result: OptimizeResult) -> None:
        error = float(intermediate_result.fun)
        if history and error > history[-1]:  # Only rounding is left; the sweep is not kept.
            raise StopIteration
        best[:] = intermediate_result.x
        history.append(error)
        report(len(history) / sweeps)
        if settled():
            raise StopIteration

    limits = {"maxiter": sweeps, "maxfun": 2 * sweeps + 20}
    options = limits | {"ftol": 0.0, "gtol": 1e-14, "maxcor": 20}
    found = minimize(  # type: ignore[call-overload]
        loss, best.copy(), jac=True, method="L-BFGS-B", callback=after_sweep, options=options
    )
    converged = settled() or len(history) < sweeps
    return FittedCoupling(
        objective.coupling(*unpack(best)), converged, history or [float(found.fun)]
    )

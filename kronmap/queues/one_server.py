"""Solving a model's single-server queue to a tolerance: as a fluid, or else on a lattice."""

import warnings
from contextlib import suppress
from functools import cache

import numpy as np

from kronmap.errors import ConvergenceError, KronmapWarning, TooLargeError
from kronmap.queues.fluid_queue import fluid_result
from kronmap.queues.result import QueueResult, settling_error
from kronmap.queues.theory.fluid import Fluid
from kronmap.queues.theory.lindley import lattice_result, solve_on_lattice
from kronmap.queues.theory.workload_stages import Staged, WorkloadStages

_ORDERS = (4, 6, 9, 12, 16, 21, 28, 38, 52, 72, 100)
_CHEAP_PHASES, _CHEAP_ORDER = 120, 28  # Up to both, the order rises whatever the tolerance.
_COSTLY_PHASES = 600  # Beyond this a fluid takes seconds, so the lattice is tried first.
_NO_WAIT = 1e-7  # Of the mean work: a wait below this needs no relative accuracy.


def solve(
    stages: WorkloadStages,
    gap_factor: float,
    work_factor: float,
    rate: float,
    load: float,
    tol: float,
) -> QueueResult:
    """Raise the order of the fluid until it settles. `rate` and `load` are after scaling."""
    mean_work = load / rate

    @cache
    def on_lattice() -> QueueResult | None:
        with suppress(ConvergenceError):
            if walk := stages.walk(gap_factor / mean_work, work_factor / mean_work):
                return lattice_result(*solve_on_lattice(walk, tol), rate, load)
        return None

    best: tuple[Fluid, Staged] | None = None
    waits, error, exact = list[float](), np.inf, False
    for order in _ORDERS:
        try:
            staged = stages.at(order, gap_factor, work_factor, mean_work)
        except TooLargeError:
            if len(waits) < 2 and not on_lattice():
                raise
            break
        sizes = len(staged.gap.A), len(staged.work.A)
        if best and sizes == (len(best[1].gap.A), len(best[1].work.A)) and stages.exact_at(order):
            error, exact = max(best[0].residual, 1e-15) * 10 / (1 - load), True
            break
        if error < tol and (max(sizes) > _CHEAP_PHASES or order > _CHEAP_ORDER or error < 1e-10):
            break
        if max(sizes) > _COSTLY_PHASES and on_lattice():
            break
        try:
            best = Fluid(*staged[:4]), staged
        except (ConvergenceError, np.linalg.LinAlgError):
            continue  # A low order can be too coarse to give a queue at all.
        waits.append(best[0].mean_wait())
        error = settling_error(waits) + 1e-13 / (1 - load)
        if len(waits) > 2 and np.abs(waits[-3:]).max() < _NO_WAIT * mean_work:
            tol = np.inf
    if not (exact or error <= tol) and (found := on_lattice()):
        return found
    if best is None:
        raise ConvergenceError(
            "No order of approximation gave a solvable queue. Use method='simulated'."
        )
    if not error <= tol:
        warnings.warn(
            f"The solver stalled at an estimated error of {error:.1e}, not {tol:.0e}.",
            KronmapWarning,
            stacklevel=4,
        )
    error = error if waits[-1] > 0 else max(error, 1.0)
    return fluid_result(
        best[0], rate, load, "exact" if exact else "projected", error, best[1].classes
    )

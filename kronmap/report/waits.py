"""The mean wait against the utilization: of the trace, of the model, and of independent draws."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP, matching_columns
from kronmap.queues.choice import best_answer
from kronmap.queues.problem import MANY_REGIMES, workload_problem
from kronmap.queues.result import QueueResult
from kronmap.queues.sources.workload import Workload, make_workload
from kronmap.report.canvas import INDEPENDENT, MODEL, TRACE, Axes, draw_band, labelled, with_legend

UTILIZATIONS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)


class WaitCurves(NamedTuple):
    """The mean waits of one server. `error` is half the 95 % interval of the trace's."""

    utilizations: Array
    trace: Array
    error: Array
    model: Array
    independent: Array

    def draw(self, ax: Any) -> Axes:
        """Draw the three curves."""
        axes = labelled(ax, "Mean wait of one server", "utilization", "in the unit of the gaps")
        low = np.maximum(self.trace - self.error, self.trace / 4)
        draw_band(axes, self.utilizations, low, self.trace + self.error)
        floor = 1e-6 * self.trace.max() + 1e-300
        for waits, label, color in (
            (self.trace, "trace, replayed", TRACE),
            (self.model, "model", MODEL),
            (self.independent, "independent draws", INDEPENDENT),
        ):
            shown = np.maximum(waits, floor)
            axes.semilogy(self.utilizations, shown, "o-", color=color, markersize=4, label=label)
        return with_legend(axes)


def wait_curves(
    model: MDMAP, trace: Any, work: Any, gap: int | str | None, utilizations: Sequence[float]
) -> WaitCurves:
    """Replay the trace, and solve the model, at each utilization."""

    def results(workload: Workload) -> list[QueueResult]:
        method = "simulated" if workload.regimes > MANY_REGIMES else None  # That is far quicker.
        problems = [
            workload_problem(workload, utilization=u, tol=0.02, method=method) for u in utilizations
        ]
        return [best_answer(problem).result for problem in problems]

    def means(found: list[QueueResult]) -> Array:
        return np.array([result.wait.mean() for result in found])

    replayed = results(make_workload(matching_columns(model, trace), work, gap, rng=0))
    modelled = make_workload(model, work, gap, rng=0)
    return WaitCurves(
        np.array(utilizations),
        trace=means(replayed),
        error=means(replayed) * [result.error for result in replayed],
        model=means(results(modelled)),
        independent=means(results(modelled.independent())),
    )


def plot_waits(
    model: MDMAP,
    trace: Any,
    work: Any,
    *,
    gap: int | str | None = None,
    utilizations: Sequence[float] = UTILIZATIONS,
    ax: Any = None,
) -> Axes:
    """Plot the mean wait against the utilization for the trace, the model and independent draws.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        work: What a customer brings, as in `workload_queue`.
        gap: The column of gaps, if it is not named `gap`.
        utilizations: The loads of the one server.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_waits(model, model.generate(500, rng=1), km.PH.exponential(1)).get_xlabel()
        'utilization'
    """
    return wait_curves(model, trace, work, gap, utilizations).draw(ax)

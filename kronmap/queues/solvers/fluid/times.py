"""The distributions of a single-server queue, read off its fluid.

The wait and the sojourn are matrix-exponential, with the fluid's matrix K. The population follows
from the sojourn: a customer's successors that arrive during it are those it leaves behind.
"""

from collections.abc import Iterator, Mapping
from functools import partial

from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.sylvester import Schur, sylvester_solver
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import Delayed, SteppedCount
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.fluid.riccati import Fluid

#: For each label, the probability of that class at each arrival node and at each departure node.
Classes = Mapping[str, tuple[Array, Array]]


def fluid_result(
    fluid: Fluid,
    rate: float,
    utilization: float,
    method: str,
    error: float,
    classes: Classes,
    is_constant: bool,
) -> QueueResult:
    """Wrap a solved fluid whose customers arrive at this `rate`.

    Phases blur a constant, so if the work `is_constant` it is added to the wait instead.
    """
    tail = fluid.time_at

    def sojourn(arriving: Array, leaving: Array) -> Distribution:
        return Delayed(tail(arriving), utilization / rate) if is_constant else tail(leaving)

    def by_class() -> dict[str, tuple[Distribution, Distribution]]:
        shares = {label: fluid.flow @ arriving for label, (arriving, _) in classes.items()}
        return {
            label: (
                tail(fluid.arrivals @ arriving / shares[label]),
                sojourn(
                    fluid.arrivals @ arriving / shares[label],
                    fluid.departures @ leaving / shares[label],
                ),
            )
            for label, (arriving, leaving) in classes.items()
            if shares[label] > 0
        }

    def population() -> Distribution:
        mean = rate * float(fluid.integral @ fluid.departures.sum(axis=1))  # Little's law.
        return SteppedCount(partial(_population_tails, fluid, rate), mean)

    return QueueResult(
        wait=lambda: tail(fluid.arrivals.sum(axis=1)),
        sojourn=lambda: sojourn(fluid.arrivals.sum(axis=1), fluid.departures.sum(axis=1)),
        population=population,
        classes=by_class,
        utilization=utilization,
        method=method,
        error=error,
        mean_wait=max(fluid.mean_wait(), 0.0),
    )


def _population_tails(fluid: Fluid, rate: float) -> Iterator[float]:
    """Yield P(N > k) = rate (a_k - a_(k+1)), with a_k a sojourn's mean excess over k more gaps.

    Each gap is one Sylvester equation, which integrates exp(K x) against its density.
    """
    gap = fluid.gap
    through = fluid.work.moves()
    solve = sylvester_solver(Schur.of(fluid.K), Schur.of(gap.A))
    Y = fluid.departures
    while True:
        starting = Y @ fluid.P
        following = (solve(-starting @ gap.enter) @ gap.leave + starting @ gap.instant) @ through
        yield rate * float(fluid.integral @ (Y - following).sum(axis=1))
        Y = following

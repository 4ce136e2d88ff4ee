"""Simulating a run that stands for more customers than it has: see `sources.condensing`.

The work that arrives between its windows is known for each step. Lindley's recursion gives the
backlog of all servers as one pool: once over all steps, and once over those of the run. The
difference is the wait that the run lacks, and is added to each customer's. Without a lasting
backlog it is zero. With one, the customers of a window take the waits of its whole stride.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.queues.problem import Problem
from kronmap.queues.schedule import Schedule
from kronmap.queues.solvers.simulation.engine import Engine
from kronmap.queues.sources.condensing import GOLDEN
from kronmap.queues.sources.customers import MEMORY, PIECE, Condensed, Customers, Run
from kronmap_kernels.queues.condensing import fill_backlogs

# A lacking wait is slight below these shares of the pool's own wait, and of the mean work.
_OF_WAIT = 0.05
_OF_WORK = 0.01


def engine_for(problem: Problem) -> Engine:
    """Return the simulator of a problem, with its customers."""
    run = problem.run()
    if run.condensed is None:
        return Engine(problem, run)
    pool = _Pool(problem, run, run.condensed)
    if pool.lacks_much and not pool.keeps_order:  # Nobody knows who would bear that wait.
        return engine_for(replace(problem, may_condense=False))
    return _CondensedEngine(problem, run, pool)


def _periods_of_steps(problem: Problem, run: Run, condensed: Condensed) -> Array:
    """Return the period of the schedule in which each step lies."""
    if problem.schedule is None:
        return np.zeros(len(condensed.work), np.int64)
    middles = condensed.first + 0.5 + np.arange(len(condensed.work))
    periods = middles * (
        condensed.step / problem.arrival_scale / run.second / problem.schedule.every
    )
    return periods.astype(np.int64) % len(problem.schedule.servers)


class _Pool:
    """All servers as one.

    Attributes:
        step: The length of a step, after scaling.
        periods: That of each step of the run; and its `servers`.
        waits: The pool's, after each step of the run.
        lacking: What they would be longer, with the steps between.
    """

    def __init__(self, problem: Problem, run: Run, condensed: Condensed) -> None:
        self._problem = problem
        self._customers = next(iter(run.pieces))
        self.condensed = condensed
        self.step = condensed.step / problem.arrival_scale
        periods = _periods_of_steps(problem, run, condensed)
        levels = (
            np.array([problem.servers]) if problem.schedule is None else problem.schedule.servers
        )
        kept = condensed.kept
        self.periods = periods[kept]
        self.servers = levels[self.periods]
        self.waits = self._waits(condensed.work[kept], self.servers)
        self.lacking = np.zeros(len(kept))
        if len(kept) < len(periods):
            whole = self._waits(condensed.work, levels[periods])
            self.lacking = (
                whole[np.where(self._lasts(whole)[kept], condensed.spread, kept)] - self.waits
            )

    def _lasts(self, waits: Array) -> Array:
        """Tell for each step whether a backlog in its stride outlasts the servers' memory."""
        steps = np.arange(len(waits))
        ages = steps - np.maximum.accumulate(steps * (waits == 0))
        oldest = ages.reshape(-1, self.condensed.stride).max(axis=1)
        return np.repeat(oldest > self.condensed.memory, self.condensed.stride)

    @property
    def keeps_order(self) -> bool:
        """Whether everybody waits for the backlog."""
        rules = self._problem.rules
        return rules.keeps_order and not rules.sheds_load

    @property
    def lacks_much(self) -> bool:
        """Whether the skipped time changes the waits."""
        work = self.condensed.work[self.condensed.kept]
        slight = _OF_WAIT * (self.waits + self.lacking) + _OF_WORK * self._problem.mean_work
        return bool(np.abs(self.lacking) @ work > slight @ work)

    def _waits(self, work: Array, servers: Array) -> Array:
        """Return the time that the backlog after each of these steps takes."""
        problem = self._problem
        places = servers * float(problem.rules.places)
        most = np.full(len(work), np.inf)
        if problem.capacity is not None:
            most = np.maximum(problem.capacity - places, 0) * problem.mean_work
        if self._customers.patience is not None:
            most = np.minimum(most, places * self._customers.patience[:PIECE].mean())
        backlogs = np.empty(len(work))
        width = problem.utilization and self._servers_of_a_job()
        excess = work * (problem.work_scale * width) - places * self.step
        fill_backlogs(excess, most, 1 + self.condensed.is_cyclic, backlogs)
        if problem.schedule is None:
            return np.asarray(backlogs / places)
        late = np.flatnonzero(backlogs)
        done = np.cumsum(np.tile(places, 2)) * self.step
        ends = np.interp(done[late] + backlogs[late], done, np.arange(len(done), dtype=float))
        backlogs[late] = (ends - late) * self.step
        return backlogs

    def _servers_of_a_job(self) -> float:
        needs, work = self._customers.needs, np.asarray(self._customers.work)
        return 1.0 if needs is None else float(needs[:PIECE] @ work[:PIECE] / work[:PIECE].sum())


class _CondensedEngine(Engine):
    """Takes each step for a period of a schedule, and gives the outcomes of real customers."""

    def __init__(self, problem: Problem, run: Run, pool: _Pool) -> None:
        self._own = pool
        condensed = pool.condensed
        # The servers are rounded to bundles: up or down in turn, each time for about one service.
        turns = np.arange(len(pool.servers)) // max(1, condensed.memory // MEMORY)
        levels = np.floor(pool.servers / condensed.bundle + GOLDEN * turns % 1)
        in_steps = replace(problem, schedule=Schedule(levels, every=1), utilization=0.0)
        pieces = self._pieces(next(iter(run.pieces)))
        super().__init__(in_steps, run._replace(pieces=pieces, second=pool.step))

    def _pieces(self, customers: Customers) -> Iterator[Customers]:
        """Warm up on the end of the run, from before its last backlog began; then yield it all."""
        condensed = self._own.condensed
        count = len(customers.gaps)
        if condensed.is_cyclic:
            last_empty = int(np.flatnonzero(self._own.waits == 0).max(initial=0))
            step = max(last_empty - condensed.memory, 0)
            for first in range(condensed.starts[step], count, PIECE):
                piece = customers.rows(slice(first, first + PIECE))
                phase = float(step) if first == condensed.starts[step] else None
                yield piece._replace(counted=np.zeros(len(piece.gaps), bool), phase=phase)
        for first in range(0, count, PIECE):
            yield customers.rows(slice(first, first + PIECE))._replace(phase=None if first else 0.0)

    def __iter__(self) -> Iterator[Array]:
        pool = self._own
        condensed = pool.condensed
        lacks = pool.keeps_order and pool.lacking.any()
        for outcomes in super().__iter__():
            steps = outcomes["period"].astype(np.intp)
            if lacks:
                outcomes["wait"] = np.maximum(outcomes["wait"] + pool.lacking[steps], 0)
            if condensed.bundle > 1:
                outcomes["work"] = condensed.own_work[outcomes["number"]] * self._problem.work_scale
                outcomes["gap"] /= condensed.bundle
            outcomes["period"] = pool.periods[steps]
            yield outcomes

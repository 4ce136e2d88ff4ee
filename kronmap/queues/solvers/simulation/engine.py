"""Feeding a problem's customers to the compiled simulator, piece by piece."""

from collections.abc import Iterator

import numpy as np

from kronmap.errors import TooLargeError, UnstableQueueError
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.queues.problem import Problem
from kronmap.queues.solvers.simulation.farm import farm_size, make_farm
from kronmap.queues.sources.customers import Customers, Run
from kronmap_kernels.queues.events import simulate
from kronmap_kernels.queues.records import ENTRY, JOB, NOWHERE, OUTCOME, POOL, VISIT, Machine, Piece
from kronmap_kernels.threads import stop_if_abandoned

_NO_LIMIT = 2**31
_MOST_PRESENT = 2**22  # A drawn queue that has more waiting does not keep up...
_MOST_BACKFILLED = 2**13  # ...nor one with so many waiting, each of which backfilling looks at.
_MOST_SHIFTS = 10**10  # So many take a minute.
_NOBODY = Customers(np.zeros(0), None, np.zeros(0, bool))
_TYPES = (float, float, bool, np.int64, float, np.int64, float, float)  # Those of a `Piece`.
_LONGEST_PAUSE = 1e9  # Mean gaps. After a longer one, the time would have no digits left.
_FEWEST_PIECES = 8  # That show a growing backlog...
_GROWN = 0.002  # ...which holds at least this share of the customers.


def grown(array: Array, size: int) -> Array:
    """Return an array with zeros added to its first axis."""
    larger = np.zeros((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _require_few_shifts(problem: Problem, run: Run) -> None:
    """Refuse periods so short that their ends would take all the time. Idle ones are skipped."""
    if problem.schedule is not None:
        busy = run.counted * min(1 / problem.rate, problem.mean_work)
        if busy > _MOST_SHIFTS * problem.schedule.every * run.second:
            raise TooLargeError(
                f"Periods of {problem.schedule.every:g} s are too short to simulate beside these"
                " gaps and this work. Make them longer."
            )


class Engine:
    """One simulation. Iterating gives arrays of `OUTCOME`; each overwrites the one before.

    Attributes:
        run: The customers.
        farm: The servers, if they are told apart.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem = problem
        self.run = run
        rules = problem.rules
        schedule = problem.schedule
        _require_few_shifts(problem, run)
        ranks = rules.ranks(problem.source.labels)
        self.farm = make_farm(problem) if rules.is_farm else None
        most = farm_size(problem) if rules.is_farm else _NO_LIMIT
        heads = 2 * (ranks.max() + 1) * (1 + most if rules.routing else 1)
        self._backlogs: list[int] = []

        pool = np.zeros(1, POOL)
        pool["capacity"] = min(rules.capacity or _NO_LIMIT, _NO_LIMIT)
        pool["slots"] = min(rules.slots or (_NO_LIMIT if rules.shares else 1), _NO_LIMIT)
        pool["ranks"] = ranks.max() + 1
        pool["preempts"] = rules.preemptive
        pool["shares"] = rules.shares and not rules.is_farm
        pool["backfills"] = rules.discipline == "easy"
        pool["pushes_out"] = rules.push_out
        pool["lists_running"] = rules.preemptive or rules.push_out
        pool["keeps_visits"] = rules.follows_all
        pool["seed"] = problem.seed
        if rules.retry is not None:
            for name, value in vars(rules.retry).items():
                pool[name] = value
            pool["longest"] = _LONGEST_PAUSE / problem.rate
        pool["shift"] = np.inf if schedule is None else schedule.every * self.run.second
        pool["gap_scale"] = 1 / problem.arrival_scale
        pool["work_scale"] = problem.work_scale
        pool["used"] = pool["heads"] = heads
        pool["vacant"] = NOWHERE

        jobs = np.zeros(heads, JOB)
        jobs["before"] = jobs["after"] = np.arange(heads)
        levels = np.minimum([problem.servers] if schedule is None else schedule.servers, most)
        self._machine = Machine(
            pool,
            jobs,
            visits=np.zeros(0, VISIT),
            amounts=np.zeros((0, len(rules.columns))),
            ends=np.zeros(0, ENTRY),
            deadlines=np.zeros(0, ENTRY),
            returns=np.zeros(0, ENTRY),
            levels=np.array(levels, np.int64),
            ranks=ranks,
            supply=np.zeros(0),
            outcomes=np.zeros(0, OUTCOME),
            occupancy=np.zeros(0),
        )
        self._pool = pool[0]
        self._set_time(0.0)

    @property
    def occupancy(self) -> Array:
        """The time for which each number of customers has been present."""
        return self._machine.occupancy

    def __iter__(self) -> Iterator[Array]:
        for piece in self.run.pieces:
            stop_if_abandoned()
            yield self._serve(piece, False)
            self._require_keeping_up()
        self._require_no_growth()
        yield self._serve(_NOBODY, True)

    def _set_time(self, seconds: float) -> None:
        schedule = self._problem.schedule
        self._pool["next_shift"] = np.inf
        if schedule is not None:
            period, passed = divmod(seconds % schedule.period, schedule.every)
            self._pool["period"] = int(period) % len(schedule.servers)
            self._pool["next_shift"] = (schedule.every - passed) * self.run.second
        self._pool["servers"] = self._machine.levels[self._pool["period"]]

    def _make_room(self, arrivals: int) -> None:
        machine = self._machine
        most = self._pool["present"] + self._pool["pausing"] + arrivals
        size = self._pool["heads"] + most + 1
        if size > len(machine.jobs):
            size += size // 4
            names = ["jobs", "ends", "deadlines", "outcomes", "occupancy"]
            names += ["visits", "amounts", "returns"] * self._problem.rules.follows_all
            machine = machine._replace(**{n: grown(getattr(machine, n), size) for n in names})
        if self.run.supply is not None:
            left = machine.supply[self._pool["taken"] :]
            more = self.run.supply(max(int(most) - len(left), 0))
            machine = machine._replace(supply=np.append(left, more))
            self._pool["taken"] = 0
        self._machine = machine

    def _serve(self, piece: Customers, is_last: bool) -> Array:
        self._make_room(len(piece.gaps))
        if piece.phase is not None:
            self._set_time(piece.phase)
        arrays = [
            np.require(() if given is None else given, kind, ["C", "W"]).ravel()
            for given, kind in zip(piece, _TYPES, strict=False)
        ]
        self._pool["finished"] = 0
        steps = len(piece.gaps) * (1000 if self._pool["backfills"] else 1)
        long_loop(steps, simulate, self._machine, self.farm, Piece(*arrays), is_last)
        return self._machine.outcomes[: self._pool["finished"]]

    def _require_keeping_up(self) -> None:
        problem = self._problem
        if self._pool["backfills"]:
            excess = self._pool["present"] - self._pool["running"] - _MOST_BACKFILLED
        else:
            excess = self._pool["present"] - self._pool["running"] - _MOST_PRESENT
        if problem.rules.follows_all:
            self._backlogs.append(int(self._pool["present"] + self._pool["pausing"]))
            excess = self._backlogs[-1] - _MOST_PRESENT
        if excess > 0 and problem.is_endless:
            raise UnstableQueueError(
                f"The queue does not keep up: {self._pool['present']:,} customers are present, at"
                f" a utilization of {problem.utilization:.3g}. Give it more servers.",
                problem.utilization,
            )

    def _require_no_growth(self) -> None:
        """Notice an overload that the utilization does not show, and that the run's end would hide.

        Jobs may pack badly, a replica's steps take time, and retries keep what was not served.
        """
        problem, backlogs = self._problem, self._backlogs
        if not problem.is_endless or len(backlogs) < _FEWEST_PIECES:
            return
        early, late = min(backlogs[1 : len(backlogs) // 2]), min(backlogs[len(backlogs) // 2 :])
        if late > 2 * early + _GROWN * self.run.counted:
            raise UnstableQueueError(
                f"The pool is in lasting overload: the customers who are present, or about to try"
                f" again, have grown to {backlogs[-1]:,}. Give it more servers.",
                problem.utilization,
            )

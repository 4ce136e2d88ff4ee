"""What the event simulator holds: the pool's state, the jobs that are present, and outcomes."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A customer's fate.
SERVED = 0
LOST = 1
ABANDONED = 2

UNCOUNTED = -1  # The number of a customer who is simulated, but has no outcome.
NOWHERE = -1  # No job, or no place in a heap.

POOL = np.dtype(
    [
        # The rules.
        ("capacity", "i8"),  # The most jobs present.
        ("slots", "i8"),  # The places of each server.
        ("ranks", "i8"),  # The number of priorities.
        ("heads", "i8"),  # Of lists, in `jobs`.
        ("preempts", "?"),
        ("shares", "?"),  # Processor sharing.
        ("backfills", "?"),
        ("pushes_out", "?"),
        ("lists_running", "?"),  # Whether a running job may have to go.
        ("keeps_visits", "?"),
        ("attempts", "i8"),  # The most of a customer.
        ("backoff", "f8"),  # Its first pause...
        ("factor", "f8"),  # ...which grows by this...
        ("longest", "f8"),  # ...up to this...
        ("jitter", "f8"),  # ...and varies by this share.
        ("seed", "i8"),
        ("shift", "f8"),  # The length of a period of the schedule.
        ("gap_scale", "f8"),
        ("work_scale", "f8"),
        # The state. Times count from the start of the current piece.
        ("now", "f8"),
        ("progress", "f8"),  # The service that a job gets which has been running all along.
        ("period", "i8"),
        ("next_shift", "f8"),
        ("servers", "i8"),
        ("busy", "i8"),  # The places that are held.
        ("present", "i8"),
        ("running", "i8"),  # The entries of the heap `ends`...
        ("impatient", "i8"),  # ...and of the heap `deadlines`.
        ("pausing", "i8"),  # Those of the heap `returns`. They are not present.
        ("arrived", "i8"),
        ("used", "i8"),  # The entries of `jobs` that were ever taken.
        ("vacant", "i8"),  # The first of those that are free again.
        ("counted", "i8"),  # The customers that have been given a number.
        ("counting", "?"),  # Whether the last arrival was one of them.
        ("taken", "i8"),  # The entries of `supply` that are used up.
        ("finished", "i8"),  # The entries of `outcomes` that are filled.
    ],
    align=True,
)

OUTCOME = np.dtype(
    [
        ("number", "i8"),  # In the order of arrival.
        ("gap", "f8"),
        ("work", "f8"),
        ("part", "f8"),  # Of the work: what a target adds to the wait.
        ("wait", "f8"),  # All time in the system beyond the work.
        ("code", "i4"),  # The class.
        ("period", "i4"),  # Of the schedule, on arrival.
        ("tokens", "i4"),  # That a batching replica has given it.
        ("attempts", "i2"),
        ("fate", "i2"),
    ],
    align=True,
)

JOB = np.dtype(
    [
        *((name, OUTCOME[name]) for name in OUTCOME.names or ()),
        ("since", "f8"),  # When its current wait began.
        ("left", "f8"),  # The work that remains at its next start.
        ("needs", "i8"),
        ("rank", "i4"),  # 0 is served first.
        ("place", "i4"),  # In the one heap that holds it.
        ("before", "i4"),  # Its neighbours in the one list that holds it.
        ("after", "i4"),
    ],
    align=True,
)

# What only retries and farms must know of a job.
VISIT = np.dtype(
    [
        ("serial", "i8"),  # Among all arrivals.
        ("arrival", "f8"),  # The time of its first attempt.
        ("work", "f8"),
        ("patience", "f8"),
        ("server", "i8"),
    ]
)

ENTRY = np.dtype([("time", "f8"), ("job", "i8")])


class Piece(NamedTuple):
    """Consecutive customers, before scaling. Each array after `counted` may be empty.

    Without `work`, jobs take theirs from the supply. `amounts` has one row after the other.
    """

    gaps: Array
    work: Array
    counted: Array
    codes: Array
    parts: Array
    needs: Array
    patience: Array
    amounts: Array


class Machine(NamedTuple):
    """All arrays of one run.

    Attributes:
        pool: One `POOL`.
        jobs: The first two for each rank are the heads of its lists: the waiting, and the running.
            Servers with their own queues have theirs next.
        visits: A `VISIT` for each job...
        amounts: ...and its share of each resource of a server; under batching, then its tokens.
        ends: The heap of the `progress` at which each running job ends.
        deadlines: The heap of the times at which waiting jobs give up.
        returns: The heap of the times at which pauses end.
        levels: The servers in each period.
        ranks: The rank of each class.
        supply: If not empty, each job takes its work from here when it starts.
        outcomes: Those of the jobs that have left during the current piece.
        occupancy: The time for which each number of jobs was present.
    """

    pool: Array
    jobs: Array
    visits: Array
    amounts: Array
    ends: Array
    deadlines: Array
    returns: Array
    levels: Array
    ranks: Array
    supply: Array
    outcomes: Array
    occupancy: Array

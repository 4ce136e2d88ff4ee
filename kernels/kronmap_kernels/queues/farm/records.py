"""What the simulator holds of a *farm*, whose servers are told apart."""

from typing import NamedTuple

import numpy as np

from kronmap_kernels.queues.records import Array

# How a job gets to a queue.
SHARED = 0
RANDOM = 1
ROUND_ROBIN = 2
LEAST = 3
TWO_CHOICES = 4

# How a server treats the jobs that it runs.
FULL_SPEED = 0
SHARING = 1
BATCHING = 2

BLOCK = 32  # Servers whose room is tested at once.

SETTINGS = np.dtype(
    [
        # The rules.
        ("routing", "i8"),
        ("service", "i8"),
        ("resources", "i8"),  # Their number, without the slots.
        ("step", "f8"),  # The fixed time of a batching step...
        ("per_request", "f8"),  # ...and what each request adds.
        # The state.
        ("open", "i8"),  # The servers that take jobs.
        ("turn", "i8"),  # The next one in a round robin.
        ("timers", "i8"),  # The entries of the heap `ends`.
    ],
    align=True,
)

SERVER = np.dtype(
    [
        ("speed", "f8"),
        ("present", "i4"),  # The jobs that it runs, or that wait in its own queue.
        ("running", "i4"),
        # If its jobs advance together, they share one clock.
        ("first", "i4"),  # The root of their heap: the job that ends first.
        ("timer", "i4"),  # The job that stands for the server in `ends`.
        ("progress", "f8"),  # The service that each has got, or the steps that are done...
        ("since", "f8"),  # ...at this time.
        ("pace", "f8"),  # The length of each later step.
        ("due", "f8"),  # The step at whose end its timer is.
    ],
    align=True,
)

# The rows of `usage`.
HELD = 0  # Now.
CLEAR = 1  # Its integral over the time in which no job waits...
WAITING = 2  # ...and over the rest.


class Farm(NamedTuple):
    """The arrays of a run with such servers.

    Attributes:
        settings: One `SETTINGS`.
        servers: A `SERVER` for each.
        free: What each has free, as kinds x servers: its slots, then its share of each resource.
        bounds: A tree whose leaves are blocks of servers. None below a node has more free.
        loads: A tree whose leaves are the servers, of the least number of jobs with its server.
        usage: The servers that are open, and then each resource that is in use.
    """

    settings: Array
    servers: Array
    free: Array
    bounds: Array
    loads: Array
    usage: Array

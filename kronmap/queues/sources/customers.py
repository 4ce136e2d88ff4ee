"""The customers of one run of the simulator, which come in pieces."""

from collections.abc import Callable, Iterable, Sized
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, whole_number
from kronmap.traces.units import as_time, written_length

CUSTOMERS = 4_000_000  # Of a simulation, by default.
MOST_CUSTOMERS = 10**10  # So many take most of an hour.
PIECE = 2**15  # Customers whose arrays stay in the cache.
WARM_UP = 0.05  # The share of a simulation that is not counted, as the queue starts empty.
CHECKED_STATES = 256  # A simulated chain up to this size is checked for states that it seldom sees.


class Customers(NamedTuple):
    """Consecutive customers, before scaling. What is None, they all lack.

    Attributes:
        gaps: The time before each.
        work: Without it, each draws from the run's `supply` when its service starts.
        counted: Whether it belongs to the result.
        codes: Its class.
        parts: What a target adds to its wait.
        needs: The servers that it holds.
        patience: The wait after which it leaves.
        phase: The seconds from the start of the cycle to that of the first gap; None if the piece
            goes on from the one before.
    """

    gaps: Array
    work: Array | None
    counted: Array
    codes: Array | None = None
    parts: Array | None = None
    needs: Array | None = None
    patience: Array | None = None
    phase: float | None = None


class Run(NamedTuple):
    """One pass over a source.

    Attributes:
        pieces: The customers.
        counted: About how many of them are counted.
        second: The time that a second of a schedule takes, in the unit of the gaps.
        shortened: The factor by which a cycle was cut, so that the run covers some.
        supply: Draws the next so many service times.
    """

    pieces: Iterable[Customers]
    counted: int
    second: float = 1.0
    shortened: float = 1.0
    supply: Callable[[int], Array] | None = None


@runtime_checkable
class Sampled(Protocol):
    """A distribution of ours, or one of SciPy's newer kind."""

    def mean(self) -> float: ...

    def sample(self, n: int, /, *, rng: np.random.Generator) -> Array: ...


@runtime_checkable
class Frozen(Protocol):
    """A frozen distribution of `scipy.stats`."""

    mean: Callable[[], float]
    rvs: Callable[..., Array]


@runtime_checkable
class HasSupport(Protocol):
    """A distribution of SciPy, of either kind."""

    support: Callable[[], tuple[float, float]]


def checked_count(customers: int) -> int:
    """Check the length of a simulation."""
    count = whole_number(customers, "customers", 100)
    if count > MOST_CUSTOMERS:
        raise TooLargeError(
            f"A simulation has at most {MOST_CUSTOMERS:,} customers, not {count:,}."
        )
    return count


def draw_times(law: Sampled | Frozen | float, count: int, rng: np.random.Generator) -> Array:
    """Draw from a distribution of either kind, or repeat a number."""
    if isinstance(law, float):
        return np.full(count, law)
    if isinstance(law, Sampled):
        return law.sample(count, rng=rng)
    return law.rvs(count, random_state=rng)


def as_distribution(given: object, name: str = "work") -> Sampled | Frozen | None:
    """Return what is a distribution, and else None. A column of data has a mean and samples too."""
    if not isinstance(given, Sampled | Frozen) or isinstance(given, Sized):
        return None
    if isinstance(given, HasSupport) and np.min(given.support()) < 0:
        raise InvalidModelError(f"The distribution of the {name} must not have negative values.")
    if name == "work" and not np.isfinite(given.mean()):
        raise InvalidModelError("The distribution of the work must have a finite mean.")
    return given


def patience_law(patience: Any, unit: str | None = None) -> Sampled | Frozen | float | None:
    """Check a patience that is no column. A time is returned in the `unit` of the gaps."""
    if patience is None:
        return None
    length = written_length(patience)
    if length is not None and 0 <= length.amount < np.inf:
        return as_time(patience, unit, "The patience")
    law = as_distribution(patience, "patience")
    if law is None:
        raise InvalidModelError(
            "patience must be a finite time from 0 on, a distribution, or the name of a"
            f" workload's column, not {patience!r:.60}."
        )
    return law

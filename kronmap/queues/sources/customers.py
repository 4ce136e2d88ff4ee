"""The customers of one run of the simulator, which come in pieces."""

import warnings
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, whole_number
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.traces.units import as_time, written_length

CUSTOMERS = 4_000_000  # Of a simulation, by default.
MOST_CUSTOMERS = 10**10  # So many take most of an hour.
PIECE = 2**15  # Customers whose arrays stay in the cache.
BATCHES = 20  # Few and long, so that their means are nearly independent.
WARM_UP = 0.05  # The share of a simulation that is not counted, as the queue starts empty.
_SLOW_WARM_UP = 0.25
MEMORY = 10  # Mean residual works, after which e^-10 of exponential services are still under way.
_LONGEST_WARM_UP = 10**8
_FEWEST_VISITS = 10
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
        amounts: A row of what it takes of its server; see `Amounts`.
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
    amounts: Array | None = None
    phase: float | None = None

    def rows(self, chosen: Array | slice) -> "Customers":
        """Return some of them, with no `phase`."""
        arrays: list[Any] = [None if own is None else own[chosen] for own in self[:-1]]
        return Customers(*arrays)


def joined(pieces: Sequence[Customers]) -> Customers:
    """Return the customers of several pieces as one, with no `phase`."""
    fields = zip(*(piece[:-1] for piece in pieces), strict=True)
    arrays: list[Any] = [None if own[0] is None else np.concatenate(own) for own in fields]
    return Customers(*arrays)


class Setting(NamedTuple):
    """What a source must know of its queue, to make a run that fits it.

    Attributes:
        cycle: The seconds after which the queue's schedule repeats; 0 without one.
        every: The seconds of one of its periods.
        may_condense: Whether the run may stand for more customers than it has.
        pauses: The time for which a customer may keep coming back.
        has_own_queues: Whether each server has one. Each then sees few customers, and fills slowly.
    """

    arrival_scale: float = 1.0
    work_scale: float = 1.0
    cycle: float = 0.0
    every: float = 0.0
    may_condense: bool = True
    pauses: float = 0.0
    has_own_queues: bool = False


class Condensed(NamedTuple):
    """How a run stands for more customers than it has. Times are those before scaling.

    Real time is cut into *steps*. The run has the customers of some of these, with no time between.

    Attributes:
        bundle: The real customers that each stands for.
        step: The length of a step.
        first: The number, within the cycle, of the step that comes first.
        work: The work that arrives in each step.
        kept: The numbers of the steps that the run has.
        spread: For each, the step that it comes to if its window is stretched over its stride.
        stride: The steps that one window stands for.
        starts: The number of each kept step's first customer.
        own_work: That of each counted customer, where the run has the mean of its bundle.
        memory: The steps after which the servers have forgotten their start.
        is_cyclic: Whether the first step follows the last. If not, the queue starts empty.
        noise: The share that bundles add to the variance of the load.
    """

    bundle: int
    step: float
    first: int
    work: Array
    kept: Array
    spread: Array
    stride: int
    starts: Array
    own_work: Array
    memory: int
    is_cyclic: bool
    noise: float


class Run(NamedTuple):
    """One pass over a source.

    Attributes:
        pieces: The customers.
        counted: About how many of them are counted.
        second: The time that a second of a schedule takes, in the unit of the gaps.
        batches: The number of equal parts that are alike, and nearly independent.
        supply: Draws the next so many service times.
        condensed: What the customers stand for, if not only for themselves. They are one piece.
    """

    pieces: Iterable[Customers]
    counted: int
    second: float = 1.0
    batches: int = BATCHES
    supply: Callable[[int], Array] | None = None
    condensed: Condensed | None = None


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


def warm_up(count: int, memory: float, setting: Setting | None = None) -> int:
    """Return the arrivals before a run of `count` counts, if so many come within its `memory`."""
    share = _SLOW_WARM_UP if setting and setting.has_own_queues else WARM_UP
    return round(max(share * count, min(memory, _LONGEST_WARM_UP)))


def retried_rows(count: int, pauses: float) -> int:
    """Return the arrivals before and after a run of `count`, if so many come within the pauses."""
    return round(min(2 * pauses, count))


def rows_to_mix(chains: list[Array]) -> float:
    """Return the steps in which some chains sample each state and each mode that matters."""
    rates = [np.inf]
    for P in chains:
        shares = small_stationary(P, "The chain of the customers")
        leaving = moves_of(P).sum(axis=1)
        is_lasting = (shares > 0.01 * leaving) & (shares < 1)
        forgetting = np.sort(np.abs(1 - np.linalg.eigvals(P)))[1:2]
        rates += [*(shares * leaving)[is_lasting], *forgetting / 10]
    return _FEWEST_VISITS / max(min(rates), 1e-300)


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


def mean_square(law: object) -> float | None:
    """Return the second moment of a distribution, if it tells one."""
    if not hasattr(law, "moment"):
        return None
    with warnings.catch_warnings(action="ignore"):  # SciPy's, for an infinite one.
        moment = float(law.moment(2))
    return moment if moment >= 0 else np.inf

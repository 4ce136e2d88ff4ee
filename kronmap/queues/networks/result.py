"""What an open network returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.deferred import Deferred
from kronmap.queues.result import QueueResult

SLIGHT = 1e-3  # A loss, or a wait beside the sojourn, that adds nothing to the whole.


@dataclass
class Stations:
    """What a solver has found for each station, and for the whole network.

    Attributes:
        results: Each station's.
        way_error: The error of the whole way.
        loss: The share of the jobs that are lost somewhere.
        sojourn: The time through the network; only its mean, or nothing, if no more is known.
        error: See `NetworkResult`.
    """

    results: list[QueueResult]
    way_error: float
    loss: float
    sojourn: Distribution | float | None
    solver: str = ""
    error: float = field(init=False)

    def __post_init__(self) -> None:
        self.error = max([self.way_error, *(own.error for own in self.results if is_telling(own))])


def is_telling(station: QueueResult) -> bool:
    """Tell whether a station's wait or loss adds anything to its work."""
    return bool(station.loss >= SLIGHT or station.wait.mean() > SLIGHT * station.sojourn.mean())


class NetworkResult(Mapping[str, QueueResult]):
    """The result of each station by its name, and the figures of the whole way.

    A station's times are those of one visit.

    Attributes:
        solver: `"product form"`, `"reachable states"`, `"simulation"` or `"replay"`.
        loss: The share of the jobs that find some station full.
        error: The largest relative error of the stations' figures and of the whole way's mean. It
            leaves out a loss under 0.1 %, and a wait under 0.1 % of the sojourn. The station's own
            `error` covers those too.

    Examples:
        >>> services = {"web": km.PH.exponential(2), "disk": km.PH.exponential(1)}
        >>> km.network(services, {"web": km.MAP.poisson(1)}, {"web": {"disk": 0.5}})
        <Network of 2 station(s) (web, disk), by product form>
    """

    def __init__(self, names: list[str], found: Stations, simulate: Callable[[], Stations]) -> None:
        self._stations = dict(zip(names, found.results, strict=True))
        self._found = found
        self._simulate = simulate
        self.solver = found.solver
        self.loss = found.loss
        self.error = found.error

    def __getitem__(self, name: str) -> QueueResult:
        return self._stations[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._stations)

    def __len__(self) -> int:
        return len(self._stations)

    def __repr__(self) -> str:
        return (
            f"<Network of {len(self)} station(s) ({', '.join(map(str, self))}), by {self.solver}>"
        )

    @cached_property
    def _whole(self) -> Stations:
        return self._found if isinstance(self._found.sojourn, Distribution) else self._simulate()

    @cached_property
    def sojourn(self) -> Distribution:
        """The time from entering to leaving, of the jobs that are not lost.

        Where a solver gives only its mean, the rest is simulated when it is first used.
        """

        def distribution() -> Distribution:
            assert isinstance(self._whole.sojourn, Distribution)
            return self._whole.sojourn

        mean = self._found.sojourn
        return Deferred(mean, distribution) if isinstance(mean, float) else distribution()

    @property
    def sojourn_error(self) -> float:
        """The relative error of the quantiles of `sojourn`."""
        return self._whole.way_error

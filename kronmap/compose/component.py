"""A small state machine whose moves are events that other components may share."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.compose.rows import row_moves
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, dense, frozen, is_sparse, real_array, whole_number
from kronmap.linalg.memory import require_dense, require_memory
from kronmap.models.checks import ROUNDING, stored
from kronmap.models.distributions.phase_type import ME
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.processes.process import as_process

_MOST_STATES = 10**8  # Of a queue.


class Component:
    """A small Markov chain with named events. If it is not Markovian, entries may be negative.

    Args:
        initial: The distribution of the first state.
        events: For each event's name, its weights from state to state. An event's rate in a state
            is its rate in the composition times the row's sum.
        local: The rates of the moves that nobody observes. The diagonal is ignored.

    Attributes:
        order: The number of states.
        markovian: Whether no entry is negative.

    Raises:
        InvalidModelError: `initial` does not sum to 1, or a matrix has another order.

    Examples:
        >>> km.Component([1, 0], {"fail": [[0, 1], [0, 0]], "repair": [[0, 0], [1, 0]]})
        <Component of 2 states: fail, repair>
    """

    def __init__(
        self, initial: ArrayLike, events: Mapping[str, Matrix], local: Matrix | None = None
    ) -> None:
        self.initial = frozen(real_array(initial, "initial", 1))
        self.order = n = len(self.initial)
        if abs(self.initial.sum() - 1) > ROUNDING * np.abs(self.initial).sum():
            raise InvalidModelError(f"initial sums to {self.initial.sum():.10g}, not 1.")
        if not isinstance(events, Mapping) or not all(isinstance(name, str) for name in events):
            raise InvalidModelError("events must map names to matrices.")

        def checked(matrix: Matrix, name: str) -> Matrix:
            copy = stored(matrix, name, square=True)
            if copy.shape[0] != n:
                raise InvalidModelError(
                    f"{name} has order {copy.shape[0]}, but initial has {n} entries."
                )
            return copy

        self._events = {name: checked(E, f"events[{name!r}]") for name, E in events.items()}
        moves = checked(sp.csr_array((n, n)) if local is None else local, "local")
        self.local = moves - sp.diags_array(moves.diagonal())
        matrices = [self.local, *self._events.values()]
        self.markovian = bool(self.initial.min() >= 0 and all(M.min() >= 0 for M in matrices))
        for M in matrices:
            frozen(M.data if is_sparse(M) else M)

    @property
    def events(self) -> Mapping[str, Any]:
        """The weights of each event."""
        return MappingProxyType(self._events)

    def __repr__(self) -> str:
        return f"<Component of {self.order} states: {', '.join(self._events) or 'no events'}>"

    @classmethod
    def from_columns(cls, model: MDMAP, *, restart: str | None = None) -> "Columns":
        """Return an MDMAP as a component that fires the event of a column's name when that ends.

        The next row starts when all columns have ended. With `restart`, it starts only by the event
        of that name, which may come at any time.
        """
        if not isinstance(model, MDMAP) or restart in model.names:
            raise InvalidModelError("from_columns needs an MDMAP, and a new name for restart.")
        initial, events, local, has_ended = row_moves(model, restart)
        made = Columns(initial, events, local)
        made.ended = frozen(has_ended)
        return made

    @classmethod
    def from_process(cls, process: Any, event: str) -> "Component":
        """Return the source that fires `event` at each arrival of a MAP, RAP, PH or ME."""
        source = as_process(process)
        return cls(source.alpha, {event: source.D1}, source.D0)

    @classmethod
    def from_distribution(cls, time: ME, start: str, end: str) -> "Component":
        """Return the timer that `start` takes from state 0 into a PH or ME, which fires `end`."""
        if not isinstance(time, ME) or time.mass_at_zero:
            raise InvalidModelError("A timer needs a PH or ME without mass at zero.")
        idle = np.eye(1, time.order + 1)[0]
        events = {
            start: np.outer(idle, np.append(0, time.alpha)),
            end: np.outer(np.append(0, time.exit_rates), idle),
        }
        return cls(idle, events, np.pad(dense(time.A), (1, 0)))

    @classmethod
    def queue(
        cls, capacity: int, arrive: str, leave: str, *, servers: int = 1, blocking: bool = False
    ) -> "Component":
        """Return a finite queue, whose state is its population.

        An arrival at a full queue is lost, or with `blocking` cannot happen. The weight of `leave`
        is the number of busy servers, so its rate is that of one server.
        """
        n = whole_number(capacity, "capacity", 1) + 1
        require_dense([n], "The list of this queue's states", _MOST_STATES)
        require_memory(200 * n, "A queue of this capacity")
        busy = np.minimum(np.arange(1.0, n), whole_number(servers, "servers", 1))
        lost = np.zeros(n)
        lost[-1] = 0.0 if blocking else 1.0
        up = sp.eye_array(n, k=1) + sp.diags_array(lost)
        return cls(np.eye(1, n)[0], {arrive: up, leave: sp.diags_array(busy, offsets=-1)})


class Columns(Component):
    """The columns of an MDMAP, running side by side.

    Attributes:
        ended: For each state, the mask of the columns that have ended.
    """

    ended: Array

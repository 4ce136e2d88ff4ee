"""How a queue treats its customers, besides the number of its servers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, positive_number, whole_number
from kronmap.queues.mechanisms import Batching, Retry, batching_in_unit, retry_in_unit

DISCIPLINES = ("fcfs", "ps", "easy")
DISPATCHES = ("random", "round_robin", "least", "two_choices")
MOST_COPIES = 2000  # Each is a stream of its own, with a block of rows in memory.


@dataclass(frozen=True)
class Rules:
    """The `PoolKeywords` of a call, checked against each other; and any unlike `speeds`."""

    capacity: int | None = None
    patience: Any = None
    priority: Sequence[Any] | None = None
    preemptive: bool = False
    discipline: str = "fcfs"
    needs: int | str | None = None
    slots: int | None = None
    copies: float = 1
    resources: Mapping[str, float] | None = None
    dispatch: str | None = None
    push_out: bool = False
    retry: Retry | None = None
    batching: Batching | None = None
    speeds: tuple[float, ...] | None = field(default=None, metadata={"keyword": False})

    def __post_init__(self) -> None:
        for name in ("capacity", "slots"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, 1))
        object.__setattr__(self, "copies", positive_number(self.copies, "copies"))
        if self.copies > MOST_COPIES:
            raise TooLargeError(f"There can be {MOST_COPIES:,} copies, not {self.copies:,.0f}.")
        if self.discipline not in DISCIPLINES:
            raise InvalidModelError(
                f"discipline must be 'fcfs', 'ps' or 'easy', not {self.discipline!r}."
            )
        self._check_mechanisms()
        for clashes, reason in (*self._clashes(), *self._clashes_of_mechanisms()):
            if clashes:
                raise InvalidModelError(reason)

    def _check_mechanisms(self) -> None:
        if self.dispatch not in (None, *DISPATCHES):
            raise InvalidModelError(
                f"dispatch must be one of {', '.join(DISPATCHES)}, not {self.dispatch!r}."
            )
        for name, kind in (("retry", Retry), ("batching", Batching)):
            if not isinstance(getattr(self, name), kind | None):
                raise InvalidModelError(f"{name} must be a km.{kind.__name__}.")
        if self.resources is None:
            return
        if (
            not isinstance(self.resources, Mapping)
            or not self.resources
            or not all(isinstance(name, str) for name in self.resources)
        ):
            raise InvalidModelError(
                "resources must map the names of columns to what one server has, as"
                " {'cores': 64} does."
            )
        sizes = {k: positive_number(own, f"A server's {k!r}") for k, own in self.resources.items()}
        object.__setattr__(self, "resources", sizes)

    def _clashes_of_mechanisms(self) -> list[tuple[bool, str]]:
        return [
            (
                self.retry is not None and not self.sheds_load,
                "Nobody tries again unless an attempt can fail. Give a capacity or a patience.",
            ),
            (
                self.push_out and (self.priority is None or self.capacity is None),
                "push_out needs a capacity at which the pool is full, and a priority.",
            ),
            (
                self.push_out and self.routing is not None,
                "push_out takes a place in one shared queue, but here each server has its own.",
            ),
            (
                self.is_farm and self.needs is not None,
                "`needs` spreads a job over servers that are alike and share a queue. With"
                " resources, dispatch, batching or unlike speeds, a job runs on one server.",
            ),
            (
                self.batching is not None and (self.resources is not None or self.shares),
                "A batching replica has its own memory and its own way to share its time, so it"
                " takes neither resources nor a discipline.",
            ),
            (
                self.preemptive and self.packs,
                "preemptive cannot go with resources or batching, where a job keeps what it holds.",
            ),
            (
                self.shares and self.is_farm and self.dispatch is None,
                "Processor sharing over a whole pool needs servers that are alike. Give a"
                " dispatch, so that each server is shared by its own jobs.",
            ),
        ]

    def _clashes(self) -> list[tuple[bool, str]]:
        has_needs = self.needs is not None
        orders_a_queue = self.priority is not None or self.patience is not None
        return [
            (
                self.preemptive and self.priority is None,
                "preemptive needs a priority, which says who interrupts whom.",
            ),
            (
                self.discipline == "easy" and not has_needs,
                "EASY backfilling lets small jobs pass large ones, so it needs `needs`: the column"
                " of the servers that each job holds.",
            ),
            (
                self.preemptive and self.discipline != "fcfs",
                f"preemptive cannot go with the discipline {self.discipline!r}, which never stops"
                " a job that has started.",
            ),
            (
                self.shares and has_needs,
                "Under processor sharing a job holds no server, so `needs` cannot go with it.",
            ),
            (
                self.shares
                and orders_a_queue
                and self.slots is None
                and not (self.resources or self.push_out),
                "Under processor sharing every job starts at once, so priority and patience have"
                " no effect. Give slots, to limit the jobs that share a server.",
            ),
        ]

    @property
    def shares(self) -> bool:
        """Whether the jobs in service share the servers."""
        return self.discipline == "ps"

    @property
    def places(self) -> int:
        """The jobs that one server runs at full speed."""
        return 1 if self.shares or self.packs else self.slots or 1

    @property
    def packs(self) -> bool:
        """Whether a server runs as many jobs as fit."""
        return self.resources is not None or self.batching is not None

    @property
    def routing(self) -> str | None:
        """How a job gets to a server's own queue. A replica always has one."""
        return self.dispatch or ("least" if self.batching else None)

    @property
    def is_farm(self) -> bool:
        """Whether the servers must be told apart."""
        return self.packs or self.dispatch is not None or self.speeds is not None

    @property
    def follows_all(self) -> bool:
        """Whether a simulation must have every customer, as none can stand for others."""
        return self.is_farm or self.retry is not None

    @property
    def fills_places(self) -> bool:
        """Whether each job has one of a fixed number of places, which a capacity must cover."""
        return self.needs is None and not self.shares and not self.packs

    @property
    def columns(self) -> list[str]:
        """The names of those that say what a job takes of its server."""
        tokens = [self.batching.prompt, self.batching.output] if self.batching else []
        return [*(self.resources or ()), *tokens]

    def speed_of(self, servers: float) -> float:
        """Return the mean speed of so many servers. Their `speeds` repeat."""
        if self.speeds is None:
            return 1.0
        rounds, rest = divmod(max(round(servers), 1), len(self.speeds))
        return (rounds * sum(self.speeds) + sum(self.speeds[:rest])) / max(round(servers), 1)

    def in_unit(self, unit: str | None) -> "Rules":
        """Return the rules with their times in the unit of the gaps."""
        return replace(
            self,
            retry=self.retry and retry_in_unit(self.retry, unit),
            batching=self.batching and batching_in_unit(self.batching, unit),
        )

    @property
    def sheds_load(self) -> bool:
        """Whether customers can leave unserved, so that any load is stable."""
        return self.capacity is not None or self.patience is not None

    @property
    def keeps_order(self) -> bool:
        """Whether each customer takes one server, in the order of arrival."""
        is_alike = self.priority is None and self.needs is None and not self.follows_all
        return self.discipline == "fcfs" and is_alike

    @property
    def is_plain(self) -> bool:
        """Whether nothing but a capacity is asked for."""
        return self.keeps_order and self.patience is None and self.copies == 1

    def ranks(self, labels: Sequence[str]) -> Array:
        """Return the rank of each class, from 0. Those that the priority omits share the last."""
        if self.priority is None:
            return np.zeros(max(len(labels), 1), np.int64)
        if not labels:
            raise InvalidModelError(
                "A priority needs classes: a column for `by`, or the marks of a MarkedMAP."
            )
        order = [label_text(label) for label in np.ravel(np.array(self.priority, object))]
        if not order or len(set(order)) < len(order):
            raise InvalidModelError("priority must list different labels, the highest first.")
        for label in order:
            class_code(labels, label)
        return np.array([order.index(k) if k in order else len(order) for k in labels], np.int64)


def with_speeds(pool: Mapping[str, Any], speed: Any) -> tuple[Rules, float]:
    """Return the rules of some keywords and of one speed or several, and the speed of all."""
    if np.ndim(speed) == 0:
        return Rules(**pool), positive_number(speed, "speed")
    speeds = tuple(positive_number(own, "speed") for own in speed)
    if not speeds:
        raise InvalidModelError("speed must list the speed of each server.")
    return Rules(**pool, speeds=speeds), 1.0


def listed_servers(servers: Any, rules: Rules) -> Any:
    """Return the servers; by default, one for each of the speeds that are listed."""
    if rules.speeds is None or not isinstance(servers, int | float | np.number):
        return servers
    if servers not in (1, len(rules.speeds)):
        raise InvalidModelError(f"There are {servers} servers, but {len(rules.speeds)} speeds.")
    return len(rules.speeds)


def label_text(label: Any) -> str:
    """Write a class's label; a number as a column's values are written."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def class_code(labels: Sequence[str], label: Any) -> int:
    """Find a class, or say which there are."""
    if label_text(label) not in labels:
        known = ", ".join(labels[:30]) or "none"
        raise InvalidModelError(f"No class is named {label_text(label)!r}; there are {known}.")
    return list(labels).index(label_text(label))

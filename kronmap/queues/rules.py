"""How a queue treats its customers, besides the number of its servers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, positive_number, whole_number

DISCIPLINES = ("fcfs", "ps", "easy")
MOST_COPIES = 2000  # Each is a stream of its own, with a block of rows in memory.


@dataclass(frozen=True)
class Rules:
    """The `PoolKeywords` of a call, checked against each other."""

    capacity: int | None = None
    patience: Any = None
    priority: Sequence[Any] | None = None
    preemptive: bool = False
    discipline: str = "fcfs"
    needs: int | str | None = None
    slots: int | None = None
    copies: float = 1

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
        for clashes, reason in self._clashes():
            if clashes:
                raise InvalidModelError(reason)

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
                self.shares and orders_a_queue and self.slots is None,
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
        return 1 if self.shares else self.slots or 1

    @property
    def sheds_load(self) -> bool:
        """Whether customers can leave unserved, so that any load is stable."""
        return self.capacity is not None or self.patience is not None

    @property
    def keeps_order(self) -> bool:
        """Whether each customer takes one server, in the order of arrival."""
        return self.discipline == "fcfs" and self.priority is None and self.needs is None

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


def label_text(label: Any) -> str:
    """Write a class's label; a number as a column's values are written."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def class_code(labels: Sequence[str], label: Any) -> int:
    """Find a class, or say which there are."""
    if label_text(label) not in labels:
        known = ", ".join(labels[:30]) or "none"
        raise InvalidModelError(f"No class is named {label_text(label)!r}; there are {known}.")
    return list(labels).index(label_text(label))

"""From the servers that must be at work to those that are bought, and what they cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, positive_number, whole_number


def as_share(value: Any, name: str) -> float:
    """Read a share below 1, given as a number or as text such as "25%"."""
    text = str(value).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = np.nan
    if not 0 <= share < 1:
        raise InvalidModelError(
            f"{name} must be a share below 1, such as 0.25 or 25%, not {value!r:.40}."
        )
    return share


@dataclass(frozen=True)
class Purchase:
    """The arguments of those names in `plan`."""

    spare: int = 0
    shrinkage: float = 0.0
    min_servers: int = 0
    price: float | None = None

    def __post_init__(self) -> None:
        for name in ("spare", "min_servers"):
            object.__setattr__(self, name, whole_number(getattr(self, name), name, 0))
        object.__setattr__(self, "shrinkage", as_share(self.shrinkage, "shrinkage"))
        if self.price is not None and self.price != 0:
            object.__setattr__(self, "price", positive_number(self.price, "price"))

    def bought(self, needed: Any) -> Array:
        """Return the servers to buy. A period that needs none gets no spare one."""
        paid = np.ceil(np.asarray(needed) / (1 - self.shrinkage) - 1e-9)
        return np.asarray(np.maximum(paid + self.spare * (paid > 0), self.min_servers), np.int64)

    def at_work(self, bought: int) -> int:
        """Return how many of the servers that are bought serve at a time."""
        return int(bought * (1 - self.shrinkage) + 1e-9)

    def cost(self, server_hours: float | None) -> float | None:
        """Return what so many cost, if both are known."""
        return None if self.price is None or server_hours is None else self.price * server_hours

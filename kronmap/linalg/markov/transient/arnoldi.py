"""An orthonormal basis of x, x A, x A^2, ... (Arnoldi, 1951), and a stretch of time on it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array

_CANCELLED = 1e-3  # A vector that shrinks so much has lost its right angles to rounding.
_NOTHING_NEW = 1e-15


class Expansion(NamedTuple):
    """A moving vector, as a combination of a few fixed ones.

    Attributes:
        basis: The fixed vectors, as rows. They may end early, where only zeros would follow.
        at: Takes times, and returns a row of coefficients for each.
        until: The same for the integral of the vector from 0 to each time.
    """

    basis: Array
    at: Callable[[Array], Array]
    until: Callable[[Array], Array]


class Arnoldi:
    """Grows the basis V with V A = H V, but for what the last row adds.

    Args:
        room: Its rows receive the basis.

    Attributes:
        size: The number of vectors whose image is known.
        norm: That of the start.
        is_complete: Whether the last image brought nothing new.
    """

    def __init__(self, start: Array, room: Array) -> None:
        self.norm = float(np.linalg.norm(start))
        self.size = 0
        self.is_complete = False
        self._room = room
        self._length = len(start)
        self._H = np.zeros((len(room) - 1, len(room)))
        np.divide(start, self.norm, out=room[0, : len(start)])

    @property
    def basis(self) -> Array:
        """The vectors whose image is known."""
        return self._room[: self.size, : self._length]

    @property
    def newest(self) -> Array:
        """The vector whose image comes next."""
        return self._room[self.size, : self._length]

    @property
    def H(self) -> Array:
        """The operator on the basis."""
        return self._H[: self.size, : self.size]

    @property
    def overshoot(self) -> float:
        """The multiple of the newest vector in the last image."""
        return float(self._H[self.size - 1, self.size])

    def extend(self, apply: Callable[[Array, Array], object], length: int = 0) -> None:
        """Add an image, perhaps of a greater `length`. `apply` writes to its second argument."""
        length = max(length, self._length)
        image = self._room[self.size + 1, :length]
        apply(self.newest, image)
        self._room[: self.size + 1, self._length : length] = 0
        self._length = length
        self.size += 1
        row = self._H[self.size - 1]
        for _ in range(2):
            parts = self.basis @ image
            image -= parts @ self.basis
            row[: self.size] += parts
            row[self.size] = np.linalg.norm(image)
            if row[self.size] > _CANCELLED * np.linalg.norm(parts):
                break
        self.is_complete = row[self.size] <= _NOTHING_NEW * np.linalg.norm(row)
        image *= 1 / (row[self.size] or 1.0)

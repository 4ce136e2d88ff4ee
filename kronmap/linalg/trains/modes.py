"""An operator as a sum of terms that each act on a few of the same small axes."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Term

LARGEST_MODE = 1024  # Each axis is handled with dense matrices.


class Modes(NamedTuple):
    """The size of each axis, and for each term its scale and its matrices by axis."""

    sizes: list[int]
    terms: list[tuple[float, dict[int, Array]]]

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Modes | None":
        """Return None if the factors of different terms do not line up, or one is too large."""
        cuts = {1, terms[0].shape[0]}
        placed = []
        for scale, factors in terms:
            before = 1
            active = []
            for factor in factors:
                n = factor.shape[0]
                if factor.shape != (n, n) or (factor.kind != "identity" and n > LARGEST_MODE):
                    return None
                if n == 1:
                    scale *= factor.to_dense().item()
                elif factor.kind != "identity":
                    active.append((before, n, factor.to_dense().astype(float)))
                    cuts |= {before, before * n}
                before *= n
            placed.append((float(np.real(scale)), active))
        edges = sorted(cuts)
        axes = {before: k for k, before in enumerate(edges)}
        sizes = [b // a for a, b in itertools.pairwise(edges)]
        nested = all(b % a == 0 for a, b in itertools.pairwise(edges))
        if not (nested and 0 < max(sizes, default=0) <= LARGEST_MODE) or any(
            sizes[axes[a]] != n for _, active in placed for a, n, _ in active
        ):
            return None
        return cls(sizes, [(scale, {axes[a]: M for a, _, M in active}) for scale, active in placed])

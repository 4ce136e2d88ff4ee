"""Chains whose distribution in time is known to 40 digits, hidden inside larger compositions."""

import mpmath
import numpy as np

import kronmap as km
from hard.chains import bystanders, decades, line, stiff


def stiff_chain(rng):
    """Rates over 18 decades, at any time until the slowest has acted."""
    moves = stiff(rng)[0]
    while len(moves) > 12:
        moves = stiff(rng)[0]
    return moves / moves.max() * decades(rng, 0, 5), decades(rng, -3, 5)


def oscillating(rng):
    """A ring that turns up to a hundred times, far faster than it forgets its place."""
    n = rng.integers(5, 25)
    speed = decades(rng, -1, 2)
    return speed * np.roll(np.diag(rng.uniform(0.9, 1.1, n)), 1, 1), n * decades(rng, -1, 2) / speed


def rare(rng):
    """A climb against the drift to an absorbing top, with a chance down to 1e-60."""
    n = rng.integers(2, 14)
    up = decades(rng, -4, 0) * rng.uniform(0.5, 1, n)
    return line(up, np.append(rng.uniform(1, 3, n - 1), 0)), decades(rng, -1, 6)


TRANSIENT = {"stiff transient": stiff_chain, "oscillating": oscillating, "rare transient": rare}


class HiddenTransient:
    """The chance of one state at some times, or the time that is spent there until then."""

    def __init__(self, make, rng, states):
        self.moves, last = make(rng)
        n = len(self.moves)
        unit = decades(rng, -9, 9)
        others, _ = bystanders(rng, states / n)
        parts = [km.Component(np.eye(len(M))[0], {}, M * unit) for M in others]
        self.place = int(rng.integers(len(parts) + 1))
        parts.insert(self.place, km.Component(np.eye(n)[0], {}, self.moves * unit))
        self.model = km.compose(parts)
        self.state = n - 1 if make is rare else int(rng.integers(n))
        self._times = last * np.array([1 / 64, 1 / 2, 1])
        self.times = self._times / unit

    def found(self):
        return self.model.reward({self.place: lambda own: own == self.state}, self.times)

    def exact(self):
        with mpmath.workdps(110):
            Q = mpmath.matrix(self.moves.tolist())
            for i in range(Q.rows):
                Q[i, i] -= sum(Q[i, :])
            first = mpmath.expm(Q * self._times[0])
            half = first**32
            return [float(P[0, self.state]) for P in (first, half, half * half)]

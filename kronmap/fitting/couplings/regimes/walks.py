"""How a row moves along its cycle, and the correlations that follow at each lag.

A row stays, steps forward or back, or restarts anywhere. That multiplies the means' Fourier
coefficient at the angle w by f = stay + forward exp(iw) + back exp(-iw). So the correlations at lag
j are a sum over the coefficients, each weighted by f^j.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from kronmap.fitting.couplings.regimes.cycles import Cycles
from kronmap.linalg.arrays import Array

_SINGLE_FROM = 100  # Columns, from which single precision is worth its errors of 1e-6.


class RegimeWalk(NamedTuple):
    """The chances of the three moves. With the rest, a row restarts."""

    stay: float
    forward: float
    back: float = 0.0

    def factors(self, angles: Array) -> Array:
        """Return f at some angles."""
        turn = np.exp(1j * angles)
        return np.asarray(self.stay + self.forward * turn + self.back / turn)

    def transitions(self, cycles: Cycles) -> Array:
        """Return the regimes' stochastic matrix."""
        P = (1 - sum(self)) * np.tile(cycles.shares, (len(cycles.shares), 1))
        for members in cycles.members:
            regimes = np.arange(members.start, members.stop)
            for shift, chance in zip((0, -1, 1), self, strict=True):
                P[regimes, np.roll(regimes, shift)] += chance
        return np.asarray(P)


class LagProducts:
    """The mean products of the columns at some lags, as a function of the regimes' means."""

    def __init__(self, cycles: Cycles, walk: RegimeWalk, lags: Array, K: int) -> None:
        self.cycles = cycles
        self._real, self._complex = ("f4", "c8") if K >= _SINGLE_FROM else ("f8", "c16")
        angles = []
        self._units = []
        for members in cycles.members:
            turns = scipy.fft.rfftfreq(members.stop - members.start)
            angles.append(2 * np.pi * turns)
            mirrored = np.where((turns == 0) | (turns == 0.5), 1, 2)
            self._units.append(np.sqrt(mirrored * cycles.shares[members.start]).astype(self._real))
        powers = walk.factors(np.concatenate(angles)) ** lags[:, None]
        self._powers = np.where(np.abs(powers) < 1e-12, 0, powers).astype(self._complex)
        self._by_pair = len(lags) > K  # The products of all pairs are then the smaller table.

    def largest_gain(self, weights: Array) -> float:
        """Return the most that the lags, with these weights, make of one coefficient."""
        return float((weights @ np.abs(self._powers) ** 2).max())

    def coefficients(self, M: Array) -> Array:
        """Return the Fourier coefficients, in units that keep the mean square."""
        parts = [
            scipy.fft.rfft(M[:, members].astype(self._real), norm="ortho") * units
            for members, units in zip(self.cycles.members, self._units, strict=True)
        ]
        return np.hstack(parts)

    def _means(self, coefficients: Array) -> Array:
        parts = np.split(coefficients, np.cumsum([len(own) for own in self._units])[:-1], axis=1)
        means = [
            scipy.fft.irfft(part / units, members.stop - members.start, norm="ortho")
            for part, units, members in zip(parts, self._units, self.cycles.members, strict=True)
        ]
        return np.hstack(means)

    def products(self, C: Array) -> Array:
        """Return lags x columns x columns, for the coefficients C."""
        K = len(C)
        if self._by_pair:
            pairs = (C[:, None] * C.conj()).reshape(K * K, -1)
            found = self._powers.view(self._real) @ pairs.view(self._real).T
            return np.asarray(found.reshape(-1, K, K))
        return np.asarray(C.view(self._real) @ (self._powers[:, None] * C).view(self._real).mT)

    def slope(self, C: Array, pull: Array) -> Array:
        """Return the gradient of the sum of `pull` times the products, over each regime's share."""
        K = len(C)
        pull = pull.astype(self._real)
        if self._by_pair:
            summed = pull.reshape(-1, K * K).T @ self._powers.view(self._real)
            by_pair = summed.view(self._complex).reshape(K, K, -1)
            return self._means(np.einsum("klw,lw->kw", by_pair + by_pair.conj().swapaxes(0, 1), C))
        flat = C.view(self._real)
        total = ((pull[0] + pull[0].T) @ flat).view(self._complex)  # The first lag is 0.
        for own, powers in zip(pull[1:], self._powers[1:], strict=True):
            total += powers * (own @ flat).view(self._complex)
            total += powers.conj() * (own.T @ flat).view(self._complex)
        return self._means(total)

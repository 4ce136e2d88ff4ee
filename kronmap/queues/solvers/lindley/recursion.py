"""The single-server queue of a regime model, by Lindley's equation on a lattice.

At light load a wait is the difference of one work and one gap, so constants and narrow branches
show in it. Phases resolve those slowly, and a lattice quickly: each value is split between its two
neighbouring points so that its mean is kept, which leaves an error of the order of the squared
step. Waits are short there, so the lattice is too. All times are in units of the mean work.

The equation is W' = max(W + work - gap, 0) (Lindley, 1952). Its sums are convolutions, which the
fast Fourier transform makes cheap.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.sparse.linalg import LinearOperator, bicgstab

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import Erlangs
from kronmap.queues.distributions import cell_slopes
from kronmap.queues.result import settling_error

_FIRST_STEP = 0.25
_FIRST_POINTS = 64
_MOST_ENTRIES = 2**20  # Points times regimes.
_MOST_WORK = 2**24  # Entries times iterations of one solution: a second or two.
_RESIDUAL = 1e-8
_FAR_SHARE = 1e-4  # Of the mean wait, that the far half of the lattice may hold.
_NO_WAIT = 1e-9  # A mean wait below this is the rounding of the transforms.
_FINER = 16  # Steps of the sojourn's lattice in one of the wait's, as the work may be constant.


class RegimeTime(NamedTuple):
    """A column as a time: its branches, and each regime's mix of them."""

    branches: Erlangs
    mixes: Array

    def tails(self, step: float, points: int) -> Array:
        """Return P(X > j step) on the lattice, as regimes x points."""
        excess = self.branches.excesses(step * np.arange(points + 1))
        return np.asarray(self.mixes @ -np.diff(excess, axis=0).T / step)

    def atoms(self, step: float, points: int) -> Array:
        """Return the probability of the constant at each point, as regimes x points."""
        places = np.rint(self.branches.means / step)
        on_point = self.branches.constant[:, None] & (places[:, None] == np.arange(points))
        return np.asarray(self.mixes @ on_point)


class LindleyWalk(NamedTuple):
    """A regime chain with its stationary shares, its gap, and the parts of its work.

    `classes` holds each one's probability in each regime.
    """

    P: Array
    shares: Array
    gap: RegimeTime
    works: Sequence[RegimeTime]
    classes: Mapping[str, Array]


class FineTails(NamedTuple):
    """P(time > j step, and the customer's regime is s), as regimes x points.

    `wait_jumps` and `sojourn_jumps` are the parts of those tails that come from atoms.
    """

    step: float
    waits: Array
    sojourns: Array
    wait_jumps: Array
    sojourn_jumps: Array


def _masses(tails: Array, totals: Array | float = 1.0) -> Array:
    return np.asarray(-np.diff(tails, prepend=np.broadcast_to(totals, (len(tails), 1))))


def _plus(tails: Array, other: Array, totals: Array | float = 1.0) -> Array:
    """Return the tails of a sum, whose first part has the masses `totals` in all."""
    points = tails.shape[1]
    size = next_fast_len(2 * points, real=True)
    spread = irfft(rfft(tails, size) * rfft(_masses(other), size), size)[:, :points]
    return np.asarray(spread + totals * other)


def _work(walk: LindleyWalk, step: float, points: int) -> Array:
    return reduce(_plus, (part.tails(step, points) for part in walk.works))


def _solved(system: Callable[[Array], Array], b: Array, guess: Array) -> Array:
    floor = 1e-15 * np.sqrt(guess.size)  # The rounding of a transform.
    most = min(_MOST_WORK // guess.size, 1000)
    operator = LinearOperator((guess.size,) * 2, system, dtype=float)
    x, _ = bicgstab(operator, b, guess.ravel(), rtol=_RESIDUAL, atol=floor, maxiter=most)
    residual = np.linalg.norm(system(x) - b)
    if not residual <= 10 * max(_RESIDUAL * np.linalg.norm(b), floor):
        raise ConvergenceError(f"Lindley's equation has a residual of {residual:.1e}.")
    return np.asarray(x)


def _tails_of(masses: Array) -> Array:
    return np.asarray(masses.sum(axis=1, keepdims=True) - np.cumsum(masses, axis=1))


class Lattice:
    """The solved queue. `waits[s, j]` is P(wait > j step, and the customer's regime is s)."""

    def __init__(self, walk: LindleyWalk, step: float, guess: Array, aligned: bool) -> None:
        """If the lattice is `aligned` with the constants, it keeps the atoms apart."""
        self._aligned = aligned
        if guess.size > _MOST_ENTRIES * min(1, _FIRST_STEP / step / 4):  # Room to halve it twice.
            raise ConvergenceError("The waits are too long for a lattice.")
        self.walk = walk
        self.step = step
        points = guess.shape[1]
        self._size = next_fast_len(2 * points, real=True)
        self._work = _work(walk, step, points)
        self._gap = rfft(_masses(walk.gap.tails(step, points)), self._size).conj()
        rise = rfft(_masses(self._work), self._size)

        def unexplained(waits: Array) -> Array:
            sojourns = rfft(waits.reshape(guess.shape), self._size) * rise
            return np.asarray(waits - self._after_gap(sojourns).ravel())

        alone = self._after_gap(rfft(walk.shares[:, None] * self._work, self._size)).ravel()
        waits = _solved(unexplained, alone, guess)
        self.waits: Array = waits.reshape(guess.shape)
        self.mean = step * float(waits.sum())

    def _after_gap(self, spectra: Array) -> Array:
        """Take transformed tails to the next customer's regime, and subtract its gap."""
        moved = (self.walk.P.T @ spectra.view(float)).view(complex)
        return irfft(moved * self._gap, self._size)[:, : self._work.shape[1]]

    @cached_property
    def _atoms(self) -> tuple[Array, Array]:
        """The probability of each point as an atom of the wait, and of the sojourn.

        An atom comes from an atom, by way of a constant work and a constant gap.
        """
        walk = self.walk
        shape = self.waits.shape
        if not self._aligned:
            return np.zeros(shape), np.zeros(shape)
        size = next_fast_len((1 + len(walk.works)) * shape[1], real=True)
        work = np.prod([rfft(part.atoms(self.step, shape[1]), size) for part in walk.works], axis=0)
        gap = rfft(walk.gap.atoms(self.step, shape[1]), size).conj()

        def onward(masses: Array) -> Array:
            following = irfft(walk.P.T @ (rfft(masses, size) * work) * gap, size)[:, : shape[1]]
            # The first cell's mean tail lacks half the smooth part of the next cell.
            following[:, 0] = following[:, 1] / 2
            return np.asarray(following)

        def unexplained(masses: Array) -> Array:
            return np.asarray(masses - onward(masses.reshape(shape)).ravel())

        empty = np.zeros(shape)
        empty[:, 0] = walk.shares - 1.5 * self.waits[:, 0] + 0.5 * self.waits[:, 1]
        waits = _solved(unexplained, empty.ravel(), empty).reshape(shape)
        return waits, irfft(rfft(waits, size) * work, size)[:, : shape[1]]

    @cached_property
    def fine(self) -> FineTails:
        """A finer step, and the tails of the wait and of the sojourn on its lattice."""
        times = int(np.clip(4 * _MOST_ENTRIES // self.waits.size, 1, _FINER))
        shares = self.walk.shares[:, None]
        jumps = [_tails_of(masses) for masses in self._atoms]
        wait_jumps, sojourn_jumps = (np.repeat(tails, times, axis=1) for tails in jumps)
        waits = _refined(self.waits - jumps[0], times) + wait_jumps
        work = _work(self.walk, self.step / times, waits.shape[1])
        sojourns = _plus(np.minimum(waits, shares), work, shares)
        return FineTails(self.step / times, waits, sojourns, wait_jumps, sojourn_jumps)

    def excess_work(self) -> Iterator[float]:
        """Yield the mean excess of a sojourn over no gap, over the next one, the next two, ..."""
        left = _plus(self.waits, self._work, self.walk.shares[:, None])
        while True:
            yield self.step * float(left.sum())
            left = self._after_gap(rfft(left, self._size))


def _refined(tails: Array, times: int) -> Array:
    """Split each cell along the local slope, which keeps its mean."""
    offsets = (np.arange(times) + 0.5) / times - 0.5
    split = tails[:, :, None] + cell_slopes(tails)[:, :, None] * offsets
    return np.asarray(split.reshape(len(tails), -1))


def solve_on_lattice(
    walk: LindleyWalk, tol: float, constants: float | None
) -> tuple[Lattice, Lattice, float]:
    """Lengthen the lattice, then refine it to `tol`. Returns it, the one before, and the error.

    `constants` is a step of which all constants are multiples.

    Raises:
        ConvergenceError: The waits are too long, or the branches too far apart.
    """
    aligned = constants is not None
    step = _FIRST_STEP
    if constants is not None:
        step = constants / math.ceil(constants / _FIRST_STEP)
    points = math.ceil(_FIRST_POINTS * _FIRST_STEP / step)
    lattice = Lattice(walk, step, np.zeros((len(walk.P), points)), aligned)
    far = np.inf
    while not far < min(_FAR_SHARE, tol / 10):
        points = lattice.waits.shape[1]
        coarser = lattice
        lattice = Lattice(walk, step, np.pad(lattice.waits, ((0, 0), (0, points))), aligned)
        # A rare long work may lie beyond both lengths. It adds at most its mean square to a wait.
        edge = np.array([points * step / len(walk.works)])
        beyond = sum(walk.shares @ w.mixes @ w.branches.excesses(edge, 2)[0] for w in walk.works)
        far = (abs(lattice.mean - coarser.mean) + beyond) / max(lattice.mean, _NO_WAIT)
    noise = 10 * _RESIDUAL * (1 + lattice.mean) ** 2
    if aligned and all(time.branches.constant.all() for time in (walk.gap, *walk.works)):
        return lattice, lattice, far + noise
    means = [lattice.mean]
    while (error := settling_error(means) + far) > tol:
        coarser = lattice
        lattice = Lattice(walk, lattice.step / 2, _refined(lattice.waits, 2), aligned)
        means.append(lattice.mean)
    return lattice, coarser, error

"""A PH of higher order for any ME whose density is positive (Mocanu and Commault, 1999).

A real eigenvalue becomes one phase, and a complex pair a ring of equal phases. Those stand in a
line, with the slowest first. If the initial vector then has a negative entry, a tail of equal fast
phases takes over the first moments of time, until it has none.
"""

import math

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, dense, whole_number
from kronmap.models.distributions.discrete import MG, from_twin
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.representations.similarity import minimal

_REAL = 1e-5  # Rounding splits a repeated eigenvalue into a pair that is about so near the axis.
_NEGLIGIBLE = 1e-11
_SPEEDS = np.geomspace(0.5, 1000, 120)  # Of the tail, beside the fastest phase.


def _rings(A: Array, most: int) -> list[tuple[int, float, float]]:
    """Return the phases, the rate and the chance of another round, of each ring."""
    decays = -np.linalg.eigvals(A)
    is_real = np.abs(decays.imag) <= _REAL * np.abs(decays)
    rings = [(1, float(rate), 0.0) for rate in np.sort(decays.real[is_real])]
    slowest = rings[0][1] if rings else math.inf
    for decay in decays[~is_real & (decays.imag > 0)]:
        if not decay.real > slowest:
            raise InvalidModelError(
                "A slowest mode of this distribution oscillates, so it is no PH."
            )
        n = max(3, math.floor(math.pi / math.atan((decay.real - slowest) / decay.imag)) + 1)
        if n > most:
            raise ConvergenceError(f"One pair of eigenvalues needs {n:,} phases. Raise max_order.")
        radius = decay.imag / math.sin(2 * math.pi / n)
        rate = decay.real + radius * math.cos(2 * math.pi / n)
        rings.append((n, rate, (radius / rate) ** n))
    return sorted(rings, key=lambda own: own[1] * (1 - own[2] ** (1 / own[0])))


def _line(rings: list[tuple[int, float, float]]) -> Array:
    rates = np.repeat([rate for _, rate, _ in rings], [n for n, _, _ in rings])
    G = np.diag(rates[:-1], 1) - np.diag(rates)
    first = 0
    for n, rate, again in rings:
        last = first + n - 1
        G[last, first] += again * rate
        G[last, last + 1 : last + 2] *= 1 - again
        first += n
    return np.asarray(G)


def _start_in(G: Array, law: ME) -> Array:
    """Return alpha B for the B with A B = B G, whose columns follow from the last."""
    A = dense(law.A)
    B = np.zeros((len(A), len(G)))
    B[:, -1] = law.exit_rates / -G[-1].sum()
    for j in range(len(G) - 1, 0, -1):
        B[:, j - 1] = (A @ B[:, j] - B[:, j:] @ G[j:, j]) / G[j - 1, j]
    return np.asarray(law.alpha @ B)


def _with_tail(alpha: Array, G: Array, speeds: Array, most: int) -> tuple[Array, Array] | None:
    """Return the form with the shortest tail at any of some speeds, if there is one."""
    exits = -G.sum(axis=1)
    starts = np.tile(alpha, (len(speeds), 1))
    tails = np.zeros((len(speeds), 0))
    for length in range(most - len(G) + 1):
        is_valid = np.hstack([starts, tails]).min(axis=1) >= -_NEGLIGIBLE
        if is_valid.any():
            best = int(is_valid.argmax())
            longer = _line([(1, speeds[best], 0.0)] * (len(G) + length))
            longer[: len(G)] = np.hstack([G, np.outer(exits, np.eye(1, length))])
            return np.append(starts[best], tails[best]).clip(min=0), longer
        tails = np.column_stack([starts @ exits / speeds, tails])
        starts = starts + starts @ G / speeds[:, None]
    return None


def monocyclic_form(distribution: ME | MG, *, max_order: int = 200) -> PH | MG:
    """Return a PH that equals an ME, with more phases if it needs them; for an MG, a DPH.

    Its phases stand in one line, and each is in at most one cycle. With real eigenvalues there is
    no cycle at all.

    Args:
        distribution: One whose density is positive, and whose slowest mode does not oscillate.
        max_order: The most phases.

    Returns:
        The PH, or the DPH.

    Raises:
        InvalidModelError: No PH can equal it.
        ConvergenceError: None was found within `max_order`.

    Examples:
        >>> wavy = km.ME([0.2, 0.3, 0.5], [[-1, 0, 0], [0, -3, 2], [0, -2, -3]])
        >>> km.equivalent(km.monocyclic_form(wavy), wavy)
        True
    """
    is_discrete = isinstance(distribution, MG)
    law = minimal(distribution.continuous if isinstance(distribution, MG) else distribution)
    if not isinstance(law, ME):
        raise InvalidModelError("monocyclic_form needs a distribution.")
    most = whole_number(max_order, "max_order", 1)
    G = _line(_rings(dense(law.A), most))
    alpha, fastest = _start_in(G, law), -G.diagonal().min()
    if abs(alpha.sum() - law.alpha.sum()) > 1e-7:
        raise ConvergenceError("The monocyclic form of this matrix cannot be found in doubles.")
    with np.errstate(over="ignore", invalid="ignore"):
        found = _with_tail(alpha, G, np.ones(1) if is_discrete else fastest * _SPEEDS, most)
    if found is None or (is_discrete and fastest > 1 + _NEGLIGIBLE):
        raise ConvergenceError(
            f"No monocyclic form of order up to {most} was found. There is none if the density"
            " touches zero; km.find_negative_density looks for that."
        )
    made = PH(found[0] * law.alpha.sum() / found[0].sum(), found[1])
    return from_twin(made) if is_discrete else made

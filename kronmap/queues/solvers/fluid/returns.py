"""Where a Markovian fluid, which rises and falls at rate 1, first returns to its level.

T is the generator of the phases, the rising ones first. Psi(i, j) is the chance that a fluid which
rises in phase i first returns in phase j. It solves T+- + T++ Psi + Psi T-- + Psi T-+ Psi = 0.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.doubling import solve_markov_riccati, solve_riccati
from kronmap.linalg.markov.small_chains import relaxation_time

_EPS = float(np.finfo(float).eps)
_GOOD_ENOUGH = 1e-9


class Returns(NamedTuple):
    """Psi; K = T++ + Psi T-+; the generator H = T-- + T-+ Psi; and the error of their sums."""

    Psi: Array
    K: Array
    H: Array
    error: float


def _with(T: Array, Psi: Array, error: float) -> Returns:
    n = len(Psi)
    return Returns(Psi, T[:n, :n] + Psi @ T[n:, :n], T[n:, n:] + T[n:, :n] @ Psi, error)


def first_returns(T: Array, rising: int, load: float) -> Returns:
    """Solve a fluid that spends `load` times as long rising as falling, with a load below 1."""
    n = rising
    if not n:
        return _with(T, np.zeros((0, len(T))), _EPS)
    rates = -np.diag(T)
    scale = float(np.exp(np.log(rates[rates > 0]).mean()))
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        shift = scale / (len(T) - n)  # It moves the eigenvalue 0, which keeps heavy load exact.
        Psi = solve_riccati(-T[:n, :n], shift - T[n:, n:], shift + T[:n, n:], T[n:, :n], scale)
        quick = _with(T, Psi.clip(0), 0.0)
        residual = np.abs(T[:n, n:] + quick.K @ quick.Psi + quick.Psi @ T[n:, n:]).max()
        level = np.abs(np.linalg.solve(quick.K, np.ones(n))).max()
        error = 4 * max(residual, _EPS * rates.max()) * max(level, relaxation_time(quick.H))
        if error < _GOOD_ENOUGH:
            return quick._replace(error=float(error + _EPS / (1 - load)))
    return _with(T, solve_markov_riccati(T, n), _EPS * (100 + len(T)) / (1 - load))

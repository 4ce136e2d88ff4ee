"""Two published methods that have no package to call: VARTA, and the EM algorithm of EMpht."""

import numba
import numpy as np
from scipy.stats import norm, rankdata


class Varta:
    """A normal VAR(1) under the columns' own quantiles (Biller and Nelson, 2003).

    The base process is fitted to the rows' normal scores, which is its maximum likelihood.
    """

    def __init__(self, rows):
        self.ordered = np.sort(rows, axis=0)
        scores = norm.ppf((rankdata(rows, axis=0) - 0.5) / len(rows))
        scores = (scores - scores.mean(axis=0)) / scores.std(axis=0)
        self.step = np.linalg.lstsq(scores[:-1], scores[1:])[0]
        self.noise = np.cov(scores[1:] - scores[:-1] @ self.step, rowvar=False)

    def sample(self, n, rng):
        zero = np.zeros(len(self.step))
        base = np.random.default_rng(rng).multivariate_normal(zero, self.noise, n + 100)
        for t in range(1, len(base)):
            base[t] += base[t - 1] @ self.step
        ranks = (norm.cdf(base[100:]) * len(self.ordered)).astype(int)
        return np.take_along_axis(self.ordered, ranks.clip(max=len(self.ordered) - 1), axis=0)


@numba.njit(fastmath=True)
def _slopes(T, ends, y, out):
    """Rows of y: the phases at a time; for each end, its chances and their convolutions."""
    p = len(T)
    for i in range(p):
        out[0, i] = 0.0
        for j in range(p):
            out[0, i] += y[0, j] * T[j, i]
    for row in range(1, len(y)):
        end, source = divmod(row - 1, p + 1)
        for i in range(p):
            total = y[0, source - 1] * ends[end, i] if source else 0.0
            for j in range(p):
                total += T[i, j] * y[row, j]
            out[row, i] = total


@numba.njit(fastmath=True)
def _runge_kutta(T, ends, y, h, work):
    point, slope, total = work[0], work[1], work[2]
    point[:], total[:] = y, y
    for ahead, weight in ((0.5, 1 / 6), (0.5, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
        _slopes(T, ends, point, slope)
        for row in range(len(y)):
            for i in range(len(T)):
                total[row, i] += h * weight * slope[row, i]
                point[row, i] = y[row, i] + h * ahead * slope[row, i]
    y[:] = total


@numba.njit(fastmath=True)
def empht_step(alpha, T, times, is_censored):
    """Return one step of EM on rising times, and the log-likelihood before it.

    Asmussen, Nerman and Olsson (1996), with Olsson's (1996) terms for censored times.
    """
    p = len(T)
    ends = np.ones((2, p))
    ends[0] = -T.sum(axis=1)
    y, work = np.zeros((2 * p + 3, p)), np.empty((3, 2 * p + 3, p))
    y[0], y[1], y[p + 2] = alpha, ends[0], ends[1]
    starts, exits, flows = np.zeros(p), np.zeros(p), np.zeros((p, p))
    longest, now, loglik = 0.1 / -np.diag(T).min(), 0.0, 0.0
    for n in range(len(times)):
        steps = int(np.ceil((times[n] - now) / longest))
        for _ in range(steps):
            _runge_kutta(T, ends, y, (times[n] - now) / steps, work)
        now, first, chance = times[n], 1 + (p + 1) * is_censored[n], 0.0
        for i in range(p):
            chance += alpha[i] * y[first, i]
        loglik += np.log(chance)
        for i in range(p):
            starts[i] += alpha[i] * y[first, i] / chance
            exits[i] += 0.0 if is_censored[n] else ends[0, i] * y[0, i] / chance
            for j in range(p):
                flows[i, j] += y[first + 1 + i, j] / chance
    stays = np.diag(flows).copy()
    moves = (T - np.diag(np.diag(T))) * flows / stays[:, None]
    return starts / len(times), moves - np.diag(moves.sum(axis=1) + exits / stays), loglik

"""Chains with a known stationary vector or passage time, hidden inside larger compositions."""

from functools import reduce
from itertools import product
from typing import NamedTuple

import mpmath
import numpy as np
from scipy.special import logsumexp, softmax

import kronmap as km


class Hidden(NamedTuple):
    """A composition, its exact vector, and a set of states of one component to ask about."""

    model: object
    vector: np.ndarray
    place: int
    asked: np.ndarray

    def marginal(self, vector):
        sizes = [part.order for part in self.model.components]
        return np.moveaxis(vector.reshape(sizes), self.place, 0).reshape(len(self.asked), -1).sum(1)


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def line(up, down):
    return np.diag(up, 1) + np.diag(down, -1)


def wells(rng):
    """A birth-death chain with two to four wells, behind barriers of up to 1e26."""
    count = rng.integers(2, 5)
    heights = rng.uniform(0, 6, 2 * count - 1)
    heights[1::2] += rng.uniform(3, 60, count - 1)
    energy = np.interp(
        np.linspace(0, len(heights) - 1, rng.integers(12, 100)), np.arange(len(heights)), heights
    )
    up = decades(rng, -0.3, 0.3, len(energy) - 1)
    return line(up, up * np.exp(np.diff(energy))), softmax(-energy)


def from_cycles(cycles, flows, vector):
    """Flows around cycles balance in every state, so any vector can be made stationary."""
    total = np.zeros((len(vector), len(vector)))
    for states, flow in zip(cycles, flows, strict=True):
        total[states, np.roll(states, 1)] += flow
    return total / vector[:, None], vector


def stiff(rng):
    """A chain that is not reversible, with rates over 18 decades."""
    n = rng.integers(3, 40)
    cycles = [rng.permutation(n)] + [rng.permutation(n)[: rng.integers(2, 4)] for _ in range(n)]
    vector = decades(rng, -9, 0, n)
    return from_cycles(cycles, decades(rng, -9, 0, n + 1), vector / vector.sum())


def blocks(rng):
    """Nearly decomposable blocks, linked by flows of 1e-4 to 1e-16."""
    count = rng.integers(2, 7)
    size = rng.integers(2, 12)
    firsts = size * np.arange(count)
    inner = [first + rng.permutation(size) for first in np.repeat(firsts, 2)]
    links = [rng.permutation(firsts) + rng.integers(size, size=count) for _ in range(2)]
    flows = np.append(decades(rng, -1, 0, len(inner)), decades(rng, -16, -4, 2))
    vector = decades(rng, -1, 0, count * size) * np.repeat(decades(rng, -3, 0, count), size)
    return from_cycles(inner + links, flows, vector / vector.sum())


def bystanders(rng, states):
    """Return finite queues with about so many states in all, each with its exact vector."""
    count = max(1, round(np.log(max(states, 2)) / np.log(rng.uniform(4, 40))))
    size = max(2, round(states ** (1 / count)))
    loads = rng.uniform(0.5, 1.2, count)
    moves = [line(np.full(size - 1, load), np.ones(size - 1)) for load in loads]
    return moves, [softmax(np.arange(size) * np.log(load)) for load in loads]


def hidden(make):
    """Permute a chain, and let a neighbour set its speed, which keeps the product form."""

    def build(rng, states):
        moves, vector = make(rng)
        unit = decades(rng, -9, 9)
        order = rng.permutation(len(vector))
        others, vectors = bystanders(rng, states / len(vector))
        events = [{"step": np.diag(decades(rng, -0.5, 0.5, len(others[0])))}] + [{}] * len(others)
        parts = [
            km.Component(np.eye(len(M))[0], own, M * unit)
            for M, own in zip(others, events, strict=False)
        ]
        place = int(rng.integers(len(parts) + 1))
        parts.insert(place, km.Component(np.eye(len(order))[0], {"step": moves[order][:, order]}))
        vectors.insert(place, vector[order])
        model = km.compose(parts, sync=["step"], rates={"step": unit})
        return Hidden(model, reduce(np.kron, vectors), place, order >= len(order) // 2)

    return build


def closed_ring(rng, states):
    """Jobs in a ring of stations with very different speeds (Gordon and Newell, 1967)."""
    stations = int(rng.integers(3, 5))
    size = max(3, round((4 * states) ** (1 / stations)))
    speeds = decades(rng, -1, 1, stations) * decades(rng, -9, 9)
    orders = [rng.permutation(size) for _ in speeds]
    parts = []
    for k, order in enumerate(orders):
        events = {f"e{k}": np.eye(size, k=-1), f"e{(k - 1) % stations}": np.eye(size, k=1)}
        permuted = {name: M[order][:, order] for name, M in events.items()}
        parts.append(km.Component(order == (0 if k else size - 1), permuted))
    rates = {f"e{k}": speed for k, speed in enumerate(speeds)}
    logs = reduce(
        np.add.outer,
        [-jobs * np.log(s / speeds[0]) for jobs, s in zip(orders, speeds, strict=True)],
    )
    logs[reduce(np.add.outer, orders) != size - 1] = -np.inf
    model = km.compose(parts, sync=rates, rates=rates)
    return Hidden(model, softmax(logs.ravel()), 0, orders[0] >= size // 2)


def spins(rng, states):
    """A ring of spins that tend to agree. Its two wells show in no single component."""
    count = max(3, round(np.log2(states)))
    coupling = rng.uniform(0.2, 6)
    fields = rng.normal(0, 0.3, count)
    signs = rng.choice([-1, 1], count)[:, None] * [-1, 1]  # The spin of each local state.
    unit = decades(rng, -9, 9)
    events = [{} for _ in range(count)]
    rates = {}
    for k, left, right in product(range(count), (0, 1), (0, 1)):
        name = f"{k} {left} {right}"
        pull = fields[k] + coupling * (signs[k - 1, left] + signs[(k + 1) % count, right])
        events[k][name] = np.exp(-signs[k] * pull)[:, None] * (1 - np.eye(2))
        events[k - 1][name] = np.diag(np.eye(2)[left])
        events[(k + 1) % count][name] = np.diag(np.eye(2)[right])
        rates[name] = unit
    values = np.stack(np.meshgrid(*signs, indexing="ij"), -1).reshape(-1, count)
    logs = values @ fields + coupling * (values * np.roll(values, 1, axis=1)).sum(axis=1)
    model = km.compose([km.Component([1, 0], own) for own in events], sync=rates, rates=rates)
    return Hidden(model, np.exp(logs - logsumexp(logs)), 0, signs[0] > 0)


STATIONARY = {
    "wells": hidden(wells),
    "rates over 18 decades": hidden(stiff),
    "nearly decomposable": hidden(blocks),
    "closed product form": closed_ring,
    "ring of spins": spins,
}


class RareTarget:
    """A birth-death chain that must climb to its top, in a mean time of up to 1e40 steps."""

    def __init__(self, rng, states):
        n = rng.integers(2, 30)
        unit = decades(rng, -9, 9)
        slopes = rng.dirichlet(np.ones(n)) * rng.uniform(0, 40) + rng.normal(0, 0.2, n)
        self.down = unit * decades(rng, -0.5, 0.5, n)  # From state k + 1.
        self.up = self.down / 10**slopes
        order = rng.permutation(n + 1)
        others, _ = bystanders(rng, states / n)
        parts = [km.Component(np.eye(len(M))[0], {}, M * unit) for M in others]
        place = int(rng.integers(len(parts) + 1))
        parts.insert(place, km.Component(order == 0, {}, line(self.up, self.down)[order][:, order]))
        self.model = km.compose(parts)
        self.target = {place: int(order.argmax())}

    def _steps(self):
        return zip(map(mpmath.mpf, self.up), [0, *map(mpmath.mpf, self.down)], strict=False)

    def mean_and_deviation(self):
        """Add up the independent times from each state to the next."""
        mean = variance = first = second = 0
        with mpmath.workdps(40):
            for up, down in self._steps():
                following = (1 + down * first) / up
                second = 2 * following**2 + down / up * second
                first = following
                mean += first
                variance += second - first**2
            return float(mean), float(mpmath.sqrt(variance))

    def cdf(self, time):
        def transform(s):
            total = step = 1
            for up, down in self._steps():
                step = up / (s + up + down * (1 - step))
                total *= step
            return total / s

        with mpmath.workdps(70):
            return float(mpmath.invertlaplace(transform, time, method="talbot", degree=70))

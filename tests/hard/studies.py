"""Hard design studies and chains in discrete time. Each gives its true over its stated error."""

import tempfile
from itertools import combinations
from pathlib import Path

import mpmath
import numpy as np

import kronmap as km
from hard.chains import blocks, bystanders, decades, stiff, wells

FIGURE = 1e-7  # The relative error that the manual states.


def small_chain(rng):
    while True:
        moves, vector = rng.choice([wells, stiff, blocks])(rng)
        if len(moves) <= 20:
            return moves, vector


def among_others(part, rng, states):
    others = [
        km.Component(np.eye(len(M))[0], {}, M) for M in bystanders(rng, states / part.order)[0]
    ]
    return [part, *others]


def exact_share(events, factors, asked):
    Q = sum((mpmath.matrix(E.tolist()) * factors.get(name, 1) for name, E in events.items()), 0)
    for i in range(Q.rows):
        Q[i, i] -= sum(Q[i, :])
    Q[:, 0] = mpmath.ones(Q.rows, 1)
    return sum(mpmath.lu_solve(Q.T, mpmath.eye(Q.rows)[:, 0])[int(i)] for i in asked.nonzero()[0])


def sensitivities(rng, states):
    """The moves of a stiff or metastable chain are shared out among three events."""
    moves, _ = small_chain(rng)
    owners, asked = rng.integers(3, size=moves.shape), np.arange(len(moves)) < len(moves) / 2
    events = {f"e{k}": moves * (owners == k) for k in range(3)}
    model = km.compose(among_others(km.Component(np.eye(len(moves))[0], events), rng, states))
    found = model.sensitivity({0: asked})
    with mpmath.workdps(120):
        step, base = mpmath.mpf(10) ** -40, exact_share(events, {}, asked)
        exact = {e: (exact_share(events, {e: 1 + step}, asked) - base) / step for e in events}
    return max(abs(found[e] - float(exact[e])) / (found.errors[e] + 1e-13 * base) for e in events)


def vanishing_loops(rng, states):
    """On its way into a state, each move goes up to 1e12 times round a loop that takes no time."""
    moves, vector = small_chain(rng)
    n = len(moves)
    steps = {"leave": (0, 1, moves), "spin": (1, 2, np.eye(n)), "back": (2, 1, np.eye(n))}
    steps["land"] = 1, 0, np.eye(n)
    events = {e: np.kron(np.outer(*np.eye(3)[[i, j]]), M) for e, (i, j, M) in steps.items()}
    parts = among_others(km.Component(np.eye(3 * n)[0], events), rng, states / 4)
    model = km.compose(parts, immediate={"spin": decades(rng, 0, 12), "back": 1, "land": 1})
    matters = vector > 1e-18
    return np.abs(model.marginal(0)[:n] / vector - 1)[matters].max() / (10 * FIGURE)


def largest_lives(rng, _):
    """The largest of exponential lives whose means span eight decades, in two regimes."""
    means, share = decades(rng, -4, 4, (rng.integers(2, 8), 2)), decades(rng, -6, -0.3)
    regimes = km.Regimes([[share, 1 - share]] * 2, [np.eye(2)] * len(means))
    found = km.maximum(km.MDMAP([km.Branches(own, [1, 1]) for own in means], regimes)).mean()
    subsets = [own for k in range(len(means)) for own in combinations(1 / means, k + 1)]
    exact = sum((-1) ** (len(own) + 1) / np.sum(own, axis=0) for own in subsets) @ [
        share,
        1 - share,
    ]
    return abs(found / exact - 1) / FIGURE


def slow_values(rng, _):
    """Haddad and Monmege (2018): two ladders whose ends are reached once in 2^N climbs."""
    rungs, p = int(rng.integers(5, 200)), float(rng.uniform(0.05, 0.95))
    text = f"""dtmc const N = {rungs}; module m x : [0..2*N] init N;
        [] x=N -> {p} : (x'=N-1) + {1 - p} : (x'=N+1);
        [] x>0 & x<N -> 0.5 : (x'=x-1) + 0.5 : (x'=N);
        [] x>N & x<2*N -> 0.5 : (x'=x+1) + 0.5 : (x'=N); endmodule rewards true : 1; endrewards"""
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "m.pm").write_text(text)
        model = km.read_prism(Path(folder) / "m.pm")
    found = [model.check(own) for own in ("P=? [ F x=0 ]", "R=? [ F x=0 | x=2*N ]")]
    return np.abs(np.divide(found, [p, 3 * 2.0 ** (rungs - 1) - 2]) - 1).max() / FIGURE


def periodic_steps(rng, states):
    """A stiff or metastable chain makes its steps beside a ring that turns once in each."""
    moves, vector = small_chain(rng)
    chances = moves / moves.sum(axis=1).max() / 2
    period = max(2, int(states / len(moves) / 20))
    P = km.kron(chances + np.diag(1 - chances.sum(axis=1)), np.roll(np.eye(period), 1, 1))
    found, info = km.stationary(P, discrete=True, full_output=True)
    return np.abs(found - np.repeat(vector / period, period)).sum() / (info.error + 1e-13)


STUDIES = {
    "sensitivities": sensitivities,
    "vanishing loops": vanishing_loops,
    "largest lives": largest_lives,
    "slow value iteration": slow_values,
    "periodic steps": periodic_steps,
}

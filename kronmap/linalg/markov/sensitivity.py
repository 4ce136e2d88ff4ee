"""The derivatives of a figure by all rates at once, from one solve backward.

A move from i to j changes a figure by its rate, times the time p_i that is spent in i, times the
difference u_j - u_i between what the two states are worth (Cao and Chen, 1997; Blake, Reibman and
Trivedi, 1988). Each measure has its own p and u. The sum over the moves of a rate is the *flow*.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from kronmap.errors import warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Chain, Direction
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.resolvent import Resolvent
from kronmap.linalg.markov.solution import ACCURACY, ITERATION_FLOOR
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.transient.question import FINE, RELATIVE, Question
from kronmap.linalg.markov.transient.solver import follow
from kronmap.linalg.markov.values import (
    closed_parts,
    earned_until_stopped,
    long_run_values,
    stopped_in_classes,
    value_when_stopped,
)
from kronmap.linalg.memory import allowed_bytes, require_memory

#: Takes p and u. Gives two rows, with a column for each rate: its flow, and that of |u_j - u_i|.
Flows: TypeAlias = Callable[[Array, Array], Array]

_TOL = 1e-8  # The residual of the values, for a figure that is not small.
_ROUGHER = 30
_ROUNDING = 1e-13
_SPOILT = 1e-5  # Of the figure, for a change of a rate by its own size.
_UNSURE = 1e-3
_STEP = 1e-3
_NODES, _WEIGHTS = legendre.leggauss(16)
# The last Legendre coefficients of the integrand, from its values at the nodes.
_TAIL = (legendre.legvander(_NODES, 15) * _WEIGHTS[:, None] * (np.arange(16) + 0.5)).T[-2:]
_GRADING = 8  # A panel of time is so many times as long as its neighbour toward the nearer end.
_SPLITS = 4
_MOST_PANELS = 2000
_MANY_VISITS = 100
_NOISE = 1e-11  # Of a figure, in the difference between two states.
_SMALL_FIGURE = 1e-6


class Sensitivities(dict[str, float]):
    """The derivative of a figure by each rate or constant, by name.

    Attributes:
        value: The figure itself.
        errors: An estimate of each derivative's absolute error.

    Examples:
        >>> queue = km.compose([km.Component.queue(1, "arrive", "leave")])
        >>> found = queue.sensitivity("leave")
        >>> round(found.value, 6), round(found["arrive"], 6), found.errors["arrive"] < 1e-9
        (0.5, 0.25, True)
    """

    def __init__(self, value: float, names: Iterable[str], slopes: "Slopes") -> None:
        names = list(names)
        super().__init__(zip(names, slopes.values.tolist(), strict=True))
        self.value = float(value)
        self.errors = dict(zip(names, slopes.errors.tolist(), strict=True))


def mended(
    found: Sensitivities, rates: Mapping[str, float], figure: Callable[[str, float], float]
) -> Sensitivities:
    """Take the derivatives that rounding has spoilt from differences of the figure at other rates.

    Within a metastable set, the states are worth so much that their differences are lost.
    """
    scale = max([abs(found.value), *(abs(found[name] * rate) for name, rate in rates.items())])
    for name, rate in rates.items():
        if found.errors[name] * abs(rate) <= _SPOILT * scale or not scale:
            continue
        near, far = (
            (figure(name, rate * (1 + step)) - figure(name, rate * (1 - step))) / (2 * step * rate)
            for step in (_STEP, 2 * _STEP)
        )
        error = abs(near - far) + _ROUNDING * scale / (_STEP * abs(rate))
        if error < found.errors[name]:
            found[name], found.errors[name] = near + (near - far) / 3, error
        if found.errors[name] * abs(rate) > _UNSURE * scale:
            warn(f"The derivative by {name} may be off by {found.errors[name]:.0e}.")
    return found


class Slopes(NamedTuple):
    """The derivatives that come from the moves, and their errors."""

    values: Array
    errors: Array

    def plus(self, other: "Slopes") -> "Slopes":
        """Return the sum."""
        return Slopes(self.values + other.values, self.errors + other.errors)


def _paired(
    flows: Flows, p: Array, error: float, resolvent: Resolvent, rates: Array, scales: Array | None
) -> Slopes:
    """Solve for u roughly and then finely. `error` is the relative one of p."""
    tol, resolvent.tol = resolvent.tol, _ROUGHER * resolvent.tol
    rough = resolvent(rates, scales)
    resolvent.tol, resolvent.error = tol, 0.0
    u = rough if resolvent.is_direct else resolvent(rates, scales, rough)
    net, gross = flows(p, u)
    change = 0 if u is rough else np.abs(net - flows(p, rough)[0])
    last_bits = np.finfo(float).eps * u * np.random.default_rng(0).uniform(-4, 4, len(u))
    change = change + flows(p, last_bits)[1]
    return Slopes(net, change + (error + _ROUGHER * resolvent.error + _ROUNDING) * gross)


def in_long_run(run: LongRun, values: Array, flows: Flows) -> Slopes:
    """Differentiate the long-run mean m of some values r. Here p is stationary, and Q u = m - r."""
    mean = run.mean(values)
    p, info, _ = run.so_far
    parts = closed_parts(run)
    gains = mean if parts is None else long_run_values(run, values)
    size = np.sqrt(p @ (values - gains) ** 2) / (np.abs(values).max() or 1.0)
    tol = float(max(_TOL * min(1.0, 10 * size), _ROUNDING))
    resolvent = Resolvent(Direction(run.chain, True), 0.0, tol, prefers_exact=True, anchors=p)
    if parts is not None:
        resolvent.eliminate()
    scales = 1 / np.sqrt(np.maximum(p, max(ITERATION_FLOOR, (size * _TOL) ** 2)))
    rates = values - gains if parts is None else (values - gains) * (p > 0)
    slopes = _paired(flows, p, 10 * info.error, resolvent, rates, scales)
    if parts is None:
        return slopes
    # The rates also decide which closed class the chain ends up in.
    chain, places = parts
    times = np.zeros(run.chain.size)
    times[places] = times_until_stopped(stopped_in_classes(chain))
    net, gross = flows(times, np.asarray(gains))
    return slopes.plus(Slopes(net, ACCURACY * gross))


def times_until_stopped(chain: Chain, start: Array | None = None) -> Array:
    """Return the mean time in each state before a chain stops, as it must."""
    start = chain.start() if start is None else start
    assert start is not None
    is_going = chain.leaving > 0
    return np.asarray(
        Resolvent(Direction(chain), 0.0, prefers_exact=True)(start * is_going) * is_going
    )


def until_stopped(
    chain: SweptChain, start: Array, worth: Array, rates: Array | None, flows: Flows
) -> Slopes:
    """Differentiate what is earned until a chain stops. `worth` is that from each state.

    It comes from some `rates`, or else from the state in which the chain stops.
    """
    times = times_until_stopped(chain, start)
    visits = times * chain.leaving
    if visits.max() > _MANY_VISITS:
        # All states are then worth nearly the same. The difference from the most visited one is
        # what comes before the next visit there, and that has all its digits.
        is_anchor = np.arange(chain.size) == visits.argmax()
        anchored = chain.stopping(chain.stopped | is_anchor)
        has_ended = 1.0 * (chain.leaving == 0)
        earned = (
            value_when_stopped(anchored, worth * has_ended)
            if rates is None
            else earned_until_stopped(anchored, rates)
        )
        worth = earned - worth[is_anchor] * value_when_stopped(anchored, has_ended)
    residual = np.empty(chain.size)
    chain.product(times, residual)
    missed = np.abs((residual + start)[chain.leaving > 0]).sum() / (start.sum() or 1.0)
    is_exact = Resolvent.is_quick(chain, prefers_exact=True)
    net, gross = flows(times, worth)
    return Slopes(net, (_ROUNDING if is_exact else ACCURACY + missed) * gross)


def _graded(time: float, rate: float) -> Array:
    """Return panels, as rows, that grow from both ends of the time, where fast moves matter."""
    count = max(0, int(np.log(max(time * rate / 2, 1)) / np.log(_GRADING)))
    near = time / 2 / float(_GRADING) ** np.arange(count, 0, -1)
    edges = np.concatenate([[0], near, [time / 2], time - near[::-1], [time]])
    return np.column_stack([edges[:-1], edges[1:]])


def in_time(chain: Chain, start: Array, question: Question, values: Array, flows: Flows) -> Slopes:
    """Differentiate the mean of some values at one time, or its integral until then.

    p is the distribution at each moment, and u what the states are worth with the rest of the time
    to go. The flow is integrated over the moments by Gauss's rule.
    """
    (time,) = question.times
    figure = follow(Direction(chain), start, question).values[0] / (time if question.summed else 1)
    attempt = FINE if abs(figure) > _SMALL_FIGURE * question.largest else RELATIVE
    is_going = chain.leaving > 0

    def at_nodes(moments: Array) -> Array:
        ahead = replace(question, times=np.maximum(time - moments, 0), of=lambda x: x)
        ps = follow(Direction(chain), start, Question(moments), attempt).values
        us = follow(Direction(chain, True), values, ahead, attempt).values
        return np.array([flows(p * is_going, u) for p, u in zip(ps, us, strict=True)])

    if chain.is_discrete:
        require_memory(32 * int(time) * chain.size, "The vectors of all steps")
        steps = np.arange(time)
        time -= 1  # A step's own move is not among those that are still to go.
        net, gross = at_nodes(steps).sum(axis=0) if len(steps) else 0 * flows(start, values)
        return Slopes(net, _ROUNDING * gross)

    panels = _graded(time, float(chain.leaving.max()))
    at_once = max(1, allowed_bytes() // (160 * len(_NODES) * chain.size))
    total = 0 * flows(start, values)
    spent = follow(Direction(chain), start, Question(question.times, summed=True), attempt).values[
        0
    ]
    noise = _NOISE * abs(figure) * (time if question.summed else 1)
    errors = noise * flows(spent * is_going, np.random.default_rng(0).random(chain.size))[1]
    floor = errors.copy()
    while len(panels):
        halves = np.diff(panels) / 2
        moments = panels.mean(axis=1, keepdims=True) + halves * _NODES
        groups = np.split(moments, range(at_once, len(moments), at_once))
        found = np.concatenate([at_nodes(own.ravel()) for own in groups])
        found = found.reshape(*moments.shape, *total.shape) * halves[:, :, None, None]
        sums = np.tensordot(_WEIGHTS, found, (0, 1))
        tails = np.abs(np.tensordot(_TAIL, found[:, :, 0], (1, 1))).sum(axis=0)
        # Gauss's rule is exact far beyond those coefficients (Piessens and others, 1983).
        missed = tails * np.sqrt(np.minimum(1, 100 * tails / np.maximum(sums[:, 1], 1e-300)))
        allowed = ACCURACY / 10 * (total[1] + sums[:, 1].sum(axis=0)) + floor
        is_done = (missed <= allowed).all(axis=1) | (len(panels) > _MOST_PANELS)
        total += sums[is_done].sum(axis=0)
        errors += missed[is_done].sum(axis=0)
        edges = np.linspace(panels[~is_done, 0], panels[~is_done, 1], _SPLITS + 1)
        panels = np.column_stack([edges[:-1].ravel(), edges[1:].ravel()])
    return Slopes(total[0], errors + ACCURACY / 100 * total[1])

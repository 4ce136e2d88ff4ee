"""The derivatives of one property by a model's real constants.

The model is read again with each constant a little higher and a little lower. That gives the
derivative of every rate and reward, and nothing is solved again.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from kronmap.compose.guarded import paths
from kronmap.errors import InvalidModelError
from kronmap.io.prism.checker import Checker
from kronmap.io.prism.expressions import Scope
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import sensitivity
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.sensitivity import Flows, Sensitivities, Slopes
from kronmap.linalg.markov.solution import ACCURACY
from kronmap.linalg.markov.transient.question import RELATIVE, Question
from kronmap.linalg.markov.transient.solver import follow
from kronmap.linalg.markov.values import earned_until_stopped

_STEP = 1e-5  # Relative. Rounding and curvature then both leave about this squared.

#: Takes a constant's name and another value. Gives that model, and the scope of the property.
Varied = Callable[[str, float], tuple[Checker, Scope]]


def _through_moves(
    checker: Checker, tree: Any, scope: Scope, flows: Flows
) -> tuple[Slopes, Array | None]:
    """Return what the moves add to the derivatives, and each state's weight in a reward."""
    chain, inside = checker.chain, tree.children[-2]
    if tree.data == "chance":
        return paths.chance_slopes(chain, checker.path(inside, scope), flows), None
    rates = checker.rates(tree, scope)
    if tree.data == "long_run" or inside.data == "steady":
        return sensitivity.in_long_run(
            checker.long_run, rates, flows
        ), checker.long_run.so_far.vector
    if inside.data in ("reach", "total"):
        own = checker.earning(chain, inside, rates, scope).chain
        slopes = sensitivity.until_stopped(
            own, own.start(), earned_until_stopped(own, rates), rates, flows
        )
        return slopes, sensitivity.times_until_stopped(own)
    question = paths.timed_question(rates, *checker.horizon(inside, scope))
    weights = Question(question.times, summed=question.summed)
    occupancy = follow(Direction(chain), chain.start(), weights, RELATIVE).values[0]
    return sensitivity.in_time(chain, chain.start(), question, rates, flows), occupancy


def derivatives(
    checker: Checker, tree: Any, scope: Scope, constants: dict[str, float], varied: Varied
) -> Sensitivities:
    """Differentiate one operator by each of some constants."""
    is_operator = getattr(tree, "data", None) in ("chance", "long_run", "reward")
    is_plain = is_operator and not (tree.children[-3].children or tree.children[-1])
    if not is_plain or any(tree.children[-2].find_data("next") if tree.data == "chance" else ()):
        raise InvalidModelError(
            "A sensitivity is that of one P=?, S=? or R=?, with no X or filter."
        )
    value = checker.answer(tree, scope)
    if isinstance(value, tuple) or not np.isfinite(value):
        raise InvalidModelError(f"The value is {value}, which has no derivative.")

    moves, rewards = [], []
    for name, number in constants.items():
        step = _STEP * abs(number)
        (high, above), (low, below) = (varied(name, number + own) for own in (step, -step))
        change = (
            high.chain.less(low.chain, 1 / (2 * step))
            if high.chain.size == checker.chain.size
            else None
        )
        if change is None:
            raise InvalidModelError(f"The constant {name} changes which moves there are.")
        moves.append(change)
        if tree.data == "reward":
            rewards.append((high.rates(tree, above) - low.rates(tree, below)) / (2 * step))

    def flows(p: Array, u: Array) -> Array:
        return np.array([own.flows(p, u).sum(axis=1) for own in moves]).reshape(-1, 2).T

    slopes, weights = _through_moves(checker, tree, scope, flows)
    if rewards and weights is not None:
        earned = np.array([weights @ own for own in rewards])
        slopes = slopes.plus(Slopes(earned, ACCURACY * np.abs(earned)))
    rounding = (
        10 * _STEP**2 * (np.abs(slopes.values) + np.abs(value / np.array([*constants.values()])))
    )
    found = Sensitivities(value, constants, slopes.plus(Slopes(0 * rounding, rounding)))

    def figure(name: str, number: float) -> float:
        other, its_scope = varied(name, number)
        return float(cast(float, other.answer(tree, its_scope)))

    return sensitivity.mended(found, constants, figure)

"""The values of properties on a model's states.

An operator that is asked of one state becomes a number, which is found forward from that state.
Within a path formula, or for a filter, it becomes a column with a value for every state.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from kronmap.compose.guarded import paths, qualitative
from kronmap.compose.guarded.code import UNDEFINED, Code, constant, variable
from kronmap.compose.guarded.states import States
from kronmap.errors import InvalidModelError
from kronmap.io.prism.expressions import Scope, TypedCode
from kronmap.io.prism.modules import Description, RewardItem
from kronmap.io.prism.times import interval_of, time_of
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.solution import ACCURACY, SolverSettings
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.values import long_run_values

#: A number or a truth; for a range of values, the least and the greatest.
Value: TypeAlias = Any

_BOUNDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
# Of each filter: the type that it takes, the type that it gives if that is another, and how.
_FILTERS: dict[str, tuple[str | None, str | None, Callable[[Array], Any]]] = {
    "min": ("double", None, np.min),
    "max": ("double", None, np.max),
    "sum": ("double", None, np.sum),
    "avg": ("double", "double", np.mean),
    "count": ("bool", "int", np.count_nonzero),
    "forall": ("bool", None, np.all),
    "exists": ("bool", None, np.any),
    "state": (None, None, np.max),
    "first": (None, None, np.max),
}
_OF_NO_STATE = {"sum": 0, "count": 0, "forall": 1, "exists": 0}


class Checker:
    """Answers the properties of one model on some states."""

    def __init__(self, description: Description, states: States, settings: SolverSettings) -> None:
        self._description = description
        self._states = states
        self._settings = settings
        self._columns: dict[int, Array] = {}
        self.chain = states.chain

    @cached_property
    def long_run(self) -> LongRun:
        """The long run from the start, which all properties share."""
        return LongRun(self.chain, self._settings)

    def answer(self, tree: Any, scope: Scope) -> Value:
        """Return the value in the initial states: a truth holds in all, and a number is a range."""
        self._columns = {}
        kind, inside, region = _as_filter(tree)
        where = self.chain.start() > 0
        if kind == "range":
            where = self.holds(region, scope)
        values, of_type = self._values_in(inside if kind == "range" else tree, scope, where)
        if of_type == "bool":
            return bool(values.all())
        least, most = (int(own) if of_type == "int" else float(own) for own in _ends(values))
        is_one = kind != "range" and (least == most or most - least <= ACCURACY * abs(least))
        return most if is_one else (least, most)

    def _values_in(self, node: Any, scope: Scope, where: Array) -> tuple[Array, str]:
        """Return an expression's values in the states of a mask, and its type."""
        only = int(where.argmax()) if np.count_nonzero(where) == 1 else None
        found = scope.with_operators(partial(self._operator, only)).typed(node)
        if found.code.constant is None:
            values = self.values(found.code)[where]
        else:
            values = np.full(np.count_nonzero(where), found.code.constant)
        if np.isnan(values).any():
            raise scope.text.error(node, f"In some reachable state, the expression {UNDEFINED}.")
        return values, found.type

    def values(self, code: Code) -> Array:
        """Evaluate in every state."""
        first = len(self._description.variables)
        if first in code.variables:
            self._columns[first] = self.chain.start() > 0
        if first + 1 in code.variables:
            everything = np.ones(self.chain.action_count, bool)
            self._columns[first + 1] = self.chain.rate_of(everything) == 0
        return self._states.values(code, self._columns)

    def holds(self, node: Any, scope: Scope) -> Array:
        """Return the mask of the states in which a condition holds; for None, all."""
        if node is None:
            return ~self.chain.nowhere()
        inner = scope.with_operators(partial(self._operator, None))
        truths = self.values(inner.code(node, "bool", "a condition on states"))
        if np.isnan(truths).any():
            raise scope.text.error(node, f"In some reachable state, the condition {UNDEFINED}.")
        return np.asarray(truths != 0)

    def _as_code(self, values: Array | float, kind: str, only: int | None) -> TypedCode:
        if np.ndim(values) == 0 or only is not None:
            return TypedCode(
                constant(np.ravel(values).item(only or 0 if np.ndim(values) else 0)), kind
            )
        index = max(len(self._description.variables) + 1, *self._columns, 0) + 1
        self._columns[index] = np.asarray(values)
        code = variable(index)
        return TypedCode(code if kind == "bool" else Code(code.instructions), kind)

    def _operator(self, only: int | None, tree: Any, scope: Scope) -> TypedCode:
        """Work out an operator for `only` one state, or for all."""
        kind, inside, region = _as_filter(tree)
        if kind is not None:
            return self._filtered(kind, inside, self.holds(region, scope), scope, only)
        if tree.data == "quantified":
            quantifier, inside = tree.children
            return self._as_code(self._quantified(quantifier, inside, scope), "bool", only)
        *_, bound, inside, _ = tree.children
        threshold = _threshold(bound, scope, is_chance=tree.data != "reward")
        if tree.data != "reward" and threshold in (0, 1):
            values: Array | float = self._on_graph(tree.data, inside, scope)
        elif only is None:
            values = self._from_each(tree, scope)
        else:
            values = self._from_one(tree, scope, only)
        if threshold is None:
            return self._as_code(values, "double", only)
        return self._as_code(
            _BOUNDS[bound.children[0].children[0]](values, threshold), "bool", only
        )

    def _filtered(
        self, kind: str, node: Any, where: Array, scope: Scope, only: int | None
    ) -> TypedCode:
        error = partial(scope.text.error, node)
        if kind in ("print", "printall", "store"):  # They leave the value as it is.
            return scope.with_operators(partial(self._operator, only)).typed(node)
        if kind not in (*_FILTERS, "argmin", "argmax"):
            cause = "is a pair, so it must stand alone" if kind == "range" else "does not exist"
            raise error(f"The filter {kind[:40]} {cause}.")
        count = int(np.count_nonzero(where))
        if (kind == "state" and count != 1) or not (count or kind in _OF_NO_STATE):
            raise error(f"The filter {kind} cannot be taken over {count:,} states.")
        if kind == "first":
            places = np.flatnonzero(where)
            where = np.arange(len(where)) == places[np.lexsort(self._states.packed[places].T)[0]]
        values, of_type = self._values_in(node, scope, where)
        takes, gives, reduction = _FILTERS.get(kind) or _FILTERS[kind[3:]]
        if takes and (takes == "bool") != (of_type == "bool"):
            raise error(f"Type error: the filter {kind} cannot take a value of type {of_type}.")
        result = float(reduction(values)) if count else _OF_NO_STATE[kind]
        if kind in _FILTERS:
            return TypedCode(constant(result), gives or of_type)
        is_best = where.copy()
        is_best[where] = np.isclose(values, result, rtol=10 * ACCURACY, atol=0)
        return self._as_code(is_best, "bool", only)

    def path(self, tree: Any, scope: Scope) -> paths.Until:
        """Return a path formula other than `X`."""
        if tree.data == "negated":
            return self.path(tree.children[-1], scope).negated()
        *left, interval, right = tree.children
        a, b = self.holds(left[0] if left else None, scope), self.holds(right, scope)
        before, targets, is_negated = {
            "until": (a, b, False),
            "eventually": (a, b, False),
            "always": (a, ~b, True),
            "weak_until": (a & ~b, ~a & ~b, True),
            "release": (~a, ~b, True),
        }[str(tree.data)]
        times = interval_of(interval, scope, self.chain.is_discrete)
        return paths.Until(before, targets, *times, is_negated)

    def _next(self, tree: Any, scope: Scope) -> tuple[Array, float, float] | None:
        """Return the targets and the times of a formula with `X`; None for any other."""
        is_negated = tree.data == "negated"
        inner = tree.children[-1] if is_negated else tree
        if inner.data != "next":
            return None
        interval, condition = inner.children
        if interval is not None and (is_negated or self.chain.is_discrete):
            raise scope.text.error(inner, "Here `X` can have no bound on the time.")
        return self.holds(condition, scope) ^ is_negated, *interval_of(interval, scope, False)

    def _on_graph(self, kind: str, inside: Any, scope: Scope) -> Array:
        chain = self.chain
        if kind == "long_run":
            condition = self.holds(inside, scope)
            return qualitative.stand_in(
                *(qualitative.may_last(chain, own) for own in (condition, ~condition))
            )
        if step := self._next(inside, scope):
            targets, first, last = step
            may_fail = qualitative.may_enter(chain, ~targets) | (first > 0 or last < math.inf)
            return qualitative.stand_in(
                qualitative.may_enter(chain, targets) & (last > first), may_fail
            )
        path = self.path(inside, scope)
        return qualitative.stand_in(
            *(qualitative.may_happen(chain, own) for own in (path, path.negated()))
        )

    def _quantified(self, quantifier: str, inside: Any, scope: Scope) -> Array:
        """Decide `E`, that some path is of a kind, or `A`, that none is not."""
        for_all = quantifier == "A"
        if inside.data == "now":
            return self.holds(inside.children[0], scope)
        if (step := self._next(inside, scope)) and step[1:] == (0, math.inf):
            return np.asarray(qualitative.may_enter(self.chain, step[0] ^ for_all) ^ for_all)
        path = None if step else self.path(inside, scope)
        if path is None or (path.first, path.last) != (0, math.inf):
            raise scope.text.error(
                quantifier, "A bound on the time is not supported in `A` or `E`."
            )
        return np.asarray(
            qualitative.exists(self.chain, path.negated() if for_all else path) ^ for_all
        )

    def rates(self, tree: Any, scope: Scope) -> Array:
        """Return what an `S` or `R` operator earns in each state, in a unit of time."""
        if tree.data == "long_run":
            return 1.0 * self.holds(tree.children[-2], scope)
        labels = np.array([label for label, _ in self._description.actions], str)
        rates = np.zeros(self.chain.size)
        for action, code, place in reward_items(self._description, tree.children[1], scope):
            if action is not None and tree.children[-2].data == "instant":
                continue
            earned = 1.0 if action is None else self.chain.rate_of(labels == action)
            values = self.values(code) if code.constant is None else code.constant
            rates += np.multiply(earned, values, out=np.zeros(len(rates)), where=earned != 0)
            if not np.isfinite(rates).all():
                raise InvalidModelError(f"{place}: the reward is no finite number in some state.")
        return rates

    def earning(self, chain: SweptChain, inside: Any, rates: Array, scope: Scope) -> paths.Earning:
        """Return the chain of a reward with `F`, or with `C` alone."""
        if inside.data == "total":
            return paths.Earning.in_all(chain, rates)
        return paths.Earning.until(chain, self.holds(inside.children[0], scope))

    def horizon(self, inside: Any, scope: Scope) -> tuple[float, bool]:
        """Return the time of a reward with `I` or `C`, and whether it is summed until then."""
        return time_of(inside.children[0], scope, self.chain.is_discrete), inside.data == "summed"

    def _from_one(self, tree: Any, scope: Scope, state: int) -> float:
        chain, method, inside = self.chain, self._settings.method, tree.children[-2]
        is_start = chain.start()[state] == 1
        if not is_start:
            chain = replace(chain, initial=np.eye(1, state + 1, state)[0])
        if tree.data == "chance":
            if step := self._next(inside, scope):
                return float(paths.next_chances(chain, *step)[state])
            return paths.chance(chain, self.path(inside, scope), method)
        rates = self.rates(tree, scope)
        if tree.data == "long_run" or inside.data == "steady":
            return (self.long_run if is_start else LongRun(chain, self._settings)).mean(rates)
        if inside.data in ("reach", "total"):
            return self.earning(chain, inside, rates, scope).from_start(rates, method)
        return paths.timed_reward(chain, rates, *self.horizon(inside, scope))

    def _from_each(self, tree: Any, scope: Scope) -> Array:
        chain, inside = self.chain, tree.children[-2]
        if tree.data == "chance":
            if step := self._next(inside, scope):
                return paths.next_chances(chain, *step)
            return paths.chances(chain, self.path(inside, scope))
        rates = self.rates(tree, scope)
        if tree.data == "long_run" or inside.data == "steady":
            return long_run_values(self.long_run, rates)
        if inside.data in ("reach", "total"):
            return self.earning(chain, inside, rates, scope).from_each(rates)
        return paths.timed_rewards(chain, rates, *self.horizon(inside, scope))


def _ends(values: Array) -> tuple[float, float]:
    return values.min(initial=math.inf), values.max(initial=-math.inf)


def _as_filter(tree: Any) -> tuple[str | None, Any, Any]:
    """Return the kind, the property and the states of a filter in either form, or three Nones."""
    kind = getattr(tree, "data", None)
    if kind == "filter":
        name = str(tree.children[0])
        _, inside, region = tree.children
        return {"+": "sum", "&": "forall", "|": "exists"}.get(name, name), inside, region
    if kind not in ("chance", "long_run", "reward") or tree.children[-1] is None:
        return None, None, None
    region, *extremes = tree.children[-1].children
    names = {str(own).strip("{} \t") for own in extremes}
    plain = type(tree)(tree.data, [*tree.children[:-1], None])
    return "range" if len(names) > 1 else names.pop() if names else "state", plain, region


def reward_items(description: Description, which: Any, scope: Scope) -> list[RewardItem]:
    """Return the reward structure of a name or a number; for None, the first."""
    names = [name for name, _ in description.rewards]
    if getattr(which, "type", None) == "STRING":
        place = names.index(which) if which in names else -1
    else:
        place = 0 if which is None else int(scope.value(which, "int", "a reward's number")) - 1
    if not 0 <= place < len(names):
        known = ", ".join(name or "one without a name" for name in names) or "none"
        raise scope.text.error(which, f"There is no such reward structure; the model has {known}.")
    return description.rewards[place][1]


def _threshold(bound: Any, scope: Scope, is_chance: bool) -> float | None:
    if not bound.children:
        return None
    threshold = scope.value(bound.children[1], "double", "a bound")
    if is_chance and not 0 <= threshold <= 1:
        raise scope.text.error(bound, f"The bound {threshold:g} is no probability from 0 to 1.")
    return threshold

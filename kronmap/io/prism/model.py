"""A PRISM model that answers queries."""

import math
import operator
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kronmap.compose.guarded import paths
from kronmap.compose.guarded.program import tables_of
from kronmap.compose.guarded.reachable import Reachable
from kronmap.errors import InvalidModelError
from kronmap.io.limits import Limits
from kronmap.io.prism.expressions import Scope, Typed, literal
from kronmap.io.prism.modules import Description, RewardItem
from kronmap.io.prism.syntax import Text, parsed
from kronmap.io.sources import Location, open_source
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.coded.chain import StepProgress
from kronmap.linalg.markov.coded.long_run import CodedLongRun

_BOUNDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def _read(path: Location, limits: Limits | None) -> tuple[str, Text]:
    source = open_source(path, limits, InvalidModelError)
    text = source.text().decode(errors="replace")
    return "\n".join(text.splitlines()), Text(source.name)


class PrismModel:
    """What `read_prism` returns. Its states are searched when they are first needed.

    Examples:
        >>> text = "ctmc module m up : bool; [] true -> 2 : (up'=!up); endmodule"
        >>> _ = open("m.prism", "w").write(text)
        >>> km.read_prism("m.prism").check("S=? [ up ]")
        0.5
    """

    def __init__(self, description: Description, progress: StepProgress | None) -> None:
        self._description = description
        self._progress = progress

    def __repr__(self) -> str:
        described = self._description
        name = described.scope.text.name
        return f"<PRISM model of {len(described.variables)} variables, from {name}>"

    @cached_property
    def _states(self) -> Reachable:
        described = self._description
        tables = tables_of(described.variables, [action for _, action in described.actions])
        return Reachable(tables, self._progress)

    @cached_property
    def _long_run(self) -> CodedLongRun:
        return CodedLongRun(self._states.chain)

    @property
    def order(self) -> int:
        """The number of reachable states."""
        return self._states.chain.size

    def explain(self) -> str:
        """Say how the generator is held, and why."""
        product = math.prod(own.high - own.low + 1 for own in self._description.variables)
        return self._states.chain.explain(product)

    def check(self, text: str) -> float:
        """Return one property's value in the initial state; for one with a bound, true or false."""
        scope, queries = self._prepared(text, Text("The property"))
        if len(queries) != 1:
            raise InvalidModelError(f"check takes one property, not {len(queries)}.")
        return self._answer(queries[0].children[1], scope)

    def check_file(self, path: Location) -> dict[str, float]:
        """Return the value of each property in a file, by its name or else by its line."""
        text, where = _read(path, None)
        scope, queries = self._prepared(text, where)
        named = {}
        for number, query in enumerate(queries, 1):
            name, tree = query.children
            name = f"property {number}" if name is None else name.strip('"')
            if name in named:
                raise where.error(query, f"Two properties are named {name}.")
            named[name] = tree
        return {name: self._answer(tree, scope) for name, tree in named.items()}

    def _prepared(self, text: str, where: Text) -> tuple[Scope, list[Any]]:
        scope = self._description.scope.extended(where)
        items = parsed(text, where.name, "properties")
        for item in items:
            if item.data != "query":
                scope.define(item)
        return scope, [item for item in items if item.data == "query"]

    def _answer(self, tree: Any, scope: Scope) -> float:
        *structure, bound, inside = tree.children
        threshold = bound.children and scope.value(bound.children[1], "double", "a bound")
        if tree.data == "long_run":
            value = self._long_run.mean(1.0 * self._holds(inside, scope))
        elif tree.data == "chance":
            value = self._chance(inside, scope)
        else:
            value = self._reward(self._structure(structure[0], scope), inside, scope)
        if bound.children:
            return bool(_BOUNDS[bound.children[0].children[0]](value, threshold))
        return value

    def _holds(self, node: Any, scope: Scope) -> Array:
        code = scope.code(node, "bool", "a condition on states")
        return np.asarray(self._states.values(code) != 0)

    def _chance(self, tree: Any, scope: Scope) -> float:
        *before, interval, condition = tree.children
        first, last = _interval(interval, scope)
        holds = self._holds(condition, scope)
        chain = self._states.chain
        if tree.data == "next":
            return paths.next_chance(chain, holds, first, last)
        if tree.data == "always":
            return paths.always_chance(chain, holds, first, last)
        allowed = self._holds(before[0], scope) if before else ~chain.nowhere()
        return paths.until_chance(chain, allowed, holds, first, last)

    def _structure(self, which: Any, scope: Scope) -> list[RewardItem]:
        rewards = self._description.rewards
        names = [name for name, _ in rewards]
        if getattr(which, "type", None) == "STRING":
            place = names.index(which) if which in names else -1
        else:
            place = 0 if which is None else int(scope.value(which, "int", "a reward's number")) - 1
        if not 0 <= place < len(rewards):
            known = ", ".join(name or "one without a name" for name in names) or "none"
            raise scope.text.error(
                which, f"There is no such reward structure; the model has {known}."
            )
        return rewards[place][1]

    def _reward(self, items: list[RewardItem], tree: Any, scope: Scope) -> float:
        chain = self._states.chain
        labels = np.array([label for label, _ in self._description.actions], str)
        rates = np.zeros(chain.size)
        for action, code in items:
            if action is None:
                rates += self._states.values(code)
            elif tree.data != "instant":
                rates += self._states.values(code) * chain.rate_of(labels == action)
        if not np.isfinite(rates).all():
            raise InvalidModelError("A reward is no finite number in some reachable state.")
        if tree.data == "steady":
            return self._long_run.mean(rates)
        if tree.data == "reach":
            return paths.reward_until(chain, rates, self._holds(tree.children[0], scope))
        time = _time(tree.children[0], scope)
        return paths.reward_in_time(chain, rates, time, summed=tree.data == "summed")


def _time(node: Any, scope: Scope) -> float:
    time = scope.value(node, "double", "a time")
    if not 0 <= time < math.inf:
        raise scope.text.error(node, f"The time {time:g} is negative, or not finite.")
    return time


def _interval(tree: Any, scope: Scope) -> tuple[float, float]:
    if tree is None:
        return 0.0, math.inf
    start, end = tree.children
    time = _time(end, scope)
    kind = getattr(start, "data", None)
    if kind == "equals":
        return time, time
    if kind == "comparison":
        return (0.0, time) if "<" in start.children[0] else (time, math.inf)
    if _time(start, scope) > time:
        raise scope.text.error(tree, "The interval ends before it starts.")
    return _time(start, scope), time


def _given(name: str, value: object) -> Typed:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InvalidModelError(
            f"The constant {name} must be a number or a Boolean, not {value!r}."
        )
    return literal(value)


def read_prism(
    path: Location,
    constants: Mapping[str, float] | None = None,
    *,
    limits: Limits | None = None,
    progress: StepProgress | None = None,
) -> PrismModel:
    """Read a continuous-time Markov chain in the PRISM language. Its text is never run as code.

    Args:
        path: The file.
        constants: The values of the undefined constants, of the model and of its properties.
        limits: Raises the limits on the file's size.
        progress: Called during long work, with the share of a step that is done and a few words.

    Returns:
        The model. `order` counts its reachable states, and `check` gives a property's value.

    Raises:
        InvalidModelError: The text has a fault, or is of another type of model. An update out of
            range or a negative rate shows when the states are searched.

    Examples:
        >>> queue = "n : [0..N]; [] n<N -> 1 : (n'=n+1); [] n>0 -> 2 : (n'=n-1);"
        >>> _ = open("q.prism", "w").write(f"ctmc const int N; module q {queue} endmodule")
        >>> model = km.read_prism("q.prism", {"N": 2})
        >>> model.order, round(model.check("S=? [ n=N ]"), 6)
        (3, 0.142857)
    """
    text, where = _read(path, limits)
    given = {name: _given(name, value) for name, value in (constants or {}).items()}
    return PrismModel(Description(parsed(text, where.name, "model"), where, given), progress)

"""A PRISM model that answers queries."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kronmap.compose.guarded import paths, qualitative
from kronmap.compose.guarded.code import UNDEFINED, Code
from kronmap.compose.guarded.program import tables_of
from kronmap.compose.guarded.states import States, find_states
from kronmap.errors import InvalidModelError, warn
from kronmap.io.limits import Limits
from kronmap.io.prism.expressions import Scope, TypedCode, literal
from kronmap.io.prism.modules import Description, RewardItem
from kronmap.io.prism.syntax import Text, parsed, statements
from kronmap.io.sources import Location, open_source
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import StepProgress
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.stationary import settings_of
from kronmap.linalg.markov.transient.solver import Question, transient_figures

_BOUNDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PATHS: dict[str, tuple[Callable[..., float], Callable[..., qualitative.Possibility]]] = {
    "next": (paths.next_chance, qualitative.on_next),
    "always": (paths.always_chance, qualitative.on_always),
    "until": (paths.until_chance, qualitative.on_until),
    "eventually": (paths.until_chance, qualitative.on_until),
}
_TOL = 1e-10  # The residual of a first attempt. It is tightened as far as a figure needs.
_DEFINITION = re.compile(r"\s*(const|formula|label|rate|prob)\b")
_NAME = re.compile(r'\s*"([^"\n]*)"\s*:')


class Answers(NamedTuple):
    """The value of each property that has one, and why each other has none."""

    values: dict[str, float]
    refused: list[str]


def _read(path: Location, limits: Limits | None) -> tuple[str, Text]:
    source = open_source(path, limits, InvalidModelError)
    text = source.text().decode(errors="replace")
    return "\n".join(text.splitlines()), Text(source.name)


class PrismModel:
    """A chain in the PRISM language. Its states are searched when they are first needed.

    Examples:
        >>> text = "ctmc module m up : bool; [] true -> 2 : (up'=!up); endmodule"
        >>> _ = open("m.prism", "w").write(text)
        >>> km.read_prism("m.prism").check("S=? [ up ]")
        0.5
    """

    def __init__(
        self, description: Description, settings: SolverSettings, progress: StepProgress | None
    ) -> None:
        self._settings = settings
        self._description = description
        self._progress = progress

    def __repr__(self) -> str:
        described = self._description
        name = described.scope.text.name
        return f"<PRISM model of {len(described.variables)} variables, from {name}>"

    @cached_property
    def _states(self) -> States:
        described = self._description
        tables = tables_of(described.variables, [action for _, action in described.actions])
        return find_states(tables, self._progress)

    @cached_property
    def _long_run(self) -> LongRun:
        return LongRun(self._states.chain, self._settings)

    @property
    def order(self) -> int:
        """The number of reachable states."""
        return self._states.chain.size

    def explain(self) -> str:
        """Say how the generator is held, and why."""
        return self._states.explain()

    def check(self, text: str) -> float:
        """Return one property's value in the initial state; for one with a bound, true or false."""
        scope, queries = self._prepared(text, Text("The property"))
        if len(queries) != 1:
            raise InvalidModelError(f"check takes one property, not {len(queries)}.")
        return self._answer(queries[0].children[1], scope)

    def check_file(self, path: Location) -> dict[str, float]:
        """Return the value of each property in a file, by its name or else as `property 1`, ...

        One that cannot be answered is left out, with a warning that names it.
        """
        values, refused = self._check_each(*_read(path, None))
        if refused and not values:
            raise InvalidModelError("\n".join(refused))
        for reason in refused:
            warn(reason)
        return values

    def _check_each(self, text: str, where: Text) -> "Answers":
        _ = self.order  # A fault of the model is no fault of one property.
        scope = self._description.scope.extended(where)
        queries: dict[str, str] = {}
        for statement in statements(text):
            if _DEFINITION.match(statement):
                scope.define(parsed(statement, where.name, "properties")[0])
            elif statement.strip(" \t\n;"):
                named = _NAME.match(statement)
                name = named[1] if named else f"property {len(queries) + 1}"
                if name in queries:
                    raise InvalidModelError(f"{where.name}: two properties are named {name}.")
                queries[name] = statement
        answers = Answers({}, [])
        for name, statement in queries.items():
            try:
                first, *others = parsed(statement, where.name, "properties")
                if others:
                    raise where.error(others[0], "A ';' is missing before this.")
                answers.values[name] = self._answer(first.children[1], scope)
            except InvalidModelError as error:
                answers.refused.append(f"{name!r} is not answered. {error}")
        return answers

    def _prepared(self, text: str, where: Text) -> tuple[Scope, list[Any]]:
        scope = self._description.scope.extended(where)
        items = parsed(text, where.name, "properties")
        for item in items:
            if item.data != "query":
                scope.define(item)
        return scope, [item for item in items if item.data == "query"]

    def _answer(self, tree: Any, scope: Scope) -> float:
        *structure, bound, inside = tree.children
        threshold = _threshold(bound, scope, is_chance=tree.data != "reward")
        if tree.data == "reward":
            value = self._reward(self._structure(structure[0], scope), inside, scope)
        elif tree.data == "chance":
            value = self._chance(inside, scope, on_graph=threshold in (0, 1))
        elif threshold in (0, 1):
            value = qualitative.in_long_run(self._states.chain, self._holds(inside, scope)).stand_in
        else:
            value = self._long_run.mean(1.0 * self._holds(inside, scope))
        if threshold is None:
            return value
        return bool(_BOUNDS[bound.children[0].children[0]](value, threshold))

    def _values(self, code: Code) -> Array:
        chain = self._states.chain
        first = len(self._description.variables)
        columns = {}
        if first in code.variables:
            columns[first] = chain.start() > 0
        if first + 1 in code.variables:
            columns[first + 1] = chain.rate_of(np.ones(chain.action_count, bool)) == 0
        return self._states.values(code, columns)

    def _holds(self, node: Any, scope: Scope) -> Array:
        truths = self._values(scope.code(node, "bool", "a condition on states"))
        if np.isnan(truths).any():
            raise scope.text.error(node, f"In some reachable state, the condition {UNDEFINED}.")
        return np.asarray(truths != 0)

    def _chance(self, tree: Any, scope: Scope, on_graph: bool) -> float:
        """Return the chance of a kind of path; `on_graph`, only whether it is 0, 1 or between."""
        *before, interval, condition = tree.children
        chain = self._states.chain
        masks = [self._holds(node, scope) for node in (*before, condition)]
        if tree.data == "eventually":
            masks.insert(0, ~chain.nowhere())
        arguments = chain, *masks, *_interval(interval, scope)
        solve, judge = _PATHS[tree.data]
        if on_graph:
            return judge(*arguments).stand_in
        return (
            solve(*arguments) if tree.data == "next" else solve(*arguments, self._settings.method)
        )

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
        for action, code, place in items:
            if action is not None and tree.data == "instant":
                continue
            often = 1.0 if action is None else chain.rate_of(labels == action)
            rates += np.where(often, self._values(code), 0) * often
            if not np.isfinite(rates).all():
                raise InvalidModelError(f"{place}: the reward is no finite number in some state.")
        if tree.data == "steady":
            return self._long_run.mean(rates)
        if tree.data == "reach":
            targets = self._holds(tree.children[0], scope)
            return paths.reward_until(chain, rates, targets, self._settings.method)
        times = np.array([_time(tree.children[0], scope)])
        largest = np.abs(rates).max()
        summed = tree.data == "summed"
        return float(transient_figures(chain, Question(times, rates.dot, largest, summed))[0])


def answer_all(model: PrismModel, texts: Sequence[str], path: Location | None) -> Answers:
    """Answer some properties, and those of a file. Refuse a constant that nothing knows."""
    text, where = ("", Text("")) if path is None else _read(path, None)
    scope = model._description.scope  # noqa: SLF001
    known = {*scope.definitions, *scope.used, *re.findall(r"\w+", " ".join([text, *texts]))}
    for name in sorted(scope.given.keys() - known):
        raise InvalidModelError(f"Neither {scope.text.name} nor a property has a constant {name}.")
    values = {own: model.check(own) for own in texts}
    in_file = model._check_each(text, where)  # noqa: SLF001
    return in_file._replace(values=values | in_file.values)


def _threshold(bound: Any, scope: Scope, is_chance: bool) -> float | None:
    if not bound.children:
        return None
    threshold = scope.value(bound.children[1], "double", "a bound")
    if is_chance and not 0 <= threshold <= 1:
        raise scope.text.error(bound, f"The bound {threshold:g} is no probability from 0 to 1.")
    return threshold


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


def _given(name: str, value: object) -> TypedCode:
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
    method: str | None = None,
    limits: Limits | None = None,
    progress: StepProgress | None = None,
) -> PrismModel:
    """Read a continuous-time Markov chain in the PRISM language. Its text is never run as code.

    Args:
        path: The file.
        constants: The values of the undefined constants, of the model and of its properties.
        method: The solver to try first, as in `km.stationary`.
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
    description = Description(parsed(text, where.name, "model"), where, given)
    return PrismModel(description, settings_of("array", _TOL, method=method), progress)

"""A PRISM model that answers queries."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kronmap.compose.guarded import code
from kronmap.compose.guarded.states import States, few_states, find_states
from kronmap.errors import InvalidModelError, KronmapError, warn
from kronmap.io.limits import Limits
from kronmap.io.prism.checker import Checker, Value
from kronmap.io.prism.derivatives import derivatives
from kronmap.io.prism.expressions import Scope, TypedCode, literal
from kronmap.io.prism.modules import Description
from kronmap.io.prism.syntax import DEFINITION, Text, parsed, statements
from kronmap.io.sources import Location, open_source
from kronmap.linalg.markov.chain import StepProgress
from kronmap.linalg.markov.sensitivity import Sensitivities
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.stationary import settings_of

_TOL = 1e-10  # The residual of a first attempt. It is tightened as far as a figure needs.
_NAME = re.compile(r'\s*"([^"\n]*)"\s*:')
_PROPERTY = Text("The property")


class Answers(NamedTuple):
    """The value of each property that has one, and why each other has none."""

    values: dict[str, Value]
    refused: list[str]


def _read(path: Location, limits: Limits | None) -> tuple[str, Text]:
    source = open_source(path, limits, InvalidModelError)
    text = source.text().decode(errors="replace")
    return "\n".join(text.splitlines()), Text(source.name)


def _queries(description: Description, text: str, where: Text) -> tuple[Scope, dict[str, str]]:
    """Return the scope of some properties, and the text of each by its name."""
    scope = description.scope.extended(where)
    queries: dict[str, str] = {}
    for statement in statements(text):
        if DEFINITION.match(statement):
            scope.define(parsed(statement, where.name, "property").children[0])
        elif statement.strip(" \t\n;"):
            named = _NAME.match(statement)
            name = named[1] if named else f"property {len(queries) + 1}"
            if name in queries:
                raise InvalidModelError(f"{where.name}: two properties are named {name}.")
            queries[name] = statement
    return scope, queries


def _tree_of(statement: str, where: Text) -> Any:
    return parsed(statement, where.name, "property").children[-1]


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
        return find_states(self._description.tables(), self._progress)

    @cached_property
    def _checker(self) -> Checker:
        return Checker(self._description, self._states, self._settings)

    @cached_property
    def _train_checker(self) -> Any:
        from kronmap.io.prism.trains import TrainChecker

        return TrainChecker(self._description)

    @property
    def order(self) -> int:
        """The number of reachable states."""
        return self._states.chain.size

    def explain(self) -> str:
        """Say how the generator is held, and why."""
        return self._states.explain()

    def check(self, text: str, *, format: str = "array") -> Value:
        """Return one property's value in the initial state: a number, or true or false.

        With several initial states, a truth must hold in all, and numbers that differ give the pair
        of the least and the greatest. `format="tt"` finds a long-run figure on a tensor train.
        """
        return self._answer(*self._one(text), format)

    def sensitivity(self, text: str) -> Sensitivities:
        """Return the derivative of one property's value by each real constant of the model.

        A constant that is defined by others follows them. One that is 0 is left out.
        """
        return self._derivatives(text, _PROPERTY, *self._one(text))

    def check_file(self, path: Location) -> dict[str, Value]:
        """Return the value of each property in a file, by its name or else as `property 1`, ...

        One that cannot be answered is left out, with a warning that names it.
        """
        values, refused = self._check_each(*_read(path, None))
        if refused and not values:
            raise InvalidModelError("\n".join(refused))
        for reason in refused:
            warn(reason)
        return values

    def _one(self, text: str) -> tuple[Any, Scope]:
        scope, queries = _queries(self._description, text, _PROPERTY)
        if len(queries) != 1:
            raise InvalidModelError(f"One property is needed here, not {len(queries)}.")
        return _tree_of(queries.popitem()[1], _PROPERTY), scope

    def _answer(self, tree: Any, scope: Scope, format: str) -> Value:
        settings_of(format)
        if format == "tt":
            return self._train_checker.answer(
                tree, scope, lambda: self._checker.answer(tree, scope)
            )
        return (self._short_cut(tree, scope) or self._checker).answer(tree, scope)

    def _short_cut(self, tree: Any, scope: Scope) -> Checker | None:
        """Return the model as far as one path formula needs it, if that is only a few states."""
        if "_states" in vars(self) or getattr(tree, "data", None) != "chance" or tree.children[-1]:
            return None
        path = tree.children[-2]
        if path.data not in ("until", "eventually"):
            return None
        *before, interval, target = path.children
        sign = interval and interval.children[0]
        if interval and getattr(sign, "children", [""])[0] not in ("<", "<="):
            return None
        with suppress(KronmapError):  # The whole search says what is wrong.
            halt = scope.code(target, "bool", "")
            for node in before:
                halt = code.chosen(scope.code(node, "bool", ""), halt, code.constant(1))
            if max(halt.variables, default=0) < len(self._description.variables):
                states = few_states(self._description.tables(halt))
                return Checker(self._description, states, self._settings) if states else None
        return None

    def _derivatives(self, text: str, where: Text, tree: Any, scope: Scope) -> Sensitivities:
        def varied(name: str, value: float) -> tuple[Checker, Scope]:
            other = self._description.with_constant(name, value)
            checker = Checker(other, find_states(other.tables()), self._settings)
            return checker, _queries(other, text, where)[0]

        constants = {name: x for name, x in self._description.real_constants().items() if x}
        return derivatives(self._checker, tree, scope, constants, varied)

    def _check_each(
        self, text: str, where: Text, format: str = "array", differentiate: bool = False
    ) -> Answers:
        if format == "array":
            _ = self.order  # A fault of the model is no fault of one property.
        scope, queries = _queries(self._description, text, where)
        answers = Answers({}, [])
        for name, statement in queries.items():
            try:
                tree = _tree_of(statement, where)
                if differentiate:
                    answers.values[name] = self._derivatives(text, where, tree, scope)
                else:
                    answers.values[name] = self._answer(tree, scope, format)
            except InvalidModelError as error:
                answers.refused.append(f"{name!r} is not answered. {error}")
        return answers


def share_states(known: PrismModel, model: PrismModel) -> None:
    """Hand on the states and the long run, if two models differ only in properties' constants."""
    before, now = (own._description.scope for own in (known, model))  # noqa: SLF001
    used = (now.known.keys() | now.used) & now.given.keys()
    if all(before.given[name] == now.given[name] for name in used):
        shared = ("_states", "_checker", "_train_checker")
        vars(model).update({name: vars(known)[name] for name in shared if name in vars(known)})


def answer_all(
    model: PrismModel, texts: Sequence[str], path: Location | None, format: str, differentiate: bool
) -> Answers:
    """Answer some properties, and those of a file. Refuse a constant that nothing knows."""
    text, where = ("", Text("")) if path is None else _read(path, None)
    scope = model._description.scope  # noqa: SLF001
    known = {*scope.definitions, *scope.used, *re.findall(r"\w+", " ".join([text, *texts]))}
    for name in sorted(scope.given.keys() - known):
        raise InvalidModelError(f"Neither {scope.text.name} nor a property has a constant {name}.")
    in_file = model._check_each(text, where, format, differentiate)  # noqa: SLF001
    values: dict[str, Any] = {}
    for own in texts:
        try:
            values[own] = (
                model.sensitivity(own) if differentiate else model.check(own, format=format)
            )
        except InvalidModelError as error:
            if len(texts) == 1 and path is None:
                raise
            in_file.refused.append(f"{own!r} is not answered. {error}")
    return in_file._replace(values=values | in_file.values)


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
    """Read a `ctmc` or a `dtmc` in the PRISM language. Its text is never run as code.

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
    description = Description(
        [own for own in parsed(text, where.name, "model").children if own is not None], where, given
    )
    return PrismModel(description, settings_of("array", _TOL, method=method), progress)

"""From a model's tree to variables, actions and rewards."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lark import Token

from kronmap.compose.guarded.code import Code, chosen, constant
from kronmap.compose.guarded.program import (
    Command,
    Tables,
    Update,
    Variable,
    read_by,
    tables_of,
)
from kronmap.errors import TooLargeError
from kronmap.io.prism.expressions import Scope, TypedCode
from kronmap.io.prism.syntax import Text
from kronmap.io.prism.systems import SILENT, Ways, joined

MOST_COMMANDS = 100_000  # And variables, with the renamed modules written out.
_LARGEST_RANGE = 2**32
_INT_RANGE = -(2**31), 2**31 - 1  # Of a variable without bounds, as in PRISM.
_TYPES = {"ctmc": False, "stochastic": False, "dtmc": True, "probabilistic": True}


class RewardItem(NamedTuple):
    """A value in each state. With an action it is earned by each such move, and else over time."""

    action: str | None
    value: Code
    place: str


class _Module(NamedTuple):
    name: Token
    items: Sequence[Any]
    renames: Mapping[str, str]


class Description:
    """A model, checked.

    Attributes:
        actions: Each with its label.
        rewards: Each structure's name and items, in the order of the file.
    """

    def __init__(
        self,
        items: Sequence[Any],
        text: Text,
        given: Mapping[str, TypedCode],
        changed: Mapping[str, float] | None = None,
    ) -> None:
        self._text = text
        self._items = items
        self.is_discrete = self._is_discrete([item for item in items if isinstance(item, Token)])
        trees = [item for item in items if not isinstance(item, Token)]
        self.scope = Scope(text, given, changed=changed or {})
        for tree in trees:
            if tree.data in ("constant", "formula", "label"):
                self.scope.define(tree)
        modules = self._modules(trees)

        self.variables: list[Variable] = []
        self._owners: dict[str, tuple[int, str | None]] = {}
        declared = [(None, tree.children[0]) for tree in trees if tree.data == "global_variable"]
        declared += [(m, item) for m in modules for item in m.items if item.data == "variable"]  # type: ignore[misc]
        names = [self._declare(module, tree) for module, tree in declared]
        for name, (module, tree) in zip(names, declared, strict=True):
            self.variables.append(self._variable(name, tree, self._scope_of(module)))
        for place, label in enumerate(('"init"', '"deadlock"')):
            self.scope.add_variable(label, len(self.variables) + place, "bool")

        self._start = None
        if initial := self._only(trees, "initial"):
            self._start = self._initial_states(initial, [tree for _, tree in declared])
        ways = {str(module.name): self._ways(module) for module in modules}
        self.actions = joined(ways, self._only(trees, "system"), text)
        self._labels = {label for own in (self.actions, *ways.values()) for label, _ in own}
        self.rewards = [self._rewards(tree) for tree in trees if tree.data == "rewards"]

    def tables(self, halt: Code | None = None) -> Tables:
        """Return the model for the search. No state is left in which `halt` holds."""
        actions = [action for _, action in self.actions]
        return tables_of(self.variables, actions, halt, self.is_discrete)._replace(
            start=self._start
        )

    def real_constants(self) -> dict[str, float]:
        """Return the constants of type double that the model uses."""
        known = self.scope.known
        names = [name for name in self.scope.definitions if name in known]
        return {
            name: known[name].code.constant or 0.0 for name in names if known[name].type == "double"
        }

    def with_constant(self, name: str, value: float) -> "Description":
        """Return the model with another value for a real constant, and for those that follow it."""
        return Description(self._items, self._text, self.scope.given, {name: value})

    def _is_discrete(self, types: Sequence[Token]) -> bool:
        if not types:
            raise self._text.error(
                None, "The model has no type, so it is an mdp. Begin it with ctmc or dtmc."
            )
        for kind in types:
            if kind not in _TYPES or _TYPES[kind] != _TYPES[types[0]]:
                raise self._text.error(
                    kind, f"This is a model of type {kind}. Only a ctmc or a dtmc can be read."
                )
        return _TYPES[types[0]]

    def _only(self, trees: Sequence[Any], kind: str) -> Any:
        first, *others = [tree for tree in trees if tree.data == kind] or [None]
        if others:
            raise self._text.error(others[0], f"The model has a second {kind} block.")
        return first

    def _initial_states(self, tree: Any, declared: Sequence[Any]) -> Code | None:
        """Narrow each variable's initial values, and return what else they must meet together."""
        for own in (own for own in declared if own.children[-1] is not None):
            raise self._text.error(own, "Beside init ... endinit, a variable can have no init.")
        condition = self.scope.code(tree.children[0], "bool", "the initial states")
        if max(condition.variables, default=-1) >= len(self.variables):
            raise self._text.error(tree, 'The initial states cannot use "init" or "deadlock".')
        for k, own in enumerate(self.variables):
            tests = [(own.low, own.high), *(test[1:] for test in condition.tests if test[0] == k)]
            low, high = max(low for low, _ in tests), min(high for _, high in tests)
            values = range(math.ceil(low), math.floor(high) + 1)
            self.variables[k] = own._replace(initial=values)
        return condition if condition.guard else None

    def _modules(self, trees: Sequence[Any]) -> list[_Module]:
        plain = {tree.children[0]: tree.children[1:] for tree in trees if tree.data == "module"}
        modules: dict[str, _Module] = {}
        for tree in (tree for tree in trees if tree.data in ("module", "renamed_module")):
            name, *rest = tree.children
            if name in modules:
                raise self._text.error(name, f"The module {name} is defined twice.")
            renames = {}
            if tree.data == "renamed_module":
                base, *pairs = rest
                if base not in plain:
                    raise self._text.error(base, f"There is no module {base} that is written out.")
                renames = {str(old): str(new) for old, new in (pair.children for pair in pairs)}
                if len(renames) < len(pairs):
                    raise self._text.error(name, "A name is renamed twice.")
                rest = plain[base]
            modules[name] = _Module(name, rest, renames)
        if not modules:
            raise self._text.error(None, "The model has no module.")
        if sum(len(module.items) for module in modules.values()) > MOST_COMMANDS:
            raise TooLargeError(
                f"{self._text.name} has over {MOST_COMMANDS:,} commands and variables."
            )
        return list(modules.values())

    def _scope_of(self, module: _Module | None) -> Scope:
        return self.scope.renamed(module.renames) if module and module.renames else self.scope

    def _declare(self, module: _Module | None, tree: Any) -> str:
        token, bounds, _ = tree.children
        name = str(token) if module is None else module.renames.get(token, str(token))
        self.scope.require_new(module.name if module and module.renames else token, name)
        self.scope.add_variable(
            name, len(self._owners), "bool" if bounds.data == "boolean" else "int"
        )
        self._owners[name] = len(self._owners), None if module is None else str(module.name)
        return name

    def _variable(self, name: str, tree: Any, scope: Scope) -> Variable:
        token, bounds, initial = tree.children
        low, high = _INT_RANGE if bounds.data == "unbounded" else (0, 1)
        if bounds.data == "range":
            low, high = (
                int(scope.value(end, "int", f"a bound of {name}")) for end in bounds.children
            )
        if not 0 <= high - low <= _LARGEST_RANGE:
            raise self._text.error(
                token, f"The range {low}..{high} of {name} is empty, or too wide."
            )
        first = 0 if bounds.data == "unbounded" else low
        if initial is not None:
            first = int(
                scope.value(initial, scope.known[name].type, f"the initial value of {name}")
            )
        if not low <= first <= high:
            raise self._text.error(
                token, f"{name} starts at {first}, out of its range {low}..{high}."
            )
        return Variable(name, low, high, [first])

    def _ways(self, module: _Module) -> Ways:
        scope = self._scope_of(module)
        own = {index for index, owner in self._owners.values() if owner == module.name}
        parts: dict[tuple[str, bool], list[Command]] = {}
        for tree in (item for item in module.items if item.data == "command"):
            label, guard, *updates = tree.children
            action = SILENT if label is None else module.renames.get(label, str(label))
            command = Command(
                scope.code(guard, "bool", "a guard"),
                [self._update(update, module, scope, action) for update in updates],
            )
            # Silent commands that look at other modules are kept apart, as they make more factors.
            parts.setdefault((action, not action and read_by([command]) <= own), []).append(command)
        return [(action, [commands]) for (action, _), commands in parts.items()]

    def _update(self, tree: Any, module: _Module, scope: Scope, action: str) -> Update:
        rate = constant(1)
        written = tree.children[-1]
        if tree.data == "update":
            rate = scope.code(tree.children[0], "double", "a rate")
        elif getattr(written, "data", None) != "assignments" and scope.typed(written) != (
            rate,
            "bool",
        ):
            raise self._text.error(tree, "An update must be `true`, or like (x'=x+1).")
        assignments: dict[int, Code] = {}
        for primed, value in (own.children for own in tree.find_data("assignment")):
            name = module.renames.get(primed[:-1], primed[:-1])
            index, owner = self._owners.get(name, (-1, None))
            for is_wrong, cause in (
                (index < 0, f"{name} is not a variable."),
                (owner not in (None, module.name), f"Only the module {owner} can update {name}."),
                (
                    owner is None and action,
                    f"A command with a label cannot update the global {name}.",
                ),
                (index in assignments, f"{name} is updated twice."),
            ):
                if is_wrong:
                    raise self._text.error(primed, cause)
            assignments[index] = scope.code(
                value, scope.known[name].type, f"the new value of {name}"
            )
        place = self._text.place(tree) + f", in {module.name}" * bool(module.renames)
        return Update(rate, list(assignments.items()), place)

    def _rewards(self, tree: Any) -> tuple[str | None, list[RewardItem]]:
        name, *written = tree.children
        items = []
        for item in written:
            *label, guard, value = item.children
            action = str(label[0] or SILENT) if label else None
            if action and action not in self._labels:
                raise self._text.error(item, f"No command has the label {action}.")
            holds = self.scope.code(guard, "bool", "a guard")
            amount = self.scope.code(value, "double", "a reward")
            earned = chosen(holds, amount, constant(0))
            items.append(RewardItem(action, earned, self._text.place(item)))
        return name and str(name), items

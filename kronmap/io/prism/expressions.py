"""The meaning of names and expressions: their types, as in PRISM's manual, and their code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

from lark import Token

from kronmap.compose.guarded.code import UNDEFINED, Code, applied, both, chosen, constant, variable
from kronmap.errors import TooLargeError
from kronmap.io.prism.syntax import Text
from kronmap_kernels.states import expressions as machine

MOST_NESTING = 150  # Of an expression, with its formulas and constants written out.
MOST_OPERATIONS = 20_000  # In one.
_LARGEST_WHOLE = 2**53
_ARITHMETIC = {
    "+": machine.ADD,
    "-": machine.SUBTRACT,
    "*": machine.MULTIPLY,
    "/": machine.DIVIDE,
    "^": machine.POWER,
    "pow": machine.POWER,
    "min": machine.MIN,
    "max": machine.MAX,
    "mod": machine.MOD,
    "log": machine.LOG,
}
_ROUNDING = {"floor": machine.FLOOR, "ceil": machine.CEIL, "round": machine.ROUND}
COMPARISONS = {
    "<": machine.LESS,
    "<=": machine.AT_MOST,
    ">": machine.GREATER,
    ">=": machine.AT_LEAST,
}
_EQUALITIES = {"=": machine.EQUAL, "!=": machine.UNEQUAL}
_OPERATORS = "chance", "long_run", "reward", "quantified", "filter"
_DECLARED = {None: "int", "rate": "double", "prob": "double"}
_WORDS = {"int": "a whole number", "double": "a number", "bool": "a Boolean"}


class TypedCode(NamedTuple):
    """Code, and its type: int, double or bool."""

    code: Code
    type: str


class Definition(NamedTuple):
    """A constant, a formula or a label, as it was written."""

    tree: Any
    text: Text


def literal(value: object) -> TypedCode:
    """Return a Python value."""
    kind = {bool: "bool", int: "int"}.get(type(value), "double")
    return TypedCode(constant(value), kind)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Scope:
    """What names mean in one text.

    Attributes:
        given: The values of constants that come from outside.
        definitions: By name; a label's is in quotes.
        known: The variables, and the constants that have been worked out.
        used: The given constants that were used without being declared.
        renames: Those of the module that is being copied. Formulas are written out first.
        operators: Works out `P`, `S`, `R` and filters, where those are allowed.
        changed: Values for real constants, in place of what they are defined or given as.
    """

    text: Text
    given: Mapping[str, TypedCode]
    definitions: dict[str, Definition] = field(default_factory=dict)
    known: dict[str, TypedCode] = field(default_factory=dict)
    used: set[str] = field(default_factory=set)
    renames: Mapping[str, str] = field(default_factory=dict)
    operators: "Callable[[Any, Scope], TypedCode] | None" = None
    changed: Mapping[str, float] = field(default_factory=dict)
    _open: tuple[str, ...] = ()
    _expanded: dict[str, TypedCode] = field(default_factory=dict)

    def extended(self, text: Text) -> "Scope":
        """Return a scope for another text, which may add its own definitions."""
        return Scope(
            text, self.given, dict(self.definitions), dict(self.known), changed=self.changed
        )

    def with_operators(self, operators: "Callable[[Any, Scope], TypedCode]") -> "Scope":
        """Return the scope in which a function works out the operators of properties."""
        return replace(self, operators=operators, _expanded={})

    def renamed(self, renames: Mapping[str, str]) -> "Scope":
        """Return the scope within a copied module."""
        return replace(self, renames=renames, _expanded={})

    def require_new(self, name: Token, text: str | None = None) -> None:
        """Refuse a second meaning of a name."""
        if (text or name) in self.definitions or (text or name) in self.known:
            raise self.text.error(name, f"{text or name} is defined twice.")

    def define(self, tree: Any) -> None:
        """Add a constant, a formula or a label."""
        name = tree.children[-2]
        self.require_new(name)
        if tree.data != "label" and name in self.given and tree.children[-1] is not None:
            raise self.text.error(name, f"{name} has a value here, so it cannot be given another.")
        self.definitions[str(name)] = Definition(tree, self.text)

    def add_variable(self, name: str, index: int, kind: str) -> None:
        """Give a name to a variable."""
        self.known[name] = TypedCode(variable(index), kind)

    def code(self, node: Any, kind: str, what: str, depth: int = 0) -> Code:
        """Compile an expression that must have some type. An int is a double too."""
        found = self.typed(node, depth)
        self._require(node, found, kind, what)
        return found.code

    def value(self, node: Any, kind: str, what: str, depth: int = 0) -> float:
        """Evaluate an expression that must be constant."""
        code = self.code(node, kind, what, depth)
        value = code.constant
        if value is None and not code.variables:
            raise self.text.error(node, f"{what} {UNDEFINED}.")
        if value is None:
            raise self.text.error(node, f"{what} must be constant, but depends on a variable.")
        if kind == "int" and not (abs(value) < _LARGEST_WHOLE and value.is_integer()):
            raise self.text.error(node, f"{what} is {value:g}, which is no whole number in range.")
        return value

    def _require(self, node: Any, found: TypedCode, kind: str, what: str) -> None:
        if found.type != kind and (found.type, kind) != ("int", "double"):
            raise self.text.error(
                node, f"Type error: {what} must be {_WORDS[kind]}, not {found.type}."
            )

    def typed(self, node: Any, depth: int = 0) -> TypedCode:
        """Compile an expression."""
        if depth > MOST_NESTING:
            raise TooLargeError(f"{self.text.place(node)}: nested more than {MOST_NESTING} deep.")
        if isinstance(node, Token):
            if node.type == "NUMBER":
                return TypedCode(constant(float(node)), "int" if node.isdigit() else "double")
            return self._named(node, depth)
        if node.data in _OPERATORS:
            if self.operators is None:
                raise self.text.error(node, "An operator or a filter cannot stand here.")
            return self.operators(node, self)
        if node.data == "truth":
            return literal(node.children[0] == "true")
        if node.data == "call":
            return self._call(node, depth + 1)
        if node.data == "choice":
            return self._choice(node, depth + 1)
        if node.data == "unary":
            sign, operand = node.children
            found = self.typed(operand, depth + 1)
            is_not = sign.data == "not"
            self._require(
                node, found, "bool" if is_not else "double", f"what follows {sign.children[0]}"
            )
            return found._replace(
                code=applied(machine.NOT if is_not else machine.NEGATE, found.code)
            )
        total = self.typed(node.children[0], depth + 1)
        for sign, operand in zip(node.children[1::2], node.children[2::2], strict=True):
            total = self._joined(sign.children[0], total, self.typed(operand, depth + 1), sign)
        return total

    def _named(self, token: Token, depth: int) -> TypedCode:
        name = str(token)
        written = self.definitions.get(name)
        if written is None or written.tree.data == "constant":
            name = self.renames.get(name, name)
            written = self.definitions.get(name)
        found = self.known.get(name) or self._expanded.get(name)
        if found is not None:
            return found
        if written is None:
            if name not in self.given:
                raise self.text.error(token, f"{name} is not defined.")
            self.used.add(name)
            return self.given[name]
        if name in self._open:
            raise self.text.error(token, f"{name} is defined by means of itself.")
        inner = replace(self, text=written.text, _open=(*self._open, name))
        if written.tree.data == "constant":
            self.known[name] = inner.renamed({}).constant(written.tree, depth + 1)
            return self.known[name]
        body = written.tree.children[-1]
        if written.tree.data == "label":
            self._expanded[name] = TypedCode(inner.code(body, "bool", "a label", depth + 1), "bool")
        else:
            self._expanded[name] = inner.typed(body, depth + 1)
        return self._expanded[name]

    def constant(self, tree: Any, depth: int) -> TypedCode:
        """Work out a constant's definition."""
        declared, name, value = tree.children
        kind = _DECLARED.get(declared, str(declared))
        if name in self.changed:
            return TypedCode(constant(self.changed[name]), kind)
        if value is not None:
            return TypedCode(constant(self.value(value, kind, f"the constant {name}", depth)), kind)
        if name not in self.given:
            raise self.text.error(
                name,
                f"The constant {name} is undefined. Give it: --const {name}=VALUE, or constants=.",
            )
        found = self.given[name]
        if kind == "int" and found.type == "double" and (found.code.constant or 0.0).is_integer():
            return found._replace(type=kind)
        self._require(name, found, kind, f"the value given for {name}")
        return found._replace(type=kind)

    def _choice(self, node: Any, depth: int) -> TypedCode:
        condition = self.code(node.children[0], "bool", "a condition", depth)
        then, otherwise = (self.typed(child, depth) for child in node.children[1:])
        kinds = {then.type, otherwise.type}
        if len(kinds) > 1 and "bool" in kinds:
            raise self.text.error(node, "Type error: one side of ':' is a Boolean, and one is not.")
        kind = "double" if len(kinds) > 1 else then.type
        return self._sized(node, TypedCode(chosen(condition, then.code, otherwise.code), kind))

    def _call(self, node: Any, depth: int) -> TypedCode:
        name, *arguments = node.children
        if name == "func":
            name, *arguments = arguments
        name = self.renames.get(str(name), str(name))
        operands = [self.typed(argument, depth) for argument in arguments]
        if name in _ROUNDING and len(operands) == 1:
            self._require(node, operands[0], "double", f"the argument of {name}")
            return TypedCode(applied(_ROUNDING[name], operands[0].code), "int")
        fits = len(operands) >= 2 if name in ("min", "max") else len(operands) == 2
        if name not in _ARITHMETIC or not fits:
            raise self.text.error(
                node, f"There is no function {name[:40]} of {len(operands)} argument(s)."
            )
        return reduce(lambda a, b: self._joined(name, a, b, node), operands)

    def _joined(self, sign: str, a: TypedCode, b: TypedCode, node: Any) -> TypedCode:
        wanted = "bool"
        if sign in _ARITHMETIC or sign in COMPARISONS or (sign in _EQUALITIES and a.type != "bool"):
            wanted = "int" if sign == "mod" else "double"
        for operand in (a, b):
            self._require(node, operand, wanted, f"each operand of {sign}")
        kind = "bool"
        if sign in _ARITHMETIC:
            kind = "int" if a.type == b.type == "int" and sign not in ("/", "log") else "double"
        if sign == "&":
            code = both(a.code, b.code)
        elif sign == "|":
            code = chosen(a.code, constant(1), b.code)
        elif sign == "=>":
            code = chosen(a.code, b.code, constant(1))
        elif kind == "int" and _ARITHMETIC[sign] == machine.POWER:
            code = applied(machine.WHOLE_POWER, a.code, b.code)
        else:
            operations = _ARITHMETIC | COMPARISONS | _EQUALITIES | {"<=>": machine.EQUAL}
            code = applied(operations[sign], a.code, b.code)
        return self._sized(node, TypedCode(code, kind))

    def _sized(self, node: Any, found: TypedCode) -> TypedCode:
        if len(found.code.instructions) > MOST_OPERATIONS:
            raise TooLargeError(
                f"{self.text.place(node)}: with its formulas written out, this expression has more"
                f" than {MOST_OPERATIONS:,} operations."
            )
        return found

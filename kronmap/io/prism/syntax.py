"""From the text of a model or of properties to a tree, or to a message with the line."""

import re
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken

from kronmap.errors import InvalidModelError, TooLargeError

MOST_CHARACTERS = 2**22
_LACKING = {
    r"system\b": "A `system` block",
    r"init\b[^;]*\bendinit\b": "A set of initial states (`init ... endinit`)",
    r"(invariant|clock|observables?|player)\b": "This construct of another type of model",
}
_LACKING_IN_PROPERTIES = {
    r"\bfilter\s*\(": "A filter",
    r"\b(multi|[PR](\{.*\})?m(in|ax))\b": "A query on a nondeterministic model",
    r"\[.*\b[PSR]\s*[<>={].*\[": "An operator within another",
    r"\bC\s*\]": "The total reward `C` without a bound",
    r"\[.*\s[WR]\b.*\]": "The path operator `W` or `R`",
    r"\b[AE]\s*\[": "The operator `A` or `E`",
    r"\]\s*[-+*/&|]|[-+*/&|!]\s*\(?[PSR]\s*[<>={]": "Arithmetic or logic on a query's result",
}


class Text(NamedTuple):
    """Where some syntax was written."""

    name: str

    def place(self, node: Any) -> str:
        """Return the file and the line of a token or a tree."""
        while isinstance(node, Tree):
            node = next((child for child in node.children if child is not None), None)
        return f"{self.name}, line {node.line}" if isinstance(node, Token) else self.name

    def error(self, node: Any, cause: str) -> InvalidModelError:
        """Return the error for a fault there."""
        return InvalidModelError(f"{self.place(node)}: {cause}")


@cache
def _parser() -> Lark:
    grammar = files(__package__).joinpath("prism.lark").read_text("utf-8")
    return Lark(grammar, parser="lalr", start=["model", "properties"])


def parsed(text: str, name: str, start: str) -> list[Any]:
    """Return the items of a model or of some properties."""
    if len(text) > MOST_CHARACTERS:
        raise TooLargeError(f"{name} has more than {MOST_CHARACTERS:,} characters.")
    try:
        return [item for item in _parser().parse(text, start).children if item is not None]
    except UnexpectedInput as fault:
        raise InvalidModelError(
            f"{name}, line {fault.line}: {_cause(text, fault, start)}"
        ) from None


def _cause(text: str, fault: UnexpectedInput, start: str) -> str:
    rest = text[fault.pos_in_stream :]
    lacking = [what for pattern, what in _LACKING.items() if re.match(pattern, rest)]
    if start == "properties":
        line = text.split("\n")[fault.line - 1][:2000]
        lacking = [
            what for pattern, what in _LACKING_IN_PROPERTIES.items() if re.search(pattern, line)
        ]
    elif other := re.search(r"^\s*(dtmc|mdp|pta|pomdp|popta|ma|smg|csg)\b", text, re.M):
        return f"This is a model of type {other[1]}. Only a ctmc can be read."
    if lacking:
        return f"{lacking[0]} is not supported."
    if not isinstance(fault, UnexpectedToken):
        return f"Syntax error: the character {rest[:1]!r} cannot stand here."
    found = "the end" if fault.token.type == "$END" else repr(fault.token.value[:40])
    hint = " Is a ';' missing before it?" if "SEMICOLON" in fault.expected else ""
    return f"Syntax error at {found}.{hint}"

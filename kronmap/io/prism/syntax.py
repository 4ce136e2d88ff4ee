"""From the text of a model or of properties to a tree, or to a message with the line."""

import re
from collections.abc import Iterator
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
    r"\bmulti\b": "A query on a nondeterministic model",
    r"\[.*\b[PSR]\s*[<>={].*\[": "An operator within another",
    r"\bC\s*\]": "The total reward `C` without a bound",
    r"\[.*\s[WR]\b.*\]": "The path operator `W` or `R`",
    r"\b[AE]\s*\[": "The operator `A` or `E`",
    r"\[.*\b[FGXU]\b.*\b[FGXU]\b|\[.*[!&|]\s*\(?[FGX]\b": "A formula of linear temporal logic",
    r"^\s*(\"[^\"]*\"\s*:)?[^\[]*$": "A property without `P`, `S` or `R`",
    r"\]\s*[-+*/&|]|[-+*/&|!]\s*\(?[PSR]\s*[<>={]": "Arithmetic or logic on a query's result",
}
_COMMENT = re.compile(r'("[^"\n]*")|//.*')
# An item ends at a semicolon, or at a bracket that ends its line if no operator follows.
_MARK = re.compile(r'"[^"\n]*"|[\])][ \t]*\n(?!\s*[-+*/&|?:=<>;\[])|[][();]')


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


def statements(text: str) -> Iterator[str]:
    """Cut a file of properties into its items, so that each is judged alone.

    Each starts with the line breaks before it, and so keeps its line numbers.
    """
    text = _COMMENT.sub(r"\1", text)
    first = depth = 0
    for mark in _MARK.finditer(text):
        depth += (mark[0][0] in "[(") - (mark[0][0] in "])")
        if mark[0] == ";" or (depth <= 0 and mark[0].endswith("\n")):
            yield "\n" * text.count("\n", 0, first) + text[first : mark.end()]
            first, depth = mark.end(), 0
    yield "\n" * text.count("\n", 0, first) + text[first:]


def _cause(text: str, fault: UnexpectedInput, start: str) -> str:
    rest = text[fault.pos_in_stream :]
    lacking = [what for pattern, what in _LACKING.items() if re.match(pattern, rest)]
    if start == "properties":
        line = " ".join(text.split())[:2000]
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

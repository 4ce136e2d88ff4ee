"""From the text of a model or of properties to a tree, or to a message with the line."""

import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken

from kronmap.errors import InvalidModelError, TooLargeError

MOST_CHARACTERS = 2**22
_LOOKED_AT = 5000  # Characters of a property, for the cause of a fault.
_OTHER_TYPES = re.compile(r"^\s*(mdp|pta|pomdp|popta|ma|smg|csg)\b", re.M)
_OTHER_CONSTRUCTS = re.compile(r"(invariant|clock|observables?|player)\b")
_TIMES = r"(\s*([<>]?=|[<>])\s*[\w.]+|\s*\[[^],]*,[^]]*\])?"
# These leave a plain condition of any formula of linear temporal logic.
_WITHOUT_TIME = {
    r"\b[PR](min|max)?\s*(\{[^}]*\})?(min|max)?\s*(=\s*\?|[<>][^][]*)\s*\[": "E [",
    rf"\b[FGX]\b{_TIMES}": "",
    rf"\b[UWR]\b{_TIMES}": "&",
}
_COMMENT = re.compile(r'("[^"\n]*")|//.*')
DEFINITION = re.compile(r"\s*(const|formula|label|rate|prob)\b")
# An item ends at a semicolon. So does a property at the end of a line, unless it plainly goes on.
_MARK = re.compile(r'"[^"\n]*"|(?<=[\])\w"])[ \t]*\n(?!\s*[-+*/&|?:=<>;\[{])|[][();]')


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
    return Lark(grammar, parser="lalr", start=["model", "property"])


def parsed(text: str, name: str, start: str) -> Any:
    """Return the tree of a model, or of one item of some properties."""
    if len(text) > MOST_CHARACTERS:
        raise TooLargeError(f"{name} has more than {MOST_CHARACTERS:,} characters.")
    try:
        return _parser().parse(text, start)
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
        is_open = depth > 0 or DEFINITION.match(text, first)
        if mark[0] == ";" or (mark[0].endswith("\n") and not is_open):
            yield "\n" * text.count("\n", 0, first) + text[first : mark.end()]
            first, depth = mark.end(), 0
    yield "\n" * text.count("\n", 0, first) + text[first:]


def _is_ltl(text: str) -> bool:
    plain = text.strip()[:_LOOKED_AT]
    for pattern, replacement in _WITHOUT_TIME.items():
        plain = re.sub(pattern, replacement, plain)
    try:
        _parser().parse(plain, "property")
    except UnexpectedInput:
        return False
    return True


def _cause(text: str, fault: UnexpectedInput, start: str) -> str:
    rest = text[fault.pos_in_stream :]
    if start == "model" and (other := _OTHER_TYPES.search(text)):
        return f"This is a model of type {other[1]}. Only a ctmc or a dtmc can be read."
    if start == "model" and _OTHER_CONSTRUCTS.match(rest):
        return "This construct of another type of model is not supported."
    if start == "property" and re.search(r"\bmulti\b", text):
        return "A query on a nondeterministic model is not supported."
    if start == "property" and _is_ltl(text):
        return "A formula of linear temporal logic (LTL) is not supported."
    if not isinstance(fault, UnexpectedToken):
        return f"Syntax error: the character {rest[:1]!r} cannot stand here."
    found = "the end" if fault.token.type == "$END" else repr(fault.token.value[:40])
    hint = " Is a ';' missing before it?" if "SEMICOLON" in fault.expected else ""
    return f"Syntax error at {found}.{hint}"

"""Which modules move together: all that share a label, or as a `system` block says."""

from collections.abc import Collection, Mapping
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

from lark import Token

from kronmap.compose.guarded.program import Action
from kronmap.io.prism.syntax import Text

SILENT = ""  # The label of commands that wait for no other.

#: The ways in which some modules can move, each with its label.
Ways: TypeAlias = list[tuple[str, Action]]


def _side_by_side(a: Ways, b: Ways, shared: Collection[str] | None = None) -> Ways:
    """Join two systems. By default they share the labels that both have."""
    if shared is None:
        shared = {label for label, _ in a} & {label for label, _ in b} - {SILENT}
    alone = [way for way in (*a, *b) if way[0] not in shared]
    pairs = product(*([way for way in own if way[0] in shared] for own in (a, b)))
    return alone + [
        (label, [*first, *second]) for (label, first), (other, second) in pairs if label == other
    ]


def joined(modules: Mapping[str, Ways], system: Any, text: Text) -> Ways:
    """Return the actions of the whole model. `system` is the tree of its block, or None."""
    if system is None:
        return reduce(_side_by_side, modules.values())
    unused = dict(modules)

    def ways_of(node: Any) -> Ways:
        if isinstance(node, Token):
            if node not in unused:
                raise text.error(node, f"{node} is no module, or stands twice in the system.")
            return unused.pop(node)
        first, *rest = node.children
        ways = ways_of(first)
        if node.data == "hidden":
            return [(SILENT if label in rest else label, parts) for label, parts in ways]
        if node.data == "relabelled":
            names = dict(zip(rest[::2], rest[1::2], strict=True))
            return [(str(names.get(label, label)), parts) for label, parts in ways]
        shared = {"parallel": None, "interleaved": (), "sharing": rest[:-1]}[node.data]
        return _side_by_side(ways, ways_of(rest[-1]), shared)

    ways = ways_of(system.children[-1])
    if unused:
        raise text.error(system, f"The system leaves out the module {next(iter(unused))}.")
    return ways

"""The bounds on time in a property. In discrete time they count steps."""

import math
from typing import Any

from kronmap.io.prism.expressions import Scope


def time_of(node: Any, scope: Scope, is_discrete: bool) -> float:
    """Return one time."""
    time = scope.value(node, "int" if is_discrete else "double", "a time")
    if not 0 <= time < math.inf:
        raise scope.text.error(node, f"The time {time:g} is negative, or not finite.")
    return time


def interval_of(tree: Any, scope: Scope, is_discrete: bool) -> tuple[float, float]:
    """Return the first and the last time that a bound allows."""
    if tree is None:
        return 0.0, math.inf
    start, end = tree.children
    first = last = time_of(end, scope, is_discrete)
    kind = getattr(start, "data", None)
    if kind == "comparison":
        sign = start.children[0]
        strict = is_discrete and "=" not in sign
        first, last = (0.0, last - strict) if "<" in sign else (last + strict, math.inf)
    elif kind != "equals":
        first = time_of(start, scope, is_discrete)
    if first > last:
        raise scope.text.error(tree, "The interval ends before it starts.")
    return first, last

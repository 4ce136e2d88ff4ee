"""Rates that depend on the states of components, as sums of products.

A table of factors over several components is cut into products exactly: the states of the first
that have the same remaining table share one term.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, frozen, real_array
from kronmap.linalg.memory import require_dense

MOST_TERMS = 4096  # Of one event.
MOST_ENTRIES = 2**24  # Of one table.

#: For each event, a table or a function for a component's number or name, or for a tuple of them.
Depends: TypeAlias = Mapping[str, Mapping[Any, ArrayLike | Callable[..., ArrayLike]]]


class RateFactor(NamedTuple):
    """What an event's rate is multiplied by, with one axis for each of some components."""

    event: str
    components: tuple[int, ...]
    values: Array


def factors_of(depends: Depends, orders: Sequence[int], names: Sequence[str]) -> list[RateFactor]:
    """Check what the user gave, and tabulate the functions."""
    is_nested = isinstance(depends, Mapping) and all(
        isinstance(own, Mapping) for own in depends.values()
    )
    if not is_nested:
        raise InvalidModelError("depends must look like {event: {component's number: factors}}.")
    return [
        _factor(event, key, given, orders, names)
        for event, own in depends.items()
        for key, given in own.items()
    ]


def _factor(
    event: str, key: Any, given: Any, orders: Sequence[int], names: Sequence[str]
) -> RateFactor:
    name = f"depends[{event!r}][{key!r}]"
    keys = key if isinstance(key, tuple) else (key,)
    components = [names.index(k) if k in names else k for k in keys]
    are_known = all(isinstance(k, int | np.integer) and 0 <= k < len(orders) for k in components)
    if not components or not are_known or len(set(components)) < len(components):
        raise InvalidModelError(
            f"{name} must name different components, which are numbered 0 to {len(orders) - 1}"
            + (f" or named {', '.join(names)}." if names else ".")
        )
    shape = tuple(orders[k] for k in components)
    require_dense(shape, name, MOST_ENTRIES)
    if callable(given):
        given = given(*np.broadcast_arrays(*np.indices(shape, sparse=True)))
    if np.shape(given) != shape:
        raise InvalidModelError(f"{name} has shape {np.shape(given)}, but the states need {shape}.")
    values = real_array(np.ravel(given), name, 1).reshape(shape)
    if values.min() < 0:
        raise InvalidModelError(f"{name} has the negative factor {values.min():g}.")
    return RateFactor(event, tuple(map(int, components)), frozen(values))


def products_of(table: Array) -> Iterator[list[Array]]:
    """Yield lists of one vector for each axis, whose outer products sum to the table."""
    if table.ndim == 1:
        yield [table]
        return
    rests, which = np.unique(table, axis=0, return_inverse=True)
    for number, rest in enumerate(rests):
        if rest.any():
            for vectors in products_of(rest):
                yield [1.0 * (which.ravel() == number), *vectors]


def dependent(
    moves: Sequence[Move], factor: RateFactor, groups: Sequence[range], sizes: Sequence[int]
) -> list[Move]:
    """Return an event's moves with the factor, which is taken in the state before the move."""
    leaves = [leaf for k in factor.components for leaf in groups[k]]
    table = factor.values.reshape([sizes[leaf] for leaf in leaves])
    terms = []
    for vectors in products_of(table):
        scales = dict(zip(leaves, map(sp.diags_array, vectors), strict=True))
        for weight, matrices in moves:
            scaled = {k: D @ matrices[k] if k in matrices else D for k, D in scales.items()}
            terms.append(Move(weight, matrices | scaled))
        if len(terms) > MOST_TERMS:
            raise TooLargeError(
                f"The rate of {factor.event!r} needs more than {MOST_TERMS:,} products. Add a"
                " component that counts what it depends on, or use read_prism."
            )
    return terms

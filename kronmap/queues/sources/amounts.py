"""What a job takes of its server: its share of each resource, or of a replica's memory."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError, TraceError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP
from kronmap.queues.rules import Rules
from kronmap.traces.trace import Trace

_TAIL = 0.02  # Of a model's jobs: so many may exceed a server, and then take all of it.
_MOST_TOKENS = 2**31 - 1
_LEAST_SHARE = 1e-6  # Of a step's fixed time, which any number of requests may share.


class Amounts(NamedTuple):
    """The columns that a job's amounts come from.

    Attributes:
        shares: For each resource: its name, and the weight of each column in the share of it.
        tokens: Under batching, the column of the output.
        reading: Under batching, that of the prompt, with the time to read one of its tokens.
    """

    shares: Mapping[str, Mapping[int, float]]
    tokens: int | None = None
    reading: Mapping[int, float] | None = None

    @property
    def columns(self) -> list[int]:
        """All that it reads."""
        return [k for weights in self.shares.values() for k in weights]

    def of(self, column: Mapping[int, Array]) -> Array:
        """Return a row of amounts for each row of some columns."""
        if self.tokens is not None:
            column = {**column, self.tokens: np.rint(column[self.tokens]).clip(1, _MOST_TOKENS)}
        shares = [sum(w * column[k] for k, w in own.items()) for own in self.shares.values()]
        tokens = [] if self.tokens is None else [column[self.tokens]]
        return np.column_stack([*np.minimum(np.array(shares), 1), *tokens])


def batched_work(rules: Rules) -> dict[str, float]:
    """Return the work of a request as weights: the least time that it takes of its replica."""
    batching = rules.batching
    assert batching is not None
    share = 1 / rules.slots if rules.slots else _LEAST_SHARE
    weights = {batching.prompt: batching.per_prompt_token, batching.output: 0.0}
    weights[batching.output] += batching.per_request + share * batching.step
    return weights


def find_amounts(rules: Rules, places: Mapping[str, int]) -> Amounts | None:
    """Return those of a pool's resources or of its batching, given the place of each column."""
    batching = rules.batching
    if batching is not None:
        prompt, output = places[batching.prompt], places[batching.output]
        share = 1 / (batching.memory or np.inf)
        memory = {prompt: share, output: share * (1 + (prompt == output))}
        return Amounts({"memory": memory}, output, {prompt: batching.per_prompt_token})
    if rules.resources is None:
        return None
    return Amounts({name: {places[name]: 1 / size} for name, size in rules.resources.items()})


def require_fitting(amounts: Amounts, names: Sequence[str], source: Trace | MDMAP) -> None:
    """Refuse jobs that no server has room for."""
    for resource, weights in amounts.shares.items():
        if isinstance(source, Trace):
            shares = sum(weight * source[names[k]] for k, weight in weights.items())
            if np.max(shares, initial=0) > 1 + 1e-9:
                raise TraceError(
                    f"Row {np.argmax(shares) + 1:,} takes {np.max(shares):.3g} times the"
                    f" {resource!r} that one server has, so it can never run."
                )
            continue
        for k, weight in weights.items():
            beyond = float(source.marginal(names[k]).sf((1 + 1e-9) / weight)) if weight else 0.0
            if beyond > _TAIL:
                raise InvalidModelError(
                    f"{beyond:.0%} of the jobs take more {resource!r} than one server has."
                )

"""Customers who try again, and replicas that serve their requests in batches."""

import math
from dataclasses import dataclass, replace
from typing import Any

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import positive_number, whole_number
from kronmap.traces.units import as_time, written_length

MOST_ATTEMPTS = 10_000


def _require_time(value: Any, name: str) -> None:
    length = written_length(value)
    if length is None or not 0 <= length.amount < math.inf:
        raise InvalidModelError(
            f"{name} must be a time from 0 on, such as 0.02 or 20ms, not {value!r:.40}."
        )


@dataclass(frozen=True, kw_only=True)
class Retry:
    """A customer who is lost, or gives up, comes back after a pause.

    Args:
        attempts: The most, with the first.
        backoff: The first pause: a number in the unit of the gaps, or a time such as `"1s"`.
        factor: Each further pause is so many times as long.
        jitter: Each is multiplied by a uniform number within 1 ± this.

    Raises:
        InvalidModelError: There are over 10,000 attempts, or `jitter` is not from 0 to 1.

    Examples:
        >>> pool = {"servers": 2, "capacity": 2, "retry": km.Retry(attempts=3, backoff=50)}
        >>> round(km.queue(km.MAP.poisson(1), km.PH.exponential(1), **pool, rng=0).attempts, 1)
        1.4
    """

    attempts: int
    backoff: Any
    factor: float = 2.0
    jitter: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "attempts", whole_number(self.attempts, "attempts", 1))
        object.__setattr__(self, "factor", positive_number(self.factor, "factor"))
        _require_time(self.backoff, "backoff")
        if self.attempts > MOST_ATTEMPTS:
            raise InvalidModelError(f"A customer makes at most {MOST_ATTEMPTS:,} attempts.")
        if not isinstance(self.jitter, int | float) or not 0 <= self.jitter <= 1:
            raise InvalidModelError(f"jitter must be from 0 to 1, not {self.jitter!r:.40}.")


def retry_in_unit(retry: Retry, unit: str | None) -> Retry:
    """Return it with its pause in the unit of the gaps."""
    return replace(retry, backoff=as_time(retry.backoff, unit, "The backoff"))


def all_pauses(retry: Retry) -> float:
    """Return the longest time that one customer can pause for, in all. It may be infinite."""
    total, pause = 0.0, retry.backoff * (1 + retry.jitter)
    for _ in range(retry.attempts - 1):
        total, pause = total + pause, pause * retry.factor
    return float(total)


@dataclass(frozen=True, kw_only=True)
class Batching:
    """A replica of a language model, which works in steps on all its requests.

    A step reads the prompts of the requests that join at its start, and gives each request a token.
    Each cost is a number in the unit of the gaps, or a time such as `"20ms"`.

    Args:
        prompt: The column of the tokens that are read.
        output: That of the tokens that are generated. Each request has one at least.
        step: The fixed time of a step.
        per_prompt_token: What each prompt token that it reads adds to that...
        per_request: ...and each request that it advances.
        memory: The tokens that a replica holds. A request joins once all of its own fit.

    Raises:
        InvalidModelError: A cost is negative, or a step would take no time.

    Examples:
        >>> log = km.Trace([[1, 100, 3], [9, 100, 3]], ["gap", "read", "made"])
        >>> costs = km.Batching(prompt="read", output="made", step=0.5, per_prompt_token=0.01)
        >>> km.workload_queue(log, batching=costs).first_token.mean()
        1.5
    """

    prompt: str
    output: str
    step: Any
    per_prompt_token: Any = 0.0
    per_request: Any = 0.0
    memory: float | None = None

    def __post_init__(self) -> None:
        for name in _COSTS:
            _require_time(getattr(self, name), name)
        if not any(
            own and own.amount for own in map(written_length, (self.step, self.per_request))
        ):
            raise InvalidModelError("A step must take time: give step or per_request.")
        if not isinstance(self.prompt, str) or not isinstance(self.output, str):
            raise InvalidModelError("prompt and output must be the names of two columns.")
        if self.memory is not None:
            object.__setattr__(self, "memory", positive_number(self.memory, "memory"))


_COSTS = ("step", "per_prompt_token", "per_request")


def batching_in_unit(batching: Batching, unit: str | None) -> Batching:
    """Return it with its costs in the unit of the gaps."""
    costs: dict[str, Any] = {name: as_time(getattr(batching, name), unit, name) for name in _COSTS}
    return replace(batching, **costs)

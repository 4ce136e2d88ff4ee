"""The keywords that describe a pool, declared once for every function that takes one."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar

from kronmap.errors import did_you_mean
from kronmap.queues.mechanisms import Batching, Retry
from kronmap.queues.rules import Rules

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class PoolKeywords(TypedDict, total=False):
    """How a pool treats its customers. The defaults are those of `Rules`.

    Attributes:
        capacity: The most customers, counting those in service. Others are lost.
        patience: A number, a time such as `"30s"`, a distribution or a column's name: a customer
            who has waited that long for its service to start leaves.
        priority: The labels of the classes, the highest first. Any others share the last place.
        preemptive: Whether a higher class interrupts a lower one, which later resumes.
        discipline: `"fcfs"`; `"ps"`, in which the jobs share the servers equally, each with at
            most one; or `"easy"` backfilling, which knows each job's work.
        needs: The column of the servers that a job holds at once.
        slots: The jobs that one server runs at once, each at full speed. Under `"ps"`, the most
            that share one.
        copies: So many times the users: independent copies of a model, or a trace beside itself
            at other times. A fraction keeps that share of a copy's rows.
        resources: What one server has, such as `{"cores": 64, "memory": 256}`. A job takes the
            amounts in the columns of those names, on the first server that has room for them.
        dispatch: Gives each server its own queue: `"random"`, `"round_robin"`, `"least"` for the
            one with the fewest jobs, or `"two_choices"` for the shorter of two random ones.
        push_out: Whether a higher class displaces a lower one from a full pool.
        retry: A `Retry`: whoever is lost or gives up comes back.
        batching: A `Batching`: each server is a replica of a language model. It sets the work.
    """

    capacity: int | None
    patience: Any
    priority: Sequence[Any] | None
    preemptive: bool
    discipline: str
    needs: int | str | None
    slots: int | None
    copies: float
    resources: Mapping[str, float] | None
    dispatch: str | None
    push_out: bool
    retry: Retry | None
    batching: Batching | None


def takes_pool(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Spell out a function's `**pool` in its signature and its help, and refuse other keywords."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    shared = [
        rest.replace(
            name=key.name, kind=rest.KEYWORD_ONLY, default=key.default, annotation=key.type
        )
        for key in dataclasses.fields(Rules)
        if key.metadata.get("keyword", True)
    ]
    known = [parameter.name for parameter in (*own, *shared)]

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for name in keywords.keys() - known:
            hint = did_you_mean(name, known)
            raise TypeError(f"{function.__name__} has no keyword {name!r}.{hint}")
        return function(*arguments, **keywords)

    described = (inspect.getdoc(PoolKeywords) or "").partition("Attributes:\n")[2]
    checked.__doc__ = re.sub(r" +\*\*pool: .*", described, inspect.getdoc(function) or "")
    vars(checked)["__signature__"] = signature.replace(parameters=[*own, *shared])
    return checked

"""What every solver of a queue can do."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult


class Answer(NamedTuple):
    """The best result of a solver, and what speaks against it besides its error."""

    result: QueueResult
    doubt: str | None = None


class Solver(ABC):
    """One method at work on one problem.

    Attributes:
        name: What `QueueResult.solver` calls it.
        methods: The values of the argument `method` that allow it.
        samples: Whether it follows customers one by one, so that its error is statistical.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str | None, ...]]
    samples: ClassVar[bool] = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def applies(self) -> bool:
        """Tell whether the method is meant for this kind of problem, whatever its size."""

    @abstractmethod
    def cost(self) -> float:
        """Return the rough number of operations of the next step. Only its rank matters."""

    @abstractmethod
    def step(self) -> Answer | None:
        """Do one step. Return the answer after the last one, and None before.

        Raises:
            TooLargeError: The problem is beyond the method's limits.
            ConvergenceError: The method has failed.
        """

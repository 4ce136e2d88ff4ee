"""What every solver of a queue can do."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult


class SolverResult(Protocol):
    """A result that says what has computed it, and how well."""

    solver: str

    @property
    def error(self) -> float: ...


class Question(Protocol):
    """A queue or a network, with the accuracy and the kind of method that the user asks for."""

    @property
    def tol(self) -> float: ...

    @property
    def method(self) -> str | None: ...


Result = TypeVar("Result", bound=SolverResult)
Posed = TypeVar("Posed", bound=Question)


class Outcome(NamedTuple, Generic[Result]):
    """The best result of a solver, and what speaks against it besides its error."""

    result: Result
    doubt: str | None = None


class Method(ABC, Generic[Posed, Result]):
    """One method at work on one problem.

    Attributes:
        name: What `QueueResult.solver` calls it.
        methods: The values of the argument `method` that allow it.
        samples: Whether it follows customers one by one, so that its error is statistical.
        finds_instability: Whether it can find an overload that the problem does not show. From any
            other solver, an `UnstableQueueError` is a loss of digits.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str | None, ...]]
    samples: ClassVar[bool] = False
    finds_instability: ClassVar[bool] = False

    def __init__(self, problem: Posed) -> None:
        self.problem = problem

    @abstractmethod
    def applies(self) -> bool:
        """Tell whether the method is meant for this kind of problem, whatever its size."""

    @abstractmethod
    def cost(self) -> float:
        """Return the rough number of operations of the next step. Only its rank matters."""

    @abstractmethod
    def step(self) -> Outcome[Result] | None:
        """Do one step. Return the answer after the last one, and None before.

        Raises:
            TooLargeError: The problem is beyond the method's limits.
            ConvergenceError: The method has failed.
        """


#: For a single queue.
Answer: TypeAlias = Outcome[QueueResult]
Solver: TypeAlias = Method[Problem, QueueResult]

"""What is asked of a chain in time, how finely it is worked out, and the answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import ArrayLike

from kronmap.linalg.arrays import Array


class Attempt(NamedTuple):
    """How finely a run works.

    Attributes:
        error: What one step may miss or drop, in the 1-norm.
        is_relative: Whether no step may subtract a common state from a rare one.
        follows_figure: Whether a large chain's steps may miss more, while its figure is large.
    """

    error: float
    is_relative: bool = False
    follows_figure: bool = False


FINE = Attempt(1e-15)
RELATIVE = Attempt(1e-290, is_relative=True)


@dataclass(frozen=True)
class Question:
    """What is wanted of a chain's vector.

    Attributes:
        of: A linear function of the vector, which gives a number or an array.
        largest: No weight of that function is larger.
        summed: Whether its integral from 0 is wanted.
    """

    times: Array
    of: Callable[[Array], ArrayLike] = lambda x: x
    largest: float = 1.0
    summed: bool = False


class Curve(NamedTuple):
    """A row of figures for each time, and the error of each."""

    values: Array
    errors: Array

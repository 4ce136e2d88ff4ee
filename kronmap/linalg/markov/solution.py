"""What every solver of a stationary vector reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverInfo:
    """How a stationary vector was found.

    Attributes:
        method: The name of the method.
        residual: The norm |x Q| over the total rate of moves |x diag(Q)|. It has no unit.
        iterations: Preconditioned products with the generator, or sweeps; 0 for a direct method.
        ranks: Those of a tensor train, whose residual is Euclidean and scaled by the marginals.
            For the method "nested truncation" it is the last change of any marginal probability.

    Examples:
        >>> km.stationary([[-1, 1], [3, -3]], full_output=True)[1].method
        'gth'
    """

    method: str
    residual: float
    iterations: int
    ranks: tuple[int, ...] = ()

"""What every method that fits a coupling returns."""

from typing import NamedTuple

from kronmap.models.mdmap.couplings.base import Coupling


class FittedCoupling(NamedTuple):
    """A coupling, whether its search settled, and the squared error after each step."""

    coupling: Coupling
    converged: bool
    history: list[float]

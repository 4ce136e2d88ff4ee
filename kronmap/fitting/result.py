"""What a fit returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from kronmap.fitting.comparison import Comparison
from kronmap.models.mdmap.model import MDMAP

#: Called with the share of the work that is done, and with what is being done.
Progress: TypeAlias = Callable[[float, str], object]


@dataclass(frozen=True, repr=False)
class Fit:
    """A model, and how well it matches what it was fitted to.

    Attributes:
        model: The MDMAP.
        converged: Whether the optimiser had stopped gaining.
        comparison: The model's statistics beside the trace's or the targets.
        method: The method that was used.
        history: The optimiser's objective after each step: the log-likelihood of a row for EM,
            and else the weighted sum of squared errors. The last is that of `model`; for a
            `RegimeGrid`, on a thousand of the rows.
        losses: What was left out of the log, or filled in, when it was read.

    Examples:
        >>> fit = km.fit_correlations([km.PH.exponential(1)] * 2, [[1, 0.3], [0.3, 1]])
        >>> fit.method, fit.converged, fit.targets_met
        ('joint', True, True)
    """

    model: MDMAP
    converged: bool
    comparison: Comparison
    method: str
    history: tuple[float, ...] = ()
    losses: Sequence[str] = ()

    @property
    def targets_met(self) -> bool:
        """Whether the model matches every target."""
        return not self.comparison.misses

    @property
    def warnings(self) -> list[str]:
        """What was not matched, what else to beware of, and what the log has lost."""
        return [*self.comparison.misses, *self.comparison.cautions, *self.losses]

    def __repr__(self) -> str:
        return f"<Fit by {self.method}: {self.model!r}, {len(self.warnings)} warning(s)>"

    def summary(self) -> str:
        """Return the tables that `kronmap fit` prints."""
        return f"{repr(self.model)[1:-1]}, fitted by {self.method}\n\n{self.comparison}"

    def to_dict(self) -> dict[str, Any]:
        """Return what `kronmap fit --json` prints."""
        status = {
            "method": self.method,
            "converged": self.converged,
            "targets_met": self.targets_met,
        }
        return status | self.comparison.to_dict()

"""A measured trace with its columns laid out: what every method of the trace fit starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.comparison import compare_evidence
from kronmap.fitting.result import Fit
from kronmap.fitting.traces.data import Data
from kronmap.fitting.traces.em.expectation import Rows
from kronmap.fitting.traces.em.first_branches import ColumnShape, column_shape
from kronmap.fitting.traces.em.run import Run
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.trace import GAP

_CONVERGED = 5e-3  # Gain of the last pass, in log-likelihood for each row and column.


@dataclass(frozen=True)
class Study:
    """One trace, and the means that the user allows for fitting it.

    Attributes:
        data: The trace.
        shapes: The kind and the first branches of each column.
        gap: The column that is taken for the time between arrivals.
        seed: Of every start.
        budget: The clock.
        executor: Runs the starts, if the user gave one.
    """

    data: Data
    shapes: Sequence[ColumnShape]
    gap: int
    seed: int
    budget: Budget
    executor: Any = None

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return self.data.sample.names

    @property
    def sample(self) -> Array:
        """The rows on which starts are compared."""
        return self.data.sample.values

    @cached_property
    def rows(self) -> Rows:
        """All rows, ready for EM."""
        return self.data.rows(self.shapes)

    def result(self, model: MDMAP, run: Run, misses: Sequence[str] = ()) -> Fit:
        """Compare a model from EM with the trace."""
        comparison = compare_evidence(model, self.data.evidence, fitted=True)
        comparison.misses.extend(misses)
        if self.budget.cut_short:
            comparison.cautions.append("The time limit cut the search short.")
        settled = abs(run.gain) < _CONVERGED * len(self.shapes)
        log_unit = sum(np.log(shape.unit) for shape in self.shapes)
        passes = [float(loglik - log_unit) for loglik in run.history]
        history = (*passes, self.data.loglik(model))
        return Fit(model, bool(settled and not self.budget.cut_short), comparison, "em", history)


def gap_column(names: Sequence[str]) -> int:
    """Return the column named `gap`, or else the first."""
    if GAP in names:
        return names.index(GAP)
    return 0


def lay_out(data: Data, kinds: Mapping[int, str], branches: int | None) -> list[ColumnShape]:
    """Lay out every column, or name all those that cannot be fitted."""
    names = data.sample.names
    branches = branches or int(np.clip(2.2 * data.evidence.rows**0.22, 4, 24))
    shapes = []
    errors = []
    for k, name in enumerate(names):
        is_gap = name == GAP or len(names) == 1
        labels = data.sample.labels.get(name)
        values, counts = data.histogram(k)
        try:
            shapes.append(
                column_shape(values, counts, name, kinds.get(k), labels, branches, is_gap)
            )
        except TraceError as error:
            errors.append(str(error))
    if errors:
        raise TraceError("\n".join(errors))
    return shapes

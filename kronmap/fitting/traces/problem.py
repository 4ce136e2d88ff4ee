"""A measured trace with its columns laid out: what every method of the trace fit starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.bursts import WIDE_COLUMNS, Bursts
from kronmap.fitting.evidence import stretches
from kronmap.fitting.traces.cycle.matching import RemovedClock
from kronmap.fitting.traces.data import TraceData
from kronmap.fitting.traces.em.expectation import EMRows
from kronmap.fitting.traces.em.first_branches import ColumnShape, column_shape
from kronmap.fitting.traces.em.run import EMRun
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Bands, Clock
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.statistics.envelope import Load
from kronmap.traces.trace import GAP, Trace

# Up to here, EM keeps to few regimes, and all pairs have their memory matched.
WORKLOAD_COLUMNS = 6

_TRIAL_ROWS = 40_000  # Starts of EM are compared on this many...
_TRIAL_VALUES = 4_000_000  # ...or on fewer, if they are wide.

_WIDE_STEPS = (5, 16)
_WIDE_TILT = 1400  # Steps times columns.
_CONVERGED = 5e-3  # Gain of the last pass, in log-likelihood for each row and column.


class Effort(NamedTuple):
    """How long the fit searches, which depends on the number of columns.

    Attributes:
        regimes: Those of the only first start; None to double them while that pays.
        trial_passes: Of EM, for one start.
        final_passes: The most over all rows.
        growths: The factors on the regimes, if more are needed.
        tilt_steps: Toward the correlations; None for the usual number.
        marginals_from_all: Whether marginals that are fitted alone use all rows in each pass.
    """

    regimes: int | None = None
    trial_passes: int = 24
    final_passes: int = 10
    growths: Sequence[int] = (2, 4, 8, 16)
    tilt_steps: int | None = None
    marginals_from_all: bool = True

    @classmethod
    def for_columns(cls, count: int) -> "Effort":
        """Return the effort for so many columns.

        In a wide trace each row all but tells its regime, so starts hardly differ, and EM is done
        at once. The tilt needs a regime for each column.
        """
        if count <= WIDE_COLUMNS:
            return cls()
        return cls(
            regimes=int(np.clip(1.25 * count, 64, 128)),
            trial_passes=2,
            final_passes=1,
            growths=(2,),
            tilt_steps=int(np.clip(_WIDE_TILT / count, *_WIDE_STEPS)),
            marginals_from_all=False,
        )


class StationaryFit(NamedTuple):
    """What a method finds: a stationary model, its history, and its envelope if that is known."""

    model: MDMAP
    converged: bool
    history: tuple[float, ...]
    bursts: Bursts | None = None
    bands: Bands | None = None


@dataclass(frozen=True)
class FitProblem:
    """A measured trace, and the time and the workers that the user allows for fitting it.

    Attributes:
        data: The trace.
        shapes: The kind and the first branches of each column.
        gap: The column that is taken for the time between arrivals.
        load: The work whose envelope is matched, if the trace is a workload.
        seed: Of every start.
        budget: The clock.
        executor: Runs the starts, if the user gave one.
        has_gaps: Whether that column is known to hold gaps, and not just taken for them.
        branches: The most of a column, if the user has said so.
        clocked: The clock, if one was taken out of `data`.
        real: The trace as it came, in that case.
        season: In place of that clock, the one of a plain series.
        shifts: What has been taken off each signed column.
    """

    data: TraceData
    shapes: Sequence[ColumnShape]
    gap: int
    load: Load | None
    seed: int
    budget: Budget
    executor: Any = None
    has_gaps: bool = True
    branches: int | None = None
    clocked: RemovedClock | None = None
    real: TraceData | None = None
    season: Clock | None = None
    shifts: Mapping[str, float] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return self.data.sample.names

    @property
    def sample(self) -> Array:
        """All rows, or stretches of a long trace."""
        return self.data.sample.values

    @property
    def is_whole(self) -> bool:
        """Whether the sample holds all rows."""
        return len(self.sample) == self.data.evidence.rows

    @cached_property
    def rows(self) -> EMRows:
        """All rows, ready for EM."""
        return self.data.rows(self.shapes)

    @property
    def trial_rows(self) -> Trace:
        """The rows on which starts of EM are compared."""
        wanted = np.clip(_TRIAL_VALUES // len(self.shapes), _TRIAL_ROWS // 8, _TRIAL_ROWS)
        return self.data.sample[stretches(len(self.sample), int(wanted))]

    @property
    def effort(self) -> Effort:
        """How long the fit searches."""
        return Effort.for_columns(len(self.shapes))

    def found(self, model: MDMAP, run: EMRun, bursts: Bursts | None = None) -> StationaryFit:
        """Return a model with the history of the EM that it came from."""
        settled = abs(run.gain) < _CONVERGED * len(self.shapes)
        log_unit = sum(np.log(shape.unit) for shape in self.shapes)
        history = tuple(float(loglik - log_unit) for loglik in run.history)
        return StationaryFit(model, bool(settled and not self.budget.cut_short), history, bursts)


def lay_out(data: TraceData, kinds: Mapping[int, str], branches: int | None) -> list[ColumnShape]:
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
            if name in data.sample.blanks and data.sample.blanks[name].all():
                raise TraceError(f"Column {name!r} has no values. Leave it out.")
            shapes.append(
                column_shape(values, counts, name, kinds.get(k), labels, branches, is_gap)
            )
        except TraceError as error:
            errors.append(str(error))
    if errors:
        raise TraceError("\n".join(errors))
    return shapes

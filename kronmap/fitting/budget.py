"""The clock and the progress report of a long fit."""

import time

from kronmap.fitting.result import Progress
from kronmap.linalg.arrays import positive_number


class Budget:
    """Tells a fit when to stop. Without a time limit, nothing depends on the clock."""

    def __init__(self, time_limit: float | None = None, progress: Progress | None = None) -> None:
        if time_limit is None:
            self._limit = float("inf")
        else:
            self._limit = positive_number(time_limit, "time_limit")
        self._start = time.time()
        self._progress = progress
        self.cut_short = False

    def deadline(self, share: float) -> float:
        """Return the time at which this share of the limit is used."""
        return self._start + share * self._limit

    def remaining(self) -> float | None:
        """Return the seconds that are left, if there is a limit."""
        if self._limit == float("inf"):
            return None
        return max(self.deadline(1.0) - time.time(), 1e-3)

    def left(self, share: float = 1.0) -> bool:
        """Tell whether less than this share of the limit is used."""
        late = time.time() > self.deadline(share)
        self.cut_short |= late
        return not late

    def report(self, share: float, doing: str) -> None:
        """Tell the user how far the work is."""
        if self._progress is not None:
            self._progress(share, doing)

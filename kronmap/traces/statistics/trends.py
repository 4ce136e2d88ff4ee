"""Signs that a trace is not a fair sample of a stationary load."""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.trace import GAP, Trace, calendar_of

_BLOCKS = 100
_SIGNIFICANT = 6.0  # Standard errors; high, as the best of 99 cuts is taken and blocks correlate.
_NOTABLE = 1.15  # A smaller ratio of two levels does not change a decision.
_DAY = 86400.0
_UNCERTAIN = 0.1  # Relative standard error of a mean.
_FEW_ROWS = 1000

DAILY_CYCLE = "Arrivals follow a daily cycle"
DRIFT = "The load drifts"
FEW_BURSTS = "The trace holds too few bursts"


def cautions(trace: Trace, mean_errors: Array) -> list[str]:
    """Return plain warnings of a trend, a daily cycle and too few bursts."""
    numeric = [k for k, n in enumerate(trace.names) if n not in (*trace.labels, *trace.signed)]
    shifts = [(ratio, k, place) for k in numeric for ratio, place in _shift(trace.values[:, k])]
    found = []
    if shifts:
        ratio, k, place = max(shifts, key=lambda shift: abs(np.log(shift[0])))
        found.append(
            f"{DRIFT}: after {place:.0%} of the rows, {trace.names[k]!r} is typically"
            f" {ratio:.3g} times what it was before. The model repeats such periods, and does not"
            " extend a trend. To plan for the peak, fit that period alone with --from and --until."
        )
    if peak := _daily_peak(trace):
        found.append(
            f"{DAILY_CYCLE}, with the peak {peak}. A model without a clock averages day and night."
            " Give it one with --cycle day, or fit the peak alone with --hours."
        )
    relative = mean_errors / np.maximum(trace.mean(), 1e-300)
    worst = max(numeric, key=lambda k: relative[k], default=None)
    if worst is not None and relative[worst] > _UNCERTAIN:
        found.append(
            f"{FEW_BURSTS}: the mean of {trace.names[worst]!r} is uncertain by"
            f" {relative[worst]:.0%}, and waits under heavy load far more. A longer trace would"
            " help."
        )
    if len(trace) < _FEW_ROWS:
        found.append(
            f"{len(trace)} rows show little of tails or bursts; trust the model in the body only."
        )
    return found


def _shift(x: Array) -> list[tuple[float, float]]:
    """Find the cut with the clearest change of level; return its ratio and place, if it counts."""
    blocks = min(_BLOCKS, len(x) // 10)
    if blocks < 8 or not x.any():
        return []
    levels = np.log(np.array([part.mean() for part in np.array_split(x, blocks)]) + 1e-3 * x.mean())
    # Differences of blocks give the noise, which one step or a slow trend hardly raises.
    noise = np.median(np.abs(levels[2:] - levels[:-2])) / 0.954 + 1e-9
    before = np.arange(1, blocks)
    sums = np.cumsum(levels)[:-1]
    change = (levels.sum() - sums) / (blocks - before) - sums / before
    score = np.abs(change) / noise / np.sqrt(1 / before + 1 / (blocks - before))
    cut = int(score.argmax())
    counts = score[cut] > _SIGNIFICANT and abs(change[cut]) > np.log(_NOTABLE)
    if counts:
        return [(float(np.exp(change[cut])), before[cut] / blocks)]
    return []


def _daily_peak(trace: Trace) -> str | None:
    """Return when arrivals peak, if they do so at the same hour on most days."""
    if trace.times is None or GAP not in trace.names:
        return None
    calendar = calendar_of(trace)
    some = slice(None, None, len(trace) // 2**18 + 1)
    offsets = None if trace.utc_offsets is None else trace.utc_offsets[some]
    seconds = calendar.local(trace.times[some], offsets) * calendar.unit
    days = ((seconds - seconds[0]) // _DAY).astype(np.int64)
    if not 2 <= days[-1] <= len(days) // 10:
        return None
    turns = np.exp(2j * np.pi * (seconds % _DAY) / _DAY)[days < days[-1]]
    daily = np.bincount(days[: len(turns)], turns.real) + 1j * np.bincount(
        days[: len(turns)], turns.imag
    )
    if abs(turns.mean()) < 0.1 or abs(daily.sum()) < 0.7 * np.abs(daily).sum():
        return None
    hour = round(np.angle(turns.mean()) / (2 * np.pi) * 24) % 24
    if calendar.origin:
        return f"near {hour:02}:00"
    return f"{hour} h into each day of the trace's clock"

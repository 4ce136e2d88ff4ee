"""A generated trace with the traits of a real one, for trying kronmap without data."""

import numpy as np

from kronmap.linalg.arrays import Array, Seed, positive_number, whole_number
from kronmap.traces.trace import GAP, Trace

_SLOWER = 6500
_FIRST_HOUR = 9


def _over_days(gaps: Array, days: float) -> Array:
    """Stretch the gaps over so many days, whose rate is highest at three in the afternoon."""
    hours = np.linspace(0, 24 * days, int(288 * days) + 2)
    rates = np.exp(np.cos((hours + _FIRST_HOUR - 15) * np.pi / 12))
    arrived = np.append(0, np.cumsum(rates[1:]))
    seconds = 3600 * np.interp(np.cumsum(gaps) / gaps.sum(), arrived / arrived[-1], hours)
    return np.asarray(np.diff(seconds, prepend=0))


def example_trace(rows: int = 20_000, *, rng: Seed = 0, days: float | None = None) -> Trace:
    """Return requests to a web service: `gap` and `service` in seconds, and `bytes`.

    Load wanders over hundreds of rows and bursts over tens. Requests in a burst are smaller, and
    service grows with size. It is not drawn from an MDMAP, so a fit has real work to do.

    Args:
        rows: The number of rows.
        rng: Seeds the random numbers.
        days: Spread the rows over so many days, with quiet nights and busy afternoons. The service
            then takes about two minutes.

    Returns:
        A trace with the columns `gap`, `bytes` and `service`, and with times.

    Examples:
        >>> km.example_trace(1000).names
        ('gap', 'bytes', 'service')
    """
    from scipy.signal import lfilter

    n = whole_number(rows, "rows", 1)
    generator = np.random.default_rng(rng)

    def wandering(memory: float) -> Array:
        decay = 1 - 1 / memory
        noise = generator.standard_normal(n + 2000)
        return np.asarray(lfilter([np.sqrt(1 - decay**2)], [1, -decay], noise)[2000:])

    burst = wandering(25) > 0.6
    gaps = (
        0.05
        * generator.gamma(0.9, size=n)
        * np.exp(0.25 * wandering(200))
        * np.where(burst, 0.3, 1)
    )
    sizes = np.ceil(2000 * np.exp(0.8 * wandering(2) - 0.5 * burst))
    service = (0.004 + 6e-6 * sizes) * generator.gamma(6, 1 / 6, n)
    if days is not None:
        gaps = _over_days(gaps, positive_number(days, "days"))
        service *= _SLOWER
    times = np.datetime64("2026-01-05T09:00", "us") + np.cumsum(
        np.ceil(1e6 * gaps).astype(np.int64)
    )
    values = np.column_stack([np.ceil(1e6 * gaps) / 1e6, sizes, service.round(6)])
    units = {GAP: "s", "service": "s"}
    return Trace(values, [GAP, "bytes", "service"], times=times.astype("M8[ns]"), units=units)

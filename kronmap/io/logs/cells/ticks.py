"""Times as whole ticks, so that the difference of two large times keeps every digit."""

import numpy as np
import polars as pl

from kronmap.linalg.arrays import Array

_DOUBLE_DIGITS = 16
_EXACT_TICKS = 2**50  # Up to here, rounding a product of doubles finds the right whole number.


def decimal_scale(values: Array) -> float | None:
    """Return the least power of ten that makes all these numbers whole, if doubles can tell."""
    found = _whole_ticks(values)
    if found is None:
        return None
    return found[1]


def exact_steps(values: Array) -> Array:
    """Return the differences of successive numbers. Decimals are subtracted as whole ticks."""
    found = _whole_ticks(values) if values.dtype.kind == "f" else None
    if found is None:
        return np.diff(values)
    return np.diff(found[0]) / found[1]


def _whole_ticks(values: Array) -> tuple[Array, float] | None:
    largest = max(values.max(initial=0), -values.min(initial=0))
    for digits in range(_DOUBLE_DIGITS):
        scale = 10.0**digits
        if not largest * scale < _EXACT_TICKS:
            break
        for part in (values[:8], values):  # A few rule out most scales.
            ticks = np.rint(part * scale)
            if not np.array_equal(ticks / scale, part):
                break
        else:
            return ticks, scale
    return None


def divided(ticks: pl.Series, per_unit: float) -> pl.Series:
    """Divide with one rounding. Polars would multiply by the inverse, and make 3960 s inexact."""
    return pl.Series(ticks.name, ticks.to_numpy() / per_unit, nan_to_null=ticks.null_count() > 0)


def written_ticks(digits: pl.Series) -> tuple[pl.Series, float] | None:
    """Return numbers with more digits than a double holds as ticks, and the ticks in one unit."""
    if not (digits.str.len_bytes() > _DOUBLE_DIGITS).any():
        return None
    whole, decimals = digits.str.extract_groups(r"^\+?(\d+)\.?(\d*)$").struct.unnest().get_columns()
    units = whole.cast(pl.Int64, strict=False)
    if units.null_count() > digits.null_count():
        return None
    units -= units.min()
    places = min(int(decimals.str.len_bytes().drop_nulls().to_numpy().max()), 18)
    if not (units.cast(pl.Float64) + 2 < 2**62 / 10**places).all():
        return None
    fraction = ("0" + decimals.str.pad_end(places, "0").str.head(places)).cast(pl.Int64)
    return units * 10**places + fraction, 10.0**places

"""The values of some properties over a range of constants."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kronmap.errors import InvalidModelError
from kronmap.io.atomic import replacing
from kronmap.report.canvas import labelled

_MOST_PANELS = 12
_MOST_NAMED_LINES = 12
_LOGARITHMIC_FROM = 1000  # The largest value over the least.


def write_plot(
    path: str, rows: Sequence[Mapping[str, Any]], varied: Sequence[str], names: Sequence[str]
) -> None:
    """Draw each property over the last constant that varies, with a line for each of the others."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".svg", ".pdf") or not names:
        raise InvalidModelError(
            "--plot needs a property, and a file that ends in .png, .svg or .pdf."
        )
    *others, across = varied
    lines: dict[str, list[Mapping[str, Any]]] = {}
    for row in rows:
        lines.setdefault(", ".join(f"{name}={row[name]:g}" for name in others), []).append(row)
    names = names[:_MOST_PANELS]
    columns = min(len(names), 3)
    height = -(-len(names) // columns)
    figure = Figure(figsize=(4.5 * columns, 3.4 * height), layout="constrained")
    for place, name in enumerate(names, 1):
        ax = labelled(figure.add_subplot(height, columns, place), name, across)
        for label, own in lines.items():
            values = [np.max(row.get(name, np.nan)) for row in own]
            ax.plot([row[across] for row in own], values, marker="o", markersize=3, label=label)
        low, high = ax.dataLim.intervaly
        if low > 0 and high > _LOGARITHMIC_FROM * low:
            ax.set_yscale("log")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=isinstance(rows[0][across], int)))
        if others and place == 1 and len(lines) <= _MOST_NAMED_LINES:
            ax.legend(frameon=False)
    with replacing(path) as stream:
        figure.savefig(stream, format=suffix[1:], dpi=120)

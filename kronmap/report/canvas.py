"""What all plots share: the colours, the axes, and the band of sampling error."""

from typing import TYPE_CHECKING, Any, TypeAlias, cast

from kronmap.linalg.arrays import Array

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"

# These stay apart for the colour-blind, and in grey.
TRACE = "#222222"
MODEL = "#d55e00"
INDEPENDENT = "#0072b2"


def labelled(ax: Any, title: str, x: str = "", y: str = "") -> Axes:
    """Label the axes, or new ones. A dollar sign in a column's name stays text."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    ax.set_title(title[:60], parse_math=False)
    ax.set_xlabel(x[:60], parse_math=False)
    ax.set_ylabel(y[:60], parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return cast(Axes, ax)


def with_legend(ax: Axes) -> Axes:
    """Add the legend."""
    ax.legend(frameon=False)
    return ax


def draw_band(ax: Axes, x: Array, low: Array, high: Array) -> None:
    """Shade the range within which the trace cannot tell values apart."""
    ax.fill_between(x, low, high, color=TRACE, alpha=0.15, linewidth=0)

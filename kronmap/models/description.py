"""A model's figures: as plain data, as text tables, and as the tables that Jupyter shows."""

from collections.abc import Sequence
from functools import singledispatch
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution

QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99}
_WIDEST = 16  # Columns up to which a correlation matrix is printed.
SOLVED_ORDER = 2**16  # A larger process is described by its rate alone.
_SPREAD = ("mean", "std", *QUANTILES)
TextRows = list[list[str]]  # The rows of a table.
_PAGE = (
    "<p>{{ title }}</p>{% for rows in tables %}<table>{% for row in rows %}<tr>{% for cell in row"
    " %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</table>{% endfor %}"
)


def number_text(value: float | None, digits: int = 4) -> str:
    """Write a number for a table; what does not exist is a dash."""
    if value is None or np.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:z.{digits}g}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Return the lines of a table whose first `left` columns are text."""
    rows = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * left + [str.rjust] * (len(widths) - left)
    return [
        "  ".join(p(cell, w) for p, cell, w in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def model_statistics(model: Any) -> dict[str, Array]:
    """Return an MDMAP's statistics. The codes of a category have no statistics."""
    quantiles = np.array(
        [model.marginal(k).ppf(list(QUANTILES.values())) for k in range(len(model.names))]
    )
    found = {"mean": model.mean(), "std": np.sqrt(np.maximum(model.var(), 0))}
    found |= dict(zip(QUANTILES, quantiles.T, strict=True))
    found |= {"R0": model.correlation(0), "R1": model.correlation(1)}
    mask = np.where([column.kind == "category" for column in model.columns], np.nan, 1.0)
    return {name: x * (mask if x.ndim == 1 else np.outer(mask, mask)) for name, x in found.items()}


@singledispatch
def figures_of(model: Any) -> dict[str, Any]:
    """Return the figures of a model. Each kind of model registers its own beside its class."""
    return {"order": getattr(model, "order", None)}


@figures_of.register
def _distribution_figures(law: Distribution) -> dict[str, Any]:
    quantiles = np.asarray(law.ppf(list(QUANTILES.values())))
    return {
        "order": getattr(law, "order", None),  # A mixture with constants has none.
        "mean": law.mean(),
        "std": law.std(),
        **dict(zip(QUANTILES, quantiles, strict=True)),
    }


def arrival_figures(process: Any) -> dict[str, Any]:
    """Return the order and the rate of a process, and the figures of one gap if it is small."""
    figures = {"order": process.order, "rate": process.rate()}
    if process.order > SOLVED_ORDER:
        return figures
    return figures_of(process.marginal()) | figures


def describe(model: Any) -> dict[str, Any]:
    """Return what `kronmap show --json` prints."""
    return {"type": type(model).__name__} | figures_of(model)


def _table_of_one_column(figures: dict[str, Any]) -> TextRows:
    shown = {key: figures[key] for key in _SPREAD}
    for lag, value in figures.get("acf", {}).items():
        shown[f"acf({lag})"] = value
    return [list(shown), [number_text(value) for value in shown.values()]]


def _table_of_columns(figures: dict[str, Any]) -> TextRows:
    units = figures["units"]
    rows = [["", "kind", "states", *_SPREAD]]
    for k, name in enumerate(figures["names"]):
        spread = [number_text(figures[key][k], 5) for key in _SPREAD]
        title = f"{name} ({units[name]})" if name in units else name
        rows.append([title, figures["kinds"][k], str(figures["states"][k]), *spread])
    return rows


def _table_of_correlations(title: str, names: Sequence[str], matrix: Array) -> TextRows:
    rows = [[title, *names]]
    for name, row in zip(names, matrix, strict=True):
        rows.append([name, *("-" if np.isnan(x) else f"{x:z.3f}" for x in row)])
    return rows


def _tables(model: Any) -> list[TextRows]:
    figures = describe(model)
    if "mean" not in figures:
        return []
    if "names" not in figures:
        return [_table_of_one_column(figures)]
    tables = [_table_of_columns(figures)]
    if len(figures["names"]) <= _WIDEST:
        for key in ("R0", "R1"):
            tables.append(_table_of_correlations(key, figures["names"], figures[key]))
    return tables


def text_tables(model: Any) -> list[str]:
    """Return the lines that `kronmap show` prints."""
    return [line for rows in _tables(model) for line in ("", *aligned(rows))]


class NotebookDisplay:
    """Makes a model appear as tables in Jupyter."""

    def _repr_html_(self) -> str:
        from jinja2 import Template

        return str(
            Template(_PAGE, autoescape=True).render(title=repr(self)[1:-1], tables=_tables(self))
        )


@runtime_checkable
class HoldsModel(Protocol):
    """A result that stands for its model: a `Fit`, a `Compression` or a `Reduction`."""

    @property
    def model(self) -> object:
        """The model."""


def model_in(result: object) -> object:
    """Return the model that a result holds, and anything else as it is."""
    if isinstance(result, HoldsModel):
        return result.model
    return result

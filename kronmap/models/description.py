"""A model's figures: as plain data, as text tables, and as the tables that Jupyter shows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array

QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99}
_WIDEST = 16  # Columns up to which a correlation matrix is printed.
_SOLVED_ORDER = 2**16  # A larger process is described by its rate alone.
_LAGS = (1, 2, 3, 10, 100)
_PAGE = (
    "<p>{{ title }}</p>{% for rows in tables %}<table>{% for row in rows %}<tr>{% for cell in row"
    " %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</table>{% endfor %}"
)


def number_text(value: float | None, digits: int = 4) -> str:
    """Write a number for a table; what does not exist is a dash."""
    if value is None or np.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:z.{digits}g}"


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


def describe(model: Any) -> dict[str, Any]:
    """Return what `kronmap show --json` prints."""
    found: dict[str, Any] = {"type": type(model).__name__}
    if hasattr(model, "coupling"):
        sizes = {
            "kinds": [c.kind for c in model.columns],
            "states": [c.states for c in model.columns],
        }
        return found | {
            "names": model.names,
            **sizes,
            "coupling": repr(model.coupling),
            **model_statistics(model),
        }
    model = getattr(model, "total", model)
    found |= {"order": getattr(model, "order", None)} | (
        {"rate": model.rate()} if hasattr(model, "rate") else {}
    )
    if hasattr(model, "ppf") or (hasattr(model, "rate") and model.order <= _SOLVED_ORDER):
        law = model if hasattr(model, "ppf") else model.marginal()
        found |= {
            "mean": law.mean(),
            "std": law.std(),
            **dict(zip(QUANTILES, law.ppf(list(QUANTILES.values())), strict=True)),
        }
        found |= (
            {"acf": dict(zip(map(str, _LAGS), model.acf(_LAGS), strict=True))}
            if hasattr(model, "acf")
            else {}
        )
    return found


def _tables(model: Any) -> list[list[list[str]]]:
    found, keys = describe(model), ["mean", "std", *QUANTILES]
    if "names" not in found:
        figures = {key: found[key] for key in keys if key in found} | {
            f"acf({lag})": x for lag, x in found.get("acf", {}).items()
        }
        return [[list(figures), list(map(number_text, figures.values()))]] * bool(figures)
    names = found["names"]
    rows = [
        [
            name,
            found["kinds"][k],
            str(found["states"][k]),
            *(number_text(found[key][k], 5) for key in keys),
        ]
        for k, name in enumerate(names)
    ]
    tables = [[["", "kind", "states", *keys], *rows]]
    for key in ("R0", "R1") if len(names) <= _WIDEST else ():
        cells = [
            [name, *("-" if np.isnan(x) else f"{x:z.3f}" for x in row)]
            for name, row in zip(names, found[key], strict=True)
        ]
        tables.append([[key, *names], *cells])
    return tables


def text_tables(model: Any) -> list[str]:
    """Return the lines that `kronmap show` prints."""
    return [line for rows in _tables(model) for line in ("", *aligned(rows))]


class Shown:
    """Makes a model appear as tables in Jupyter."""

    def _repr_html_(self) -> str:
        from jinja2 import Template

        return str(
            Template(_PAGE, autoescape=True).render(title=repr(self)[1:-1], tables=_tables(self))
        )

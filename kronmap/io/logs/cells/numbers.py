"""Numbers with decimal commas and thousands separators."""

import re
from collections.abc import Iterable, Sequence

import polars as pl

_SPACES = "[ '\u2019\u00a0\u202f\u2009_]"
NUMBER = re.compile(
    rf"[-+\u2212]?(\d|[.,]\d)([\d.,]|{_SPACES}(?=\d{{3}}))*(e[-+]?\d+)?|[-+]?inf(inity)?", re.I
)
_SHORT_SHARE = 0.02  # Of whole numbers below 1000, which beside "4,808" show a thousands mark.


class TwoReadingsError(Exception):
    """A column can be read in two ways, and only the user knows which is right."""

    def __init__(self, row: int, doubt: str, options: str) -> None:
        super().__init__(f"{doubt}. Say which with {options}")
        self.row = row
        self.options = options


def may_be_grouped(cells: Sequence[str]) -> bool:
    """Tell whether cells such as 3.180 stand beside short whole numbers, as thousands would."""
    dotted = [cell for cell in cells if "." in cell]
    pattern = re.compile(r"\d{1,3}|[1-9]\d{0,2}\.\d{3}")
    return 2 < len(dotted) < len(cells) and all(map(pattern.fullmatch, cells))


def shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that cells such as 1,5 or 0,125 prove, if no others disagree."""
    text = "\n".join(cell.strip() for cell in cells if len(cell) < 40)
    shown = [
        mark
        for mark in ".,"
        if re.search(
            rf"^([\d{_group_mark(mark)}]+[{mark}](\d\d?|\d{{4,}})|0[{mark}]\d+)$", text, re.M
        )
    ]
    if len(shown) == 1:
        return shown[0]
    return None


def doubtful_mark(text: pl.Series, mark: str) -> TwoReadingsError:
    """Return the error for a column in which `mark` may stand for decimals or for thousands."""
    row = text.str.contains(mark, literal=True).arg_true()[0]
    name = "point" if mark == "." else "comma"
    doubt = f"the {name} in {text[row]!r} may mark decimals or thousands"
    return TwoReadingsError(row, doubt, "--decimal ',' or --decimal '.'")


def plain_numbers(text: pl.Series, decimal: str | None) -> pl.Series:
    """Remove thousands separators, and make the decimal mark a point. Other cells become null."""
    plain = text.str.replace("\u2212", "-")
    for _ in range(2):  # Neighbouring groups overlap in one digit.
        plain = plain.str.replace_all(rf"(\d){_SPACES}(\d\d\d)", "${1}${2}")
    fits = {mark: plain.str.contains(_pattern(mark)).fill_null(True) for mark in ".,"}
    has_commas = plain.str.contains(",", literal=True).any()
    if decimal is None and has_commas and fits["."].equals(fits[","]):
        fitting = plain.filter(fits["."])
        is_short = fitting.str.contains(r"^\d{1,3}$")
        if fitting.str.contains(",").any() and is_short.sum() < _SHORT_SHARE * len(plain):
            raise doubtful_mark(text, ",")
    mark = decimal or max(fits, key=lambda mark: fits[mark].sum())
    ungrouped = plain.str.replace_all(_group_mark(mark), "", literal=True)
    return ungrouped.str.replace(",", ".").set(~fits[mark], None)


def _group_mark(decimal: str) -> str:
    if decimal == ",":
        return "."
    return ","


def _pattern(decimal: str) -> str:
    group = f"[{_group_mark(decimal)}]"
    grouped = rf"[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}"
    return rf"^[-+]?(({grouped}|\d*)([{decimal}]\d*)?([eE][-+]?\d+)?|(?i:inf(inity)?))$"

import importlib.util
import inspect
import re
import shlex
from decimal import Decimal

import pytest
from cases import ROOT

import kronmap as km
from kronmap.cli import main

BLOCK = re.compile(
    r'^```(python|console|toml|csv|prism|text)(?: title="(.*?)")?\n(.*?)^```', re.M | re.S
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if BLOCK.search(page.read_text())
]


NUMBER = re.compile(r"<?-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?")


FITS = re.compile(r"(km\.|kronmap )(fit|plan|backtest)")


def is_near(found, wanted, is_fitted):
    """A fit follows the processor's rounding, which may move a count by one.

    Any other figure must have the digits shown.
    """
    found, wanted = (Decimal(text.replace(",", "")) for text in (found, wanted))
    last_place = wanted.as_tuple().exponent
    if is_fitted:
        slack = 1 if last_place == 0 and wanted > 2 else 0.02
        return float(found) == pytest.approx(float(wanted), rel=0.15, abs=slack)
    return abs(found - wanted) <= (last_place != 0) * Decimal(10) ** last_place


def assert_shown(shown, printed, is_fitted):
    """Compare with the last lines printed, or the first."""
    lines = shown.removesuffix("...\n").splitlines()
    part = slice(len(lines)) if shown.endswith("...\n") else slice(-len(lines), None)
    for wanted, found in zip(lines, printed.splitlines()[part], strict=True):
        if "largest difference" in wanted:  # Which entry is the worst varies too.
            continue
        words = ["".join(NUMBER.sub("#", line).split()) for line in (found, wanted)]
        assert words[0] == words[1]
        for a, b in zip(NUMBER.findall(found), NUMBER.findall(wanted), strict=True):
            assert "%" in b or is_near(a, b, is_fitted), found


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    km.example_trace().to_polars().drop("gap").write_csv("requests.csv")
    names, absent = {}, [name for name in ("simpy", "ciw") if not importlib.util.find_spec(name)]
    is_fitted = False
    for language, title, code in BLOCK.findall(page.read_text()):
        is_fitted |= bool(FITS.search(code))
        if language in ("toml", "csv", "prism"):
            (tmp_path / title).write_text(code)
        elif language == "text" and title:  # The output of the command above it.
            assert_shown(code, capsys.readouterr().out, is_fitted)
        elif language == "python" and not any(f"import {name}" in code for name in absent):
            capsys.readouterr()
            exec(code, names)
        for line in re.findall(r"^\$ kronmap (.*)", code, re.M):
            capsys.readouterr()
            with pytest.raises(SystemExit) as ended:
                main(shlex.split(line))
            assert ended.value.code == 0, line
    if any(f"import {name}" in page.read_text() for name in absent):
        pytest.skip(f"{' and '.join(absent)} not installed; the other examples ran")


@pytest.mark.parametrize("entry", [r"^::: .*\.(\w+)\n(?!    options)", r"^\| `(\w+)` \|"])
def test_the_reference_sums_up_and_describes_every_public_name(entry):
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    assert sorted(re.findall(entry, page, re.M)) == sorted(km.__all__)


def test_compose_stays_a_function_after_its_layer_is_imported():
    import kronmap.compose.reduction

    assert inspect.isfunction(kronmap.compose)

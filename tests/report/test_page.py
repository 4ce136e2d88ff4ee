import json
import shutil
from contextlib import contextmanager

import pytest

import kronmap as km
from kronmap.cli import main

NAME = "<img src=x onerror=\"document.title='run'\">$a_"


@contextmanager
def on_a_phone(path):
    """Open a page, and check that it is whole, fits the screen and loads nothing else."""
    assert NAME not in path.read_text()
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on the path")
    with api.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 360, "height": 800})
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert len([url for url in requests if not url.startswith("data:")]) == 1
        for media in ("print", "screen"):
            page.emulate_media(media=media)
            assert page.evaluate("document.documentElement.scrollWidth <= 360")
        yield page


@pytest.mark.slow
def test_the_page_in_a_browser(example_fit, tmp_path):
    trace, fit = example_fit
    names = ["gap", NAME, "service"]
    model = km.MDMAP(fit.model.columns, fit.model.coupling, names=names)
    km.write_report(model, km.Trace(trace.values, names), tmp_path / "r.html", work="service")
    with on_a_phone(tmp_path / "r.html") as page:
        assert page.title() == "kronmap report"
        assert "mean waits" in page.inner_text("#verdict")
        assert NAME in page.inner_text("table")
        assert page.evaluate("document.images.length > 20")


@pytest.mark.slow
def test_a_plan_and_its_page_give_the_same_figures(tmp_path, capsys):
    log = km.example_trace(900, days=4)
    log.to_polars().select("time", "service").rename({"service": NAME}).write_parquet(
        tmp_path / "log.parquet"
    )
    options = [
        "--work",
        NAME,
        "--target",
        "wait:p90=30",
        "--copies",
        "4",
        "--every",
        "4h",
        "--json",
    ]
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "plan",
                str(tmp_path / "log.parquet"),
                *options,
                "--cycle",
                "day",
                "--report",
                str(tmp_path / "p.html"),
            ]
        )
    plan = json.loads(capsys.readouterr().out)
    replay = km.size_queue(
        log[1:], work="service", target=30, metric="wait", quantile=0.9, copies=4
    )
    assert plan["replayed"] == replay.value
    assert max(plan["range"][0], plan["latest"]) <= plan["servers"]
    assert plan["achieved"] <= 30 < plan["curve"]["model"][0]
    assert plan["servers"] < plan["growth"][-1]["servers"] <= plan["growth"][-1]["faster_arrivals"]
    assert plan["schedule"]["servers"][3] > plan["schedule"]["servers"][0]

    with on_a_phone(tmp_path / "p.html") as page:
        assert page.inner_text("#answer").startswith(f"Plan {plan['servers']} servers")
        assert "within 30 s" in page.inner_text("#answer")
        titles = page.locator("h2").all_inner_texts()
        assert {"The load", "If a server fails", "Cost", "By hour", "Backtest"} <= set(titles)
        assert NAME in page.inner_text("#diagnostics")


def test_plots_draw_on_the_given_axes(example_fit):
    from matplotlib.figure import Figure

    (trace, fit), ax = example_fit, Figure().subplots()
    assert km.plot_tail(fit.model, trace, "bytes", ax=ax) is ax
    x, y = ax.lines[1].get_data()
    assert y[:5] == pytest.approx(fit.model.marginal("bytes").sf(x[:5]))

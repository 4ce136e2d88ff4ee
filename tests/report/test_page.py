import shutil

import pytest

import kronmap as km

NAME = "<img src=x onerror=\"document.title='run'\">$a_"


def test_the_page_in_a_browser(example_fit, tmp_path):
    trace, fit = example_fit
    names = ["gap", NAME, "service"]
    model = km.MDMAP(fit.model.columns, fit.model.coupling, names=names)
    km.write_report(model, km.Trace(trace.values, names), tmp_path / "r.html", work="service")
    assert NAME not in (tmp_path / "r.html").read_text()
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not on the path")
    with api.sync_playwright() as driver:
        page, requests = (
            driver.chromium.launch(executable_path=chromium).new_page(
                viewport={"width": 400, "height": 800}
            ),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())
        assert page.title() == "kronmap report"
        assert "mean waits" in page.inner_text("#verdict")
        assert NAME in page.inner_text("table")
        assert page.evaluate(
            "document.images.length > 20 && [...document.images].every(i => i.naturalWidth > 0)"
        )
        assert page.evaluate("document.documentElement.scrollWidth <= 400")
        assert len([url for url in requests if not url.startswith("data:")]) == 1


def test_plots_draw_on_the_given_axes(example_fit):
    from matplotlib.figure import Figure

    (trace, fit), ax = example_fit, Figure().subplots()
    assert km.plot_tail(fit.model, trace, "bytes", ax=ax) is ax
    x, y = ax.lines[1].get_data()
    assert y[:5] == pytest.approx(fit.model.marginal("bytes").sf(x[:5]))

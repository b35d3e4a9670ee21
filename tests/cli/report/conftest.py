import shutil

import pytest


@pytest.fixture(scope="module")
def tab():
    """One tab for all pages, since a new one costs seconds."""
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("there is no Chromium on PATH")
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        page, troubles = browser.new_page(offline=True), []
        page.set_default_timeout(240_000)
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("console", lambda entry: entry.type == "error" and troubles.append(entry.text))
        page.on("request", lambda asked: asked.url.startswith("http") and troubles.append(asked))
        yield page, troubles


@pytest.fixture
def show(tab, tmp_path):
    """Opens HTML from a file. The test fails on any error or request that the page makes."""
    page, troubles = tab
    troubles.clear()

    def show(html):
        path = tmp_path / "report.html"
        path.write_text(html, "utf-8")
        page.goto(path.as_uri())
        page.wait_for_selector("body[aria-busy=false]")
        return page

    yield show
    assert not troubles

"""The system's Chromium, driven by Playwright. A test module imports the fixtures that it needs."""

import pytest
from playwright.sync_api import sync_playwright

from tests.support.programs import which

DESKTOP = {"width": 1200, "height": 800}
PHONE = {"width": 375, "height": 740}


@pytest.fixture(name="browser", scope="module")
def browser_fixture():
    """It occupies this thread's event loop, so its module can have no async tests."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=which("chromium"),
            args=["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        yield browser
        browser.close()


@pytest.fixture(name="page")
def page_fixture(browser):
    """`page.requested` has every URL asked for, and `page.complaints` every error shown."""
    context = browser.new_context(viewport=DESKTOP)
    context.set_default_timeout(60_000)
    page = context.new_page()
    page.requested, page.complaints = [], []
    page.on("request", lambda request: page.requested.append(request.url))
    page.on("pageerror", lambda error: page.complaints.append(str(error)))
    page.on("console", lambda said: said.type == "error" and page.complaints.append(said.text))
    yield page
    context.close()


def overflows(page):
    """Whether the page is wider than the window."""
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")

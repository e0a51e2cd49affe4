import pytest

from tests.report.driving import find_chromium, launched_chromium

SCREENS = {
    "laptop": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 390, "height": 720}, "has_touch": True, "is_mobile": True},
}


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if find_chromium() is None:
        pytest.skip("there is no chromium on PATH")
    with launched_chromium() as browser:
        yield browser


@pytest.fixture
def screen():
    return "laptop"


@pytest.fixture
def visit(browser, screen):
    """Open a report. The test fails if the page logs anything or asks for anything else."""
    events, requests = [], set()
    page = browser.new_page(**SCREENS[screen], offline=True)
    page.set_default_timeout(10_000)
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(error))
    page.on("request", lambda request: requests.add(request.url.partition("#")[0]))

    def visit(path, address=""):
        page.goto(f"{path.as_uri()}#{address}" if address else path.as_uri())
        return page

    yield visit
    page.close()
    assert events == []
    assert len(requests) == 1

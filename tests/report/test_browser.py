"""The page in headless Chromium."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, SphericalNormalMixture, merge, summarize
from snstream.report.page import page_pieces
from tests.report.driving import find_chromium, launched_chromium, snstream
from tests.report.samples import TOPICS, table_of, topical

X, TEXTS, TRUTH = topical()
MARKUP = "<!--<script> </script><img src=x onerror=alert(1)> <i>&amp; $data \u2028\u2029 \"'\\"


@pytest.fixture(scope="module")
def browser():
    pytest.importorskip("playwright")
    if find_chromium() is None:
        pytest.skip("there is no chromium on PATH")
    with launched_chromium() as browser:
        yield browser


@pytest.fixture
def show(browser, tmp_path):
    """Open report.html. The test fails if the page logs anything or asks for anything else."""
    path, events, requests = tmp_path / "report.html", [], []
    page = browser.new_page(viewport={"width": 1440, "height": 900}, offline=True)
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(model=None, rows=None, title="rows"):
        if model is not None:
            path.write_text(
                "".join(page_pieces(model._model, summarize(model, rows), title)), encoding="utf-8"
            )
        page.goto(path.as_uri())
        return page

    yield show
    page.close()
    assert (events, requests) == ([], [path.as_uri()])


def column(page, number):
    return page.locator(f"tbody td:nth-child({number})").all_text_contents()


def test_sorting_searching_and_choosing(show):
    page = show(SphericalNormalMixture(4, random_state=0).fit(X), table_of(X, text=TEXTS))
    sizes = [str(size) for size in np.bincount(TRUTH)]
    assert column(page, 4) == sizes
    page.click("th[data-key=size]")
    assert column(page, 4) == sizes[::-1]
    page.click("th[data-key=name]")
    assert column(page, 2) == TOPICS
    page.fill("#search", "CÓMET")
    assert (column(page, 2), page.locator(".tile.unmatched").count()) == (["comet"], 3)
    page.click("tbody tr")
    assert page.text_content("#detail h2") == page.text_content(".tile.chosen b") == "comet"
    assert page.locator(".examples li", has_text="The comet").count() == 5
    assert page.locator("#detail svg rect").count() > 5
    assert page.locator("#fit circle").count() >= 1
    page.fill("#search", "#2")
    assert column(page, 1) == ["2"]
    page.fill("#search", "")
    page.click(".tile:has-text('dolphin')")
    assert "dolphin" in page.text_content("tr.chosen")
    page.click(".nearest button:has-text('bridge')")
    assert page.text_content("#detail h2") == "bridge"


def test_markup_stays_text(show):
    table = table_of(X, id=[MARKUP] * len(X), text=[MARKUP] * len(X))
    page = show(SphericalKMeans(4, random_state=0).fit(X), table, title=MARKUP)
    assert page.text_content("h1") == f"Clusters of {MARKUP}"
    assert page.text_content(".examples p") == MARKUP
    assert page.text_content(".examples .note").startswith(MARKUP)
    assert column(page, 3) == [MARKUP] * 4
    assert (page.locator("img, i").count(), page.locator("script").count()) == (0, 2)


def test_a_merged_model_with_empty_clusters_and_no_text(show):
    halves = [SphericalNormalMixture(4, random_state=0).fit(half) for half in np.split(X, 2)]
    page = show(merge(halves), table_of(X[:1], id=[2**62 + 1]))
    assert "There is no curve" in page.text_content("#fit")
    assert page.text_content("#detail h2") == str(2**62 + 1)
    page.click("tbody tr:last-child")
    assert "0 rows" in page.text_content("#detail")


def test_many_clusters_come_by_page_and_by_region(show):
    model = SphericalKMeans(250, init="random", max_iter=1, random_state=0).fit(X)
    page = show(model, table_of(X, text=TEXTS))
    assert (len(column(page, 1)), page.locator(".tile b").count()) == (200, 0)
    page.click("#more")
    assert sorted(map(int, column(page, 1))) == list(range(250))
    page.click(".tile.chosen")
    assert 0 < page.locator(".tile b").count() == page.locator(".tile:visible").count() < 250
    page.click("#zoom")
    assert page.locator(".tile:visible").count() == 250


def test_the_map_of_banking77_names_its_topics(show, shared_data, tmp_path):
    folder, model = shared_data / "minilm" / "banking77", tmp_path / "model.npz"
    rows, texts = folder / "embeddings.npy", folder / "texts.txt"
    snstream(
        "topics",
        rows,
        "-k",
        77,
        "-o",
        model,
        "--texts",
        texts,
        "--report",
        tmp_path / "report.html",
    )
    page = show()
    labels = page.locator(".tile > *").all_text_contents()
    assert len(set(page.locator(".tile b").all_text_contents())) == len(column(page, 1)) == 77
    for topic in ("exchange rate", "top up", "refund", "pin", "identity", "stolen", "virtual"):
        assert any(topic in label for label in labels), topic
    page.click(".branch:has-text('top up')")
    assert 1 < page.locator(".tile:visible").count() < 30


def test_the_tree_opens_and_the_scatter_shows_texts_as_text(show, tmp_path):
    pq.write_table(
        table_of(X, text=[f"{text} {MARKUP}" for text in TEXTS]), tmp_path / "rows.parquet"
    )
    outputs = "-o", tmp_path / "model.npz", "--report", tmp_path / "report.html"
    snstream("topics", tmp_path / "rows.parquet", *outputs)
    page = show()
    assert sorted(page.locator(".tile b").all_text_contents()) == TOPICS
    page.locator(".branch").first.click()
    assert 0 < page.locator(".tile:visible").count() < 4
    points = page.locator("#scatter circle")
    places = np.array(
        points.evaluate_all("all => all.map((p) => [p.cx, p.cy].map((v) => v.baseVal.value))")
    )
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort()[:, 1]
    assert np.mean(TRUTH[nearest] == TRUTH) > 0.99
    points.nth(7).click(force=True)
    assert TOPICS[TRUTH[7]] == page.text_content("#detail h2")
    assert page.text_content("#tip p").startswith(f"The {TOPICS[TRUTH[7]]}, everywhere")
    assert MARKUP[:50] in page.text_content("#tip p")

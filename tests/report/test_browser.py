"""The page in headless Chromium."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, SphericalNormalMixture, load, merge, open_source
from snstream.report.page import page_pieces
from snstream.report.summary import summarize_clusters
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
            summary = summarize_clusters(model._model, open_source(rows), for_page=True)
            path.write_text("".join(page_pieces(model._model, summary, title)), encoding="utf-8")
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
    assert column(page, 5) == sizes
    page.click("th[data-key=size]")
    assert column(page, 5) == sizes[::-1]
    page.click("th[data-key=title]")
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
    assert column(page, 4) == [MARKUP] * 4
    assert (page.locator("img, i").count(), page.locator("script").count()) == (0, 2)


def test_a_merged_model_with_empty_clusters_and_no_text(show):
    halves = [SphericalNormalMixture(4, random_state=0).fit(half) for half in np.split(X, 2)]
    page = show(merge(halves), table_of(X[:1], id=[2**62 + 1]))
    assert "There is no curve" in page.text_content("#fit")
    assert page.text_content(".examples .note").startswith(str(2**62 + 1))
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


def test_the_map_of_banking77_gets_finer_as_one_zooms(show, shared_data, tmp_path):
    folder, model = shared_data / "minilm" / "banking77", tmp_path / "model.npz"
    flags = "-k", 77, "-o", model, "--texts", folder / "texts.txt"
    snstream("topics", folder / "embeddings.npy", *flags, "--report", tmp_path / "report.html")
    page = show()
    titles = column(page, 2)
    assert len(set(titles)) == 77
    for topic in ("exchange rate", "top up", "refund", "pin", "identity", "virtual"):
        assert any(topic in title for title in titles), topic
    page.wait_for_selector("#titles button")
    broad = page.get_attribute("#atlas", "data-level")
    page.focus("#canvas")
    for key in ("+", "+", "ArrowLeft", "+"):
        page.keyboard.press(key)
    page.wait_for_selector(f"#atlas:not([data-level='{broad}'])")
    assert int(page.get_attribute("#atlas", "data-level")) > int(broad)
    page.keyboard.press("0")
    page.wait_for_selector(f"#atlas[data-level='{broad}']")
    page.fill("#search", "exchange rate")
    page.keyboard.press("Enter")
    title = page.text_content("#detail h2")
    assert "exchange rate" in title
    assert (
        page.text_content("#titles .chosen") == page.text_content("#tree .chosen button") == title
    )
    page.fill("#search", "")
    page.locator(".parts button").first.press("Enter")
    part = page.text_content("#detail h2")
    assert page.text_content("#tree .chosen > button:not(.toggle)") == part
    page.locator(".above button").first.click()
    assert part in page.text_content(".parts")


def test_names_values_and_texts_stay_text_on_the_map(show, tmp_path):
    days = np.datetime64("2024-01-01") + np.arange(len(X))
    sides = {"text": [f"{text} {MARKUP}" for text in TEXTS], MARKUP: [MARKUP] * len(X), "day": days}
    pq.write_table(table_of(X, **sides, score=TRUTH + 0.5), rows := tmp_path / "rows.parquet")
    snstream("topics", rows, "-o", model := tmp_path / "model.npz")
    (names := tmp_path / "names.json").write_text(json.dumps({k: f"{k}{MARKUP}" for k in range(4)}))
    by = "--by", MARKUP, "--by", "day", "--by", "score"
    snstream("report", model, rows, "-o", tmp_path / "report.html", "--names", names, *by)
    page = show()
    name = " ".join(f"0{MARKUP}".split())
    page.locator("#titles button").get_by_text(name, exact=True).click()
    assert page.text_content("#detail h2") == name
    assert page.text_content(".bars span") == MARKUP
    assert page.locator(".periods rect").count() > 15
    assert re.match(r"Mean \d\.5 \(all rows", page.text_content(".mean"))
    assert (page.locator("img, i").count(), page.locator("script").count()) == (0, 2)


def test_a_tree_without_a_map_has_tiles_and_sampled_rows(show):
    folder = Path(__file__).parents[1] / "fixtures"
    page = show(
        load(folder / "format_v3" / "topics.npz"), np.load(folder / "format_v1" / "rows.npy")
    )
    assert page.locator(".tile:visible").count() == 3
    assert "60 sampled rows" in page.text_content("#sampled")
    page.locator(".branch").first.click()
    assert 0 < page.locator(".tile:visible").count() < 3
    page.locator("#titles button").first.click()
    assert page.text_content("#titles .chosen") == page.text_content("#detail h2")


@pytest.mark.parametrize("with_map", [True, False])
def test_a_topic_that_has_merged_is_not_shown(show, with_map):
    model = load(Path(__file__).parents[1] / "fixtures" / "format_v5" / "topics.npz")
    if not with_map:
        model._fitted = replace(model._fitted, tree=replace(model._fitted.tree, places=None))
    page = show(model, model.means_.repeat(3, axis=0))
    present = sorted(set(model.topic_of_))
    assert len(present) < model.n_topics_
    assert sorted(map(int, column(page, 1))) == present
    assert page.text_content("#facts").startswith(f"{len(present)} topics")
    for row in page.locator("tbody tr").all():
        row.click()
        assert page.text_content("#detail h2") == row.locator("td").nth(1).text_content()

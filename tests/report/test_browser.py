"""The page of unusual models and of hostile texts."""

import json
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, SphericalNormalMixture, load, merge, open_source
from snstream.report import page as pages
from snstream.report.summary import summarize_clusters
from tests.report.driving import snstream
from tests.report.samples import TOPICS, table_of, topical

X, TEXTS, TRUTH = topical()
MARKUP = "<!--<script> </script><img src=x onerror=alert(1)> <i>&amp; $data \u2028\u2029 \"'\\"
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def show(visit, tmp_path):
    def show(model, rows, address="", title="rows"):
        summary = summarize_clusters(model._model, open_source(rows), for_page=True)
        content = "".join(pages.page_pieces(model._model, summary, title))
        (tmp_path / "report.html").write_text(content, encoding="utf-8")
        return visit(tmp_path / "report.html", address)

    return show


def column(page, name):
    return page.locator(f"td.{name}").all_text_contents()


def test_sorting_searching_and_choosing(show):
    model = SphericalNormalMixture(4, random_state=0).fit(X)
    page = show(model, table_of(X, text=TEXTS), "view=table")
    sizes = [str(size) for size in np.bincount(TRUTH)]
    assert column(page, "size") == sizes
    page.click("#sort-size")
    assert column(page, "size") == sizes[::-1]
    page.click("#sort-title")
    assert column(page, "title") == TOPICS
    page.fill("#search", "CÓMET")
    assert column(page, "title") == ["comet"]
    page.click("td.size")
    assert page.text_content("#side h2") == "comet"
    page.fill("#search", "#2")
    assert column(page, "id") == ["2"]
    page.fill("#search", "")
    page.click("#view-tiles")
    for _ in range(1 + page.locator(".tile b").all_text_contents().index("dolphin")):
        page.locator("#view-about, .tile:focus").last.press("Tab")
    page.keyboard.press("Enter")
    assert page.text_content("#side h2") == page.text_content(".tile.chosen b") == "dolphin"
    assert page.locator(".examples li", has_text="The dolphin").count() == 5
    page.click("#side a:has-text('bridge')")
    assert page.text_content("#side h2") == "bridge"


@pytest.mark.parametrize("n_passes", [1, 3])
def test_one_pass_makes_no_curve(show, n_passes):
    model = SphericalNormalMixture(4, init="random", max_iter=n_passes, tol=0, random_state=0)
    assert show(model.fit(X), X, "view=about").locator("#about .curve").count() == (n_passes > 1)


@pytest.mark.parametrize("screen", ["laptop", "phone"])
def test_markup_stays_text_wherever_it_comes_from(visit, tmp_path):
    rows, model, report = (tmp_path / name for name in ("<i>.parquet", "model.npz", "r.html"))
    sides = {"text": [f"{text} {MARKUP}" for text in TEXTS], "id": [MARKUP] * len(X)}
    sides |= {MARKUP: [MARKUP] * len(X), "tags": [[MARKUP]] * len(X)}
    pq.write_table(table_of(X, **sides), rows)
    snstream("topics", rows, "-o", model)
    (names := tmp_path / "names.json").write_text(json.dumps({k: f"{k}{MARKUP}" for k in range(4)}))
    snstream("report", model, rows, "-o", report, "--names", names, "--by", MARKUP, "--by", "tags")
    state = dict.fromkeys(["view", "topic", "q", "level", "by", "value", "least", "sort"], MARKUP)
    for more in ({}, {"by": 0}, {"view": "table", "by": 1, "value": 0}, {"by": "__proto__"}):
        page = visit(report, urlencode(state | more))
        page.reload()
        assert MARKUP.strip() in page.text_content("#side h2")
        assert (page.locator("img, i").count(), page.locator("script").count()) == (0, 2)
    assert page.text_content("h1").endswith("<i>.parquet")
    page.fill("#search", "")
    name = " ".join(f"0{MARKUP}".split())
    page.locator("#titles").get_by_title(name, exact=True).click()
    assert page.text_content("#side h2") == name
    assert page.text_content(".examples p").endswith(MARKUP)
    assert page.text_content(".examples .note") == f"id {MARKUP}"
    assert page.locator(".bars [dir]").all_text_contents() == [MARKUP] * 2
    assert (page.locator("img, i").count(), page.locator("script").count()) == (0, 2)


def test_a_merged_model_with_empty_clusters_and_no_text(show):
    halves = [SphericalNormalMixture(4, random_state=0).fit(half) for half in np.split(X, 2)]
    page = show(merge(halves), table_of(X[:1], id=[2**62 + 1]), "view=table")
    page.click("tbody tr")
    assert page.text_content(".examples .note") == f"id {2**62 + 1}"
    page.click("tbody tr:last-child")
    assert page.text_content("#side .size").startswith("0 rows")


def test_many_clusters_come_by_page_and_by_region(show):
    model = SphericalKMeans(250, init="random", max_iter=1, random_state=0).fit(X)
    page = show(model, table_of(X, text=TEXTS), "view=table")
    assert len(column(page, "id")) == 200
    page.click("#table .more")
    assert sorted(map(int, column(page, "id"))) == list(range(250))
    page.click("#view-tiles")
    page.press(".region", "Enter")
    assert 0 < page.locator(".tile b").count() == page.locator(".tile").count() < 250
    page.keyboard.press("Enter")
    assert page.locator(".tile").count() == 250


def test_texts_get_shorter_and_then_fewer_to_keep_a_page_small(show, monkeypatch):
    model = SphericalKMeans(250, init="random", max_iter=1, random_state=0).fit(X)
    rows = table_of(X, text=[f"{text} {'<é> ' * 90}" for text in TEXTS])
    summary = summarize_clusters(model._model, open_source(rows), for_page=True)
    found = []
    for limit in (10**7, 800_000, 400_000):
        monkeypatch.setattr(pages, "_PAGE_BYTES", limit)
        data = "".join(pages.page_pieces(model._model, summary, "")).split('json">')[1]
        data = data.partition("</script>")[0]
        texts = [text for own in json.loads(data)["examples"] for *_, text in own]
        found.append((len(texts), max(map(len, texts))))
        assert len(data.encode()) < limit
    assert found[0][0] == found[1][0] > found[2][0]
    assert found[0][1] > found[1][1]
    assert show(model, rows).locator("#side .topics a").count() == 40


@pytest.mark.slow
def test_the_map_of_banking77_gets_finer_as_one_zooms(visit, shared_data, tmp_path):
    folder, model = shared_data / "minilm" / "banking77", tmp_path / "model.npz"
    flags = "-k", 77, "-o", model, "--texts", folder / "texts.txt"
    snstream("topics", folder / "embeddings.npy", *flags, "--report", tmp_path / "report.html")
    page = visit(tmp_path / "report.html", "view=table")
    titles = column(page, "title")
    assert len(set(titles)) == 77
    for topic in ("exchange rate", "top up", "refund", "pin", "identity", "virtual"):
        assert any(topic in title for title in titles), topic
    page.click("#view-map")
    page.wait_for_selector("#titles button")
    broad = page.get_attribute("#map", "data-level")
    page.focus("#canvas")
    for key in ("+", "+", "ArrowLeft", "+"):
        page.keyboard.press(key)
    page.wait_for_selector(f"#map:not([data-level='{broad}'])")
    page.keyboard.press("0")
    page.wait_for_selector(f"#map[data-level='{broad}']")
    page.fill("#search", "exchange rates")
    page.keyboard.press("Enter")
    assert "exchange" in page.text_content("#side h2")
    assert page.get_attribute("#titles .chosen", "title") == page.text_content("#side h2")


def test_a_tree_without_a_map_has_tiles_and_sampled_rows(show):
    model = load(FIXTURES / "format_v3" / "topics.npz")
    page = show(model, np.load(FIXTURES / "format_v1" / "rows.npy"))
    assert "60 sampled rows" in page.text_content("#legend")
    page.locator("#titles button").first.click()
    assert page.text_content("#titles .chosen") == page.text_content("#side h2")
    page.click("#view-tiles")
    assert page.locator(".tile").count() == 3


@pytest.mark.parametrize("with_map", [True, False])
def test_a_topic_that_has_merged_is_not_shown(show, with_map):
    model = load(FIXTURES / "format_v5" / "topics.npz")
    if not with_map:
        model._fitted = replace(model._fitted, tree=replace(model._fitted.tree, places=None))
    page = show(model, model.means_.repeat(3, axis=0))
    present = sorted(set(model.topic_of_))
    assert len(present) < model.n_topics_
    assert f"in {len(present)} topics" in page.text_content("#facts")
    page.click("#view-table")
    assert sorted(map(int, column(page, "id"))) == present
    for row in page.locator("tbody tr").all():
        row.click()
        assert page.text_content("#side h2") == row.locator("td.title").text_content()

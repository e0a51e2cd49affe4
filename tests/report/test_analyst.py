"""The page as an analyst uses it: with a mouse, on a phone, and by keyboard alone."""

import re

import numpy as np
import pandas as pd
import pytest

from snstream import TopicMixture, load
from tests.report.driving import snstream

SUBJECTS = {
    "banking": ["refund", "exchange rate", "card", "report"],
    "travel": ["car", "flight", "hotel", "luggage"],
    "kitchen": ["recipe", "oven", "calories", "grocery"],
    "music": ["playlist", "volume", "song", "speaker"],
    "office": ["meeting", "printer", "payroll", "vacation"],
    "garden": ["hedge", "lawn", "seed", "compost"],
}
WAYS = ["ugly", "missing", "costly"]
BY = "--by", "source", "--by", "day:week", "--by", "score", "--by", "year:value", "--by", "tags"


def corpus():
    random, names = np.random.default_rng(0), np.concatenate(list(SUBJECTS.values()))
    subjects = random.choice(24, 4000, p=np.linspace(2, 1, 24) / 36)
    ways = random.integers(3, size=len(subjects))
    steps = random.normal(size=(3, 72, 48)) * np.array([1, 0.7, 0.45])[:, None, None]
    rows = steps[0, subjects // 4] + steps[1, subjects] + steps[2, 3 * subjects + ways]
    days = pd.Series(
        pd.Timestamp("2024-01-03") + pd.to_timedelta(random.integers(90, size=4000), "D")
    )
    return pd.DataFrame(
        {
            "id": [f"doc-{row}" for row in range(4000)],
            "text": [
                f"My {names[s]} isn't {WAYS[w]}, ticket{row}"
                for row, (s, w) in enumerate(zip(subjects, ways, strict=True))
            ],
            "source": np.where(
                (subjects == 0) & (ways == 0), "mail", random.choice(["web", "app"], 4000)
            ),
            "day": days.mask(random.random(4000) < 0.05),
            "score": pd.Series(subjects + random.random(4000)).mask(random.random(4000) < 0.1),
            "year": 2020 + ways,
            "tags": [list(random.choice(["a", "b", "c"], n, replace=False)) for n in ways],
            "embedding": list((rows + 0.25 * random.normal(size=rows.shape)).astype("f4")),
        }
    )


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """The last subject comes with an update, in which the first has no rows."""
    home, rows = tmp_path_factory.mktemp("analyst"), corpus()
    is_late = rows["text"].str.contains("compost") | (rows.index >= 3000)
    is_late &= ~rows["text"].str.contains("refund")
    (home / "rows").mkdir()
    rows[~is_late].to_parquet(home / "rows" / "0.parquet", index=False)
    model = TopicMixture(23, random_state=0).fit(home / "rows", titles=True)
    rows[is_late].to_parquet(home / "rows" / "1.parquet", index=False)
    model.update(home / "rows", grow=True, titles=True).save(home / "model.npz")
    snstream("report", home / "model.npz", home / "rows", "-o", home / "report.html", *BY)
    return home


@pytest.fixture(params=["touch", "mouse", "keyboard"])
def means(request):
    return request.param


@pytest.fixture
def screen(means):
    return "phone" if means == "touch" else "laptop"


@pytest.fixture
def page(visit, home):
    return visit(home / "report.html")


@pytest.fixture
def use(page, means):
    """Press something. By keyboard it must be reached with Tab."""

    def use(target):
        target = (page.locator(target) if isinstance(target, str) else target).first
        if means != "keyboard":
            return target.tap() if means == "touch" else target.click()
        for _ in range(150):
            if target.evaluate("node => node === document.activeElement"):
                return page.keyboard.press("Enter")
            page.keyboard.press("Tab")
        pytest.fail("the keyboard cannot reach it")

    return use


def settled(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page


def is_in_sight(target):
    return target.first.evaluate("""node => {
        const { left, top, width, height } = node.getBoundingClientRect();
        return node.contains(document.elementFromPoint(left + width / 2, top + height / 2));
    }""")


def listed(page):
    return page.locator("#side .topics .line > [dir]").all_text_contents()


def title(page):
    return page.text_content("#side h2")


def colourful_pixels(page):
    return settled(page).evaluate("""() => {
        const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
        copy.drawImage(canvas, 0, 0);
        const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
        const isVivid = ([r, g, b, a]) => a > 150 && Math.max(r, g, b) - Math.min(r, g, b) > 60;
        return data.filter((_, at) => at % 4 === 0 && isVivid(data.subarray(at, at + 4))).length;
    }""")


@pytest.mark.parametrize("means", ["mouse"])
@pytest.mark.parametrize("levels", [slice(1), slice(1, None)], ids=["broadest", "finer"])
@pytest.mark.slow_but_first
def test_every_topic_of_every_level_has_its_own_figures(page, home, levels):
    model, rows = load(home / "model.npz"), pd.read_parquet(home / "rows")
    labels = model.label(home / "rows", levels=True).to_pandas()
    rows["week"] = rows["day"].dt.to_period("W").dt.start_time.dt.strftime("%Y-%m-%d")
    assert max(model.levels_) > model.n_topics_
    read = """key => new Promise(done => {
        addEventListener("hashchange", () => {
            for (const more of side.querySelectorAll(".more:not([hidden])")) more.click();
            const all = (root, selector) => [...root.querySelectorAll(selector)];
            const texts = (root, selector) => all(root, selector).map((x) => x.textContent);
            const bars = all(side, ".bars").map((x) => [texts(x, "[dir]"), texts(x, ".note")]);
            done([...texts(side, ".size, .mean"), bars, texts(side, ".examples .note")]);
        }, { once: true });
        location.hash = `view=about&topic=${key}`;
    })"""
    for level in range(1, len(model.levels_) + 1)[levels]:
        for label, own in rows.groupby(labels[f"level_{level}"]):
            size, mean, bars, ids = page.evaluate(read, f"{level}.{label}")
            assert size.startswith(f"{len(own):,} row")
            assert float(re.search(r"is ([\d.]+\d)", mean)[1]) == pytest.approx(
                own["score"].mean(), 1e-3
            )
            columns = own["source"], own["week"], own["year"].astype(str), own["tags"].explode()
            for (values, counts), column in zip(bars, columns, strict=True):
                found = {
                    v: int(n.split()[0].replace(",", ""))
                    for v, n in zip(values, counts, strict=True)
                }
                assert found == column.fillna("(none)").value_counts().to_dict()
            assert len(ids) >= min(5, len(own))
            assert {each.removeprefix("id ") for each in ids} <= set(own["id"])


@pytest.mark.slow_but_first
def test_the_first_screen_names_the_main_themes_with_their_sizes(page):
    themes = listed(settled(page))
    assert len(themes) >= 6
    assert is_in_sight(page.locator("#side .topics a"))
    assert re.fullmatch(r"[\d,]+ · \d+%", page.text_content("#side .topics .line .note"))
    for theme in themes[:5]:
        assert is_in_sight(page.locator("#titles").get_by_title(theme, exact=True))
    assert sum(subject in " ".join(themes) for own in SUBJECTS.values() for subject in own) >= 12
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.slow_but_first
def test_back_and_links_lead_to_the_same_topic(page, use):
    use("#side .topics a")
    first = title(page)
    page.locator("#side .topics a").first.scroll_into_view_if_needed()
    scrolled = page.evaluate("side.scrollTop += 3, side.scrollTop")
    use("#side .topics a")
    second, address = title(page), page.url
    assert first != second
    page.go_back()
    assert title(settled(page)) == first
    assert page.evaluate("side.scrollTop") == scrolled
    page.go_back()
    assert title(settled(page)) == "Main themes"
    page.goto("about:blank")
    page.goto(address)
    assert title(page) == second


@pytest.mark.slow_but_first
def test_the_search_finds_words_in_any_form_and_no_others(page):
    def found(query):
        page.fill("#search", query)
        return " | ".join(listed(page))

    assert "refund" in found("refunds")
    assert found("Exchange rates").startswith("exchange rate")
    assert found("“exchange rate”").startswith("exchange rate")
    assert found('"rate exchange"') == ""
    assert found('"oven isn’t costly"') == found('"oven isn\'t costly"') != ""
    assert re.search(r"\bcar\b", found("car"))
    assert "card" not in found("cars")
    assert found("or") == ""
    assert "playlist" in found("playl")
    assert found("cares") == found("plane") == ""
    assert "grocery" in found("groceries")
    assert "report" in found("reporting")
    sampled = page.evaluate("JSON.parse(data.textContent).points[7]")
    for query in (f"id {sampled[-2]}", sampled[-1].split()[-1]):
        assert found(query)
        assert sampled[-1] in page.text_content("#side")
    page.keyboard.press("Enter")
    place, name = page.text_content("#side > .note").split(" · ")[0], title(page)
    assert name in found(re.search(r"#\d+", place)[0])
    assert place in page.text_content("#side")


@pytest.mark.slow_but_first
def test_results_and_then_their_topic_are_in_sight(page, use):
    use("#side .topics a")
    page.fill("#search", "zebra")
    assert title(page) == "No topic found for “zebra”"
    assert is_in_sight(page.locator("#side h2"))
    page.fill("#search", "costly")
    box, heading = (page.locator(each).bounding_box() for each in ("#search", "#side h2"))
    assert 0 < heading["y"] - box["y"] < 70
    name = listed(page)[9]
    use(page.locator("#side .topics a").nth(9))
    assert title(page) == name
    assert is_in_sight(page.locator("#side h2"))
    assert is_in_sight(settled(page).locator("#titles .chosen"))
    assert colourful_pixels(page) > 10
    assert "costly" in page.text_content(".examples p")


@pytest.mark.slow_but_first
def test_a_title_on_the_map_opens_its_topic_in_sight(page, use):
    page.evaluate("side.scrollTop = 500")
    name = settled(page).get_attribute("#titles button", "title")
    use("#titles button")
    assert title(page) == name
    assert is_in_sight(page.locator("#side h2"))


@pytest.mark.slow_but_first
def test_a_column_sorts_filters_and_colours(page, use):
    before = colourful_pixels(page)
    page.select_option("#choose-by", label="source")
    page.select_option("#choose-value", label="mail")
    assert "refund" in listed(page)[0]
    assert "source: mail" in page.text_content("#legend")
    assert colourful_pixels(page) != before
    use("#view-table")
    assert "refund" in page.text_content("td.title")
    page.fill("#choose-least", "10")
    assert page.locator("tbody tr").count() == 1
    page.select_option("#choose-by", label="score")
    means = list(map(float, page.locator("td.by2").all_text_contents()))
    assert len(means) > 20
    assert means == sorted(means, reverse=True)
    use("#sort-by2")
    assert list(map(float, page.locator("td.by2").all_text_contents())) == means[::-1]
    use("td.title a")
    assert is_in_sight(page.locator("#side h2"))


@pytest.mark.slow_but_first
def test_the_changes_of_an_update_lead_to_their_topics(page, use, home):
    use(".news")
    changes = load(home / "model.npz").changes_.to_pandas()
    level = load(home / "model.npz").levels_.index(load(home / "model.npz").n_topics_) + 1
    assert page.locator(".events li").count() == sum(changes["level"] == level)
    assert "refund" in page.text_content(".faded")
    use(page.locator(":is(.new, .split) a", has_text="compost"))
    assert "compost" in title(page)
    assert "in update 1" in page.text_content("#side")
    page.goto(page.url.partition("#")[0] + "#by=changes")
    assert title(settled(page)) == "What update 1 changed"
    assert "compost" in page.text_content("#titles")


@pytest.mark.parametrize("means", ["touch"])
def test_a_pinch_zooms_about_the_fingers(page):
    box = settled(page).locator("#titles button").first.bounding_box()
    name = page.get_attribute("#titles button", "id")
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    touch = page.context.new_cdp_session(page)
    for kind, apart in (("Start", 20), *(("Move", gap) for gap in range(24, 44, 4)), ("End", 0)):
        points = [{"x": x + side * apart, "y": y, "id": side + 1} for side in (-1, 1) if apart]
        touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    assert 1.6 < float(settled(page).get_attribute("#map", "data-zoom")) <= 2.05
    assert title(page) == "Main themes"
    key = name.removeprefix("title-")
    inside = f"[...titles.children].some((x) => x.topic.path.some((y) => y.key === '{key}'))"
    assert page.evaluate(inside)


@pytest.mark.parametrize("means", ["keyboard"])
@pytest.mark.slow
def test_a_key_or_two_lead_from_the_search_to_a_result(page):
    page.keyboard.press("/")
    page.keyboard.type("costly")
    results = listed(page)
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert title(page) == results[1]
    page.keyboard.press("Escape")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    assert title(page) == results[2]
    page.focus("#canvas")
    for key in "+++":
        page.keyboard.press(key)
    assert int(settled(page).get_attribute("#map", "data-level")) > 0


@pytest.mark.slow_but_first
def test_no_path_repeats_a_title_and_no_word_needs_a_manual(page, use):
    path = []
    while not path or page.locator("h3", has_text="parts").count():
        use("#side .topics a")
        path.append(title(page))
        assert not re.search(r"spread|gap|radian|angle|\d+ of \d+", page.inner_text("#side"), re.I)
    assert len(set(path)) == len(path) > 1
    assert page.locator("h3", has_text="Rows per week").count() == 1
    assert {"0", "2024-01-01", "2024-04-01"} <= set(page.locator("svg text").all_text_contents())


@pytest.mark.parametrize("means", ["mouse"])
def test_a_topic_that_goes_by_its_number_names_any_level_but_that_of_the_labels(visit, tmp_path):
    corpus()[["embedding"]].to_parquet(rows := tmp_path / "rows.parquet")
    TopicMixture(23, random_state=0).fit(rows).save(model := tmp_path / "model.npz")
    snstream("report", model, rows, "-o", tmp_path / "report.html")
    finest, in_use = len(load(model).levels_), load(model).levels_.index(23) + 1
    page = visit(tmp_path / "report.html", f"topic={in_use}.3")
    assert title(page) == "Topic 3"
    last = load(model).levels_[-1] - 1
    page = visit(tmp_path / "report.html", f"topic={finest}.{last}")
    page.reload()
    assert title(page) == f"Topic {last} (level {finest})"

"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
from pathlib import Path

import pytest
import zarr

from tests.fitting.planted import planted, shuffled
from tests.report.driving import run_page

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [p for p in PAGES if re.search(r"^```(python|console)", p.read_text("utf-8"), re.M)]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, _ = shuffled(*planted([150] * 8, 32, 0.5))
    zarr.create_array("embeddings.zarr", data=rows, chunks=(256, 32))
    names = run_page(page)
    assert names or len(list(tmp_path.iterdir())) > 1  # the page made something


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"

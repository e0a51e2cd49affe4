"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
from pathlib import Path

import fsspec
import pytest
import zarr

from tests.cli.shell import facts_in
from tests.planted import planted, shuffled
from tests.report.driving import run_page, snstream

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    page
    for page in PAGES[1:]
    if re.search(r"^```(python|console)", page.read_text("utf-8"), re.M) and page.stem != "tutorial"
]


@pytest.fixture
def scheduler():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    quiet = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with distributed.LocalCluster(
        n_workers=1, processes=False, scheduler_kwargs=quiet, **loopback
    ) as cluster:
        yield cluster.scheduler_address


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    rows, _ = shuffled(*planted([150] * 8, 32, 0.5))
    zarr.create_array("embeddings.zarr", data=rows, chunks=(256, 32))
    code = "".join(re.findall(r"^```\w+\n.*?^```", page.read_text("utf-8"), re.M | re.S))
    if "s3://" in code:
        _, options = request.getfixturevalue("s3")
        bucket = fsspec.filesystem("s3", **options)
        bucket.mkdir("corpus")
        bucket.put("embeddings.zarr", "corpus/embeddings.zarr", recursive=True)
    names = run_page(page, request.getfixturevalue("scheduler") if "tcp://" in code else None)
    assert names or len(list(tmp_path.iterdir())) > 1  # the page made something


def test_the_readme_runs_on_what_the_demo_leaves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    facts = facts_in(snstream("demo", "--rows", 8000))
    assert float(facts["NMI"]) > 0.99
    page = tmp_path / "snstream-demo" / "report.html"
    expected = "Topics of snstream-demo/docstrings.parquet", "Return the"
    assert all(words in page.read_text("utf-8") for words in expected)
    assert facts["open this"] == page.as_uri()
    assert run_page(PAGES[0])["model"].n_samples_seen_ == 8000


def test_the_tutorial_finds_topics_in_real_texts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    summary = run_page(ROOT / "docs" / "tutorial.md")["summary"]
    leading = " ".join(" ".join(terms) for terms in summary["terms"].to_pylist())
    assert all(word in leading for word in ("file", "module"))
    assert "Topics of texts.parquet" in Path("report.html").read_text("utf-8")


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 15_000


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"

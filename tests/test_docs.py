"""Every example in the README and the docs runs, and every link leads somewhere."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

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
    rows, classes = shuffled(*planted([150] * 8, 32, 0.5))
    zarr.create_array("embeddings.zarr", data=rows, chunks=(256, 32))
    Path("corpus").mkdir()
    texts = np.array(["My card is lost", "A late refund"])[classes % 2]
    days = np.datetime64("2024-01-01") + np.arange(len(rows))
    table = pa.table({"quality": rows[:, 0], "text": texts, "day": days, "embedding": list(rows)})
    for part, some in enumerate([table[:1000], table[900:]]):
        pq.write_table(some, f"corpus/part-{part}.parquet")
    code = "".join(re.findall(r"^```\w+\n.*?^```", page.read_text("utf-8"), re.M | re.S))
    if "s3://" in code:
        _, options = request.getfixturevalue("s3")
        bucket = fsspec.filesystem("s3", **options)
        bucket.mkdir("corpus")
        bucket.put("embeddings.zarr", "corpus/embeddings.zarr", recursive=True)
    names = run_page(page, request.getfixturevalue("scheduler") if "tcp://" in code else None)
    assert names or len(list(tmp_path.iterdir())) > 2  # the page made something


def test_the_readme_runs_on_what_the_demo_leaves(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    facts = facts_in(snstream("demo", "--rows", 8000))
    assert float(facts["NMI"]) > 0.99
    page = tmp_path / "snstream-demo" / "report.html"
    expected = "Topics of snstream-demo/docstrings.parquet", "Return the"
    assert all(words in page.read_text("utf-8") for words in expected)
    assert facts["open this"] == page.as_uri()
    assert run_page(PAGES[0])["model"].n_samples_seen_ == len(pq.read_table("with_topics"))
    assert len(pq.read_table("clusters.parquet")) == 8000
    assert len(pq.read_table("labels")) == len(pq.read_table("clean"))


class LatentSemantics:
    """In place of a sentence model, where PyTorch's gigabytes are not installed."""

    def __init__(self, name):
        steps = TfidfVectorizer(sublinear_tf=True), TruncatedSVD(64, random_state=0)
        self.encode = make_pipeline(*steps).fit_transform


def test_the_tutorial_goes_from_real_texts_to_named_topics_and_a_subset(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if find_spec("sentence_transformers") is None:
        stand_in = SimpleNamespace(SentenceTransformer=LatentSemantics)
        monkeypatch.setitem(sys.modules, "sentence_transformers", stand_in)
    made = run_page(ROOT / "docs" / "tutorial.md")
    leading = " ".join(" ".join(topic["terms"]) for topic in made["topics"])
    assert all(word in leading for word in ("file", "module"))
    assert made["names"][0]["name"] in Path("report.html").read_text("utf-8")
    assert 500 == len(pq.read_table("subset")) < len(pq.read_table("clean")) < len(made["rows"])


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"

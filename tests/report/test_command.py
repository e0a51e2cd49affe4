"""snstream report."""

import json
from pathlib import Path

import fsspec
import numpy as np
import pytest

from snstream import SphericalNormalMixture, load, summarize
from tests.report.driving import snstream
from tests.report.samples import topical

X, TEXTS, _ = topical()
REPORT = "report", "model.npz", "rows.npy", "--texts", "texts.txt"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", X)
    Path("texts.txt").write_text("\n".join(TEXTS))
    SphericalNormalMixture(4, random_state=0).fit(X).save("model.npz")
    return tmp_path


def test_json_is_the_python_table(files):
    printed = json.loads(snstream(*REPORT, "--json", "-o", "summary.json", "--examples", 2))
    assert printed == json.loads(Path("summary.json").read_text())
    assert list(printed) == ["rows", "skipped", "angle_edges", "clusters"]
    expected = summarize(load("model.npz"), X, texts=TEXTS, n_examples=2)
    assert printed["clusters"] == expected.to_pylist()


def test_a_url_gets_the_same_page(files, s3):
    url, options = f"{s3[0]}/report.html", s3[1]
    snstream(*REPORT, "-o", url, "--storage-options", json.dumps(options))
    snstream(*REPORT, "-o", "report.html")
    with fsspec.open(url, **options) as file:
        assert file.read() == Path("report.html").read_bytes()


@pytest.mark.parametrize("name", ["model.npz", "texts.txt", "rows.npy"])
def test_an_input_is_never_replaced(files, name):
    before = Path(name).read_bytes()
    Path("link.html").symlink_to(name)
    for output in (name, "link.html"):
        with pytest.raises(ValueError, match=r"input|must end in \.html"):
            snstream(*REPORT, "-o", output, "--force")
    assert Path(name).read_bytes() == before


def test_an_earlier_report_outlasts_a_refusal_and_a_failure(files):
    Path("report.html").write_text("earlier")
    with pytest.raises(ValueError, match="--force"):
        snstream(*REPORT, "-o", "report.html")
    np.save("rows.npy", np.vstack([X[:-1], 0 * X[-1:]]))
    with pytest.raises(ValueError, match="row 599"):
        snstream(*REPORT, "-o", "report.html", "--force")
    assert Path("report.html").read_text() == "earlier"
    snstream(*REPORT, "-o", "report.html", "--force", "--skip-invalid")
    assert '"skipped":1' in Path("report.html").read_text(encoding="utf-8")


def test_a_limit_that_cannot_be_kept_is_refused_before_the_pass(files):
    np.save("rows.npy", 0 * X)
    with pytest.raises(ValueError, match=r"4 clusters needs \d+ MB .* limit is 300 MB"):
        snstream(*REPORT, "-o", "report.html", "--memory", "300MB")


def test_in_python_only_a_large_summary_is_refused(files):
    assert len(summarize(load("model.npz").set_params(memory_limit="10MB"), X, texts=TEXTS)) == 4
    model = load("model.npz").set_params(memory_limit="600MB")
    with pytest.raises(ValueError, match="raise memory_limit"):
        summarize(model, np.broadcast_to(X[0], (10**6, X.shape[1])), n_examples=10**6)


def test_some_output_is_needed(files):
    with pytest.raises(ValueError, match="name an output"):
        snstream(*REPORT)

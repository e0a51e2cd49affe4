"""The one command runs, goes on where it stopped, and writes its tables."""

import re
import subprocess
import sys

import pytest

from benchmarks import publish

PAGE = publish.PAGE.read_text(encoding="utf-8")


def test_the_page_lists_every_part_and_no_other():
    sources = {file.stem: file.read_text("utf-8") for file in publish.ROOT.glob("benchmarks/*.py")}
    calls = {
        name: re.search(r"run_parts\(\s*__doc__,(.*)\)", text, re.S)
        for name, text in sources.items()
    }
    parts = {
        (name, part) for name, call in calls.items() if call for part in re.findall(r"\w+", call[1])
    }
    checks = set(re.findall(r"`(\w+)\.(?!npy)(\w+)`", PAGE))
    assert {part[:2] for part in publish.parts_of(PAGE)} | checks == parts


@pytest.mark.slow
def test_a_quick_run_goes_on_and_writes_its_tables(tmp_path):
    def run(*parts):
        command = [sys.executable, "-m", "benchmarks", "--quick", "--results", tmp_path, "--only"]
        return subprocess.check_output([*command, *parts], cwd=publish.ROOT, text=True)

    assert "curation.recall took" in run("curation.recall")
    assert re.findall(r"(\S+) took", run("curation.recall", "reading.titles")) == ["reading.titles"]
    written = next(tmp_path.glob("*/benchmarks.md")).read_text("utf-8")
    assert re.search(r"\| speed set \| 0.9 \| 1\d\d \| 1.0000 \| [\d.]+ \| 0 \|", written)
    assert all(fact in written for fact in ("| c-TF-IDF |", "**Processor:**", "scikit-learn 1."))
    assert publish.PAGE.read_text(encoding="utf-8") == PAGE

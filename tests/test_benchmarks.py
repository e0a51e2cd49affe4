"""The one command runs, goes on where it stopped, and writes its tables."""

import json
import re
import subprocess
import sys

import pytest

from benchmarks import headline, publish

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


def test_the_readme_gives_the_figures_of_the_page(tmp_path):
    for part in publish.parts_of(PAGE):
        block = PAGE.partition(f"<!-- {part.file(tmp_path).stem} -->")[2].partition("<!--")[0]
        rows = [line[2:-2].split(" | ") for line in block.splitlines() if line.startswith("| ")]
        part.file(tmp_path).write_text(json.dumps([{"rows": rows[1:]}]), "utf-8")
    _, *figures = headline.text(tmp_path, 2).splitlines()  # the first line names the machine
    assert "\n".join(figures) in publish.README.read_text("utf-8")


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

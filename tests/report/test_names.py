"""Titles at every level, and people's names in their place."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from snstream import TopicMixture, summarize
from snstream.report.names import read_names
from tests.planted import planted
from tests.report.driving import snstream
from tests.report.samples import TOPICS, topical

X, TEXTS, _ = topical()
EXPECTED = {(4, 0): "Café, thé", (2, 1): "Broad"}
SAVED_AS = {
    "plain": 'topic,name,level\n0,"Café, thé",\n1,Broad,2\n3,,\n'.encode(),
    "spreadsheet": "Names\r\n Level ;Topic;Name\r\n4;0,0;Café, thé\r\n2;1;Broad\r\n;;\r\n".encode(
        "utf-8-sig"
    ),
    "by name": 'topic,name,level\n0,"Café, thé",level_2\n1,Broad,Level 1\n'.encode(),
    "fenced": '```csv\ntopic,name,level\n0,"Café, thé",4\n1,Broad,2\n```\n'.encode(),
    "tabs": "cluster\ttitle\tlevel\n0\tCafé, thé\t4\n1\tBroad\t2.0".encode("utf-16"),
    "list": json.dumps(
        [{"topic": 0, "name": "Café, thé"}, {"topic": "1", "name": "Broad", "level": 2}]
    ).encode(),
}


@cache
def two_levels():
    model = TopicMixture(4, random_state=0).fit(planted([30] * 4, 8, 0.2)[0])._model
    return model.refitted_to(replace(model.fitted, tree=replace(model.fitted.tree, levels=(2, 4))))


def read(tmp_path, content):
    (path := tmp_path / "names").write_bytes(content)
    return read_names(path, two_levels())


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_of_names_however_it_was_saved(tmp_path, way):
    assert read(tmp_path, SAVED_AS[way]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,a\n1,b", "needs a header"),
        ("topic,name\n4,a", "line 2: there is no topic 4"),
        ("topic,name\nfirst,a", "line 2: the topic must be a whole number"),
        ("topic,name,level\n0,a,3", r"no level 3, only level_1 \(2\), level_2 \(4\)"),
        ("topic,name\n0,a\n0,b", "line 3: topic 0 is already named 'a'"),
        ("topic,name\n0,a,b", "line 2 has too many cells"),
        ('topic,name\n0,"a\n1,b\n', "a quote is not closed"),
        ("topic,name\n", "holds no names"),
        ('{"0": "a"', "not valid JSON"),
        ('["a"]', "entry 0: give each entry a topic and a name"),
    ],
)
def test_a_fault_is_named(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content.encode())


def test_every_level_has_its_titles_and_the_json_comes_back_as_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", X)
    Path("texts.txt").write_text("\n".join(TEXTS))
    (model := TopicMixture(4, random_state=0).fit(X).cut(2)).save("model.npz")
    line = "report", "model.npz", "rows.npy", "--texts", "texts.txt"
    report = json.loads(snstream(*line, "--json"))
    assert report["levels"] == model.levels_
    level = f"level_{model.levels_.index(4) + 1}"
    finer = [topic for topic in report["other_levels"] if topic["level"] == level]
    assert sorted(topic["title"] for topic in finer) == TOPICS
    assert [topic["size"] for topic in finer] == np.bincount(model.cut(4).predict(X)).tolist()
    titles = summarize(model, X, texts=TEXTS)["title"].to_pylist()
    assert [cluster["title"] for cluster in report["clusters"]] == titles
    report["clusters"][0]["name"], finer[3]["name"] = "Mine\x1b[2J", "Finer"
    Path("names.json").write_text(json.dumps(report))
    assert "largest  Mine [2J (" in snstream(*line, "--names", "names.json", "-o", "named.json")
    named = json.loads(Path("named.json").read_text())
    assert [cluster["title"] for cluster in named["clusters"]] == ["Mine\x1b[2J", titles[1]]
    assert "Finer" in [topic["title"] for topic in named["other_levels"]]

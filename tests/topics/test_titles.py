"""Titles that stay, the tables that a model gives of itself, and labels that need no join."""

import json
import os
import pickle

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, TopicMixture, load, summarize
from tests.cli.shell import attempt, succeed
from tests.labels import read_output

WORDS = ["apple", "boat", "cello", "desert", "engine", "forest", "glacier", "harbour"]
CENTRES = np.random.default_rng(0).normal(size=(8, 32))
UPDATE = "update model.npz data --labels labels/ --titles --with text --with week"


def week_of(week, subjects, each=120):
    rng = np.random.default_rng([1, week])
    own = rng.permutation(np.repeat(subjects, each))
    rows = (CENTRES[own] + 0.4 * rng.normal(size=(len(own), 32))).astype("f4")
    texts = [f"the {WORDS[subject]}, {week}{row}" for row, subject in enumerate(own)]
    ids = 10_000 * week + np.arange(len(own))
    return pa.table({"id": ids, "vector": list(rows), "text": texts, "week": [week] * len(own)})


def write(week, subjects):
    os.makedirs("data", exist_ok=True)
    pq.write_table(week_of(week, subjects), f"data/week-{week}.parquet")


def titles_in_use(model):
    table = model.clusters_.to_pandas()
    own = table[table["level"] == model.levels_.index(model.n_topics_) + 1]
    return dict(zip(own["label"], own["title"], strict=True))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def before():
    write(0, range(5))
    succeed("topics data -o model.npz --labels labels/ --titles --with text --with week")
    return titles_in_use(load("model.npz"))


def test_a_new_subject_is_titled_and_told_and_the_others_keep_their_titles(before):
    assert sorted(before.values()) == WORDS[:5]
    write(1, [1, 2, 3, 4, 6])
    printed = succeed(UPDATE).stdout
    model = load("model.npz")
    assert titles_in_use(model) == before | {5: "glacier"}
    assert "new: 1\n  glacier (topic 5): 120 rows" in printed
    assert "fading: 1\n  apple (topic" in printed
    assert "cluster" not in printed
    level = model.levels_.index(model.n_topics_) + 1
    changes = model.changes_.to_pandas().query(f"level == {level}")
    assert changes[["update", "event", "rows", "title"]].values.tolist() == [
        [1, "new", 120, "glacier"],
        [1, "faded", 0, "apple"],
    ]
    clusters = model.clusters_.to_pandas().query(f"level == {level}").set_index("title")
    assert clusters["since"].to_dict() == dict.fromkeys(WORDS[:5], 0) | {"glacier": 1}
    assert clusters["size"][["apple", "boat"]].tolist() == [120, 240]
    query = (
        "select title, week, count(*) from 'labels/*.parquet' where text like '%' || title || '%'"
    )
    assert len(counts := duckdb.sql(f"{query} group by all").fetchall()) == 10
    assert {count for *_, count in counts} == {120}
    stored = open("model.npz", "rb").read()  # noqa: SIM115
    assert "nothing new" in succeed(UPDATE).stdout
    assert open("model.npz", "rb").read() == stored  # noqa: SIM115


def test_own_names_reach_the_labels_and_the_report_and_survive_a_fit_of_all_rows(before):
    succeed("list model.npz -o names.csv")
    names = pd.read_csv("names.csv").replace("boat", "=Ships, large")
    names.to_csv("names.csv", index=False)
    succeed("name model.npz names.csv")
    expected = {label: title.replace("boat", "=Ships, large") for label, title in before.items()}
    write(1, range(5))
    for flags in "", "--full":
        succeed(f"{UPDATE} {flags}")
        assert titles_in_use(load("model.npz")) == expected
        assert set(read_output("labels")["title"]) == set(expected.values())
    assert summarize(load("model.npz"), "data")["title"].to_pylist() == list(expected.values())
    assert "=Ships, large" in succeed("list model.npz").stdout
    for name in "again.csv", "again.parquet":
        succeed(f"list model.npz -o {name}")
        assert "renamed  0" in succeed(f"name model.npz {name}").stdout
    succeed("predict model.npz data -o labels.csv --titles")
    assert "'=Ships, large" in set(pd.read_csv("labels.csv")["title"])


@pytest.mark.parametrize(
    "names",
    [{1: "Mine"}, [{"topic": 1, "name": "Mine"}], pd.DataFrame({"Topic": [1], "Name": ["Mine"]})],
    ids=["dict", "list", "frame"],
)
def test_names_are_taken_in_any_form_and_without_texts(names):
    model = SphericalKMeans(3, random_state=0).fit(rows := week_of(0, range(3))).set_titles(names)
    assert pickle.loads(pickle.dumps(model)).clusters_["title"].to_pylist() == [None, "Mine", None]
    titles = set(model.label(rows, titles=True)["title"].to_pylist())
    assert titles == {"Cluster 0", "Mine", "Cluster 2"}
    with pytest.raises(ValueError, match="there is no topic 3"):
        model.set_titles({3: "Other"})


def test_a_model_holds_words_only_on_request_and_none_that_were_erased():
    write(0, range(5))
    succeed("topics data -o model.npz --labels labels/")
    assert b"apple" not in open("model.npz", "rb").read()  # noqa: SIM115
    assert "has no titles" in attempt("predict model.npz data -o new/ --titles").stderr
    succeed(UPDATE)
    assert set(read_output("labels")["title"]) == set(WORDS[:5])
    write(0, range(1, 5))
    succeed("update model.npz data --missing forget")
    assert b"apple" not in open("model.npz", "rb").read()  # noqa: SIM115
    assert sorted(titles_in_use(load("model.npz")).values()) == WORDS[1:5]


def test_texts_may_come_apart_from_the_rows_and_are_checked_first():
    old, new = week_of(0, range(4)), week_of(1, [3, 7])
    for name, table in ("a", old), ("b", new):
        np.save(f"{name}.npy", np.stack(table["vector"].to_numpy()))
    with pytest.raises(ValueError, match="titles need texts"):
        TopicMixture().fit("a.npy", titles=True)
    model = TopicMixture(random_state=0).fit("a.npy", titles=True, texts=old["text"].to_pylist())
    texts = old["text"].to_pylist() + new["text"].to_pylist()
    model.update(["a.npy", "b.npy"], titles=True, texts=texts)
    assert sorted(titles_in_use(model).values()) == [*WORDS[:4], "harbour"]


@pytest.mark.parametrize("suffix", [".parquet", ".zarr", ".csv", ""])
def test_every_format_holds_titles_and_columns_and_is_extended(suffix):
    write(0, range(3))
    flags = f"--labels labels{suffix} --titles --with text --with week"
    succeed(f"fit data -k 3 -o model.npz {flags}")
    write(1, range(3))
    succeed(f"update model.npz data {flags}")
    labels, rows = read_output(f"labels{suffix}"), pq.read_table("data")
    for name in "id", "text", "week":
        assert list(labels[name]) == rows[name].to_pylist()
    assert list(labels["title"]) == [text.split()[1].rstrip(",") for text in labels["text"]]


def test_labels_are_written_again_where_a_copied_column_outgrows_its_type():
    write(0, range(3))
    succeed("fit data -k 3 -o model.npz --labels labels/ --with week")
    table = week_of(1, range(3))
    pq.write_table(table.set_column(3, "week", [[1.5] * len(table)]), "data/week-1.parquet")
    succeed("update model.npz data --labels labels/ --with week")
    assert set(read_output("labels")["week"]) == {0, 1.5}


def test_steady_topics_do_not_fade_beside_a_burst():
    model = TopicMixture(random_state=0).fit(week_of(0, range(4)))
    changes = model.update(week_of(1, [0, 1, 2, 3, *[6] * 6])).changes_.to_pandas()
    assert set(changes.query(f"level == {model.levels_.index(model.n_topics_) + 1}")["event"]) == {
        "new"
    }


def test_label_gives_the_file_that_predict_writes_also_for_one_vector():
    rows = week_of(0, range(6))
    rows = pa.concat_tables([rows, rows[:1].set_column(1, "vector", pa.nulls(1, rows[1].type))])
    model = TopicMixture(random_state=0, on_invalid="skip").fit(rows, titles=True)
    options = {"top": 2, "outliers": 0.1, "levels": True, "map": True, "titles": True}
    model.predict(rows, "labels.parquet", columns=["text"], **options)
    table = model.label(rows, columns=["text"], **options)
    written = pq.read_table("labels.parquet")
    pd.testing.assert_frame_equal(table.to_pandas(), written.to_pandas())
    assert table["title"][-1].as_py() is None
    vector = rows["vector"][5].as_py()
    for one in vector, np.float32(vector):
        expected = table.drop(["id", "text"])[5:6].to_pandas()
        pd.testing.assert_frame_equal(model.label(one, **options).to_pandas(), expected, rtol=1e-4)


def test_list_needs_no_data_and_writes_what_the_model_gives(before):
    write(1, [7])
    succeed(UPDATE)
    os.rename("data", "gone")
    model = load("model.npz")
    for flags, table in ("", model.clusters_), ("--changes", model.changes_):
        for suffix in "parquet", "json":
            succeed(f"list model.npz {flags} -o table.{suffix} --force")
        assert pq.read_table("table.parquet").equals(table)
        with open("table.json") as file:
            assert json.load(file) == table.to_pylist()
        assert "harbour" in succeed(f"list model.npz {flags}").stdout


def test_a_cut_that_is_no_level_has_no_titles_of_another():
    model = TopicMixture(random_state=0).fit(rows := week_of(0, range(7)), titles=True)
    one, other = sorted(set(range(2, 7)).difference(model.levels_))[:2]
    cut = model.cut(one).update(rows, titles=True)
    assert cut.clusters_["title"].null_count == 0
    assert cut.cut(other).clusters_["title"].null_count == other


def test_a_few_texts_do_not_name_a_topic_whose_rows_mostly_lack_them():
    rows = week_of(0, range(4))
    texts = [
        None if "apple" in x and at % 6 else x for at, x in enumerate(rows["text"].to_pylist())
    ]
    pq.write_table(rows.set_column(2, "text", pa.array(texts)), "rows.parquet")
    shown = succeed("topics rows.parquet -k 4 -o model.npz --titles").stdout
    titles = sorted(titles_in_use(load("model.npz")).values())
    assert titles[0].startswith("Topic ")
    assert titles[1:] == WORDS[1:4]
    assert "too few texts" in shown


def test_labels_that_predict_wrote_afresh_are_extended_by_the_next_update():
    write(0, range(4))
    columns = "labels/ --titles --with text --with week"
    succeed(f"topics data -o model.npz --labels {columns}")
    write(1, range(6))
    succeed(UPDATE)
    succeed(f"predict model.npz data -o {columns} --force")
    afresh = pq.read_table("labels")
    write(2, range(8))
    assert "warning" not in succeed(UPDATE).stderr
    extended = pq.read_table("labels")
    assert extended[: len(afresh)].equals(afresh)
    assert len(extended) == len(afresh) + 8 * 120


def test_a_topic_without_texts_does_not_take_the_title_of_its_neighbour():
    rng = np.random.default_rng(0)
    own = np.repeat(np.arange(8), 120)
    in_pairs = CENTRES[own // 2] + 0.4 * rng.normal(size=(8, 32))[own]
    rows = in_pairs + 0.15 * rng.normal(size=in_pairs.shape)
    texts = [f"the {WORDS[subject]}, {row}" if subject else None for row, subject in enumerate(own)]
    frame = pd.DataFrame({"vector": list(rows), "text": texts})
    model = TopicMixture(n_topics=8, random_state=0).fit(frame, titles=True)
    found = model.label(frame, titles=True).to_pandas()
    assert set(found["title"][own == 1]) == {"boat"}
    assert set(found["title"][own == 0]) == {f"Topic {found['label'][0]}"}

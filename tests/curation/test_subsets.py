import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import SphericalKMeans, balanced_sample, split
from snstream.curation import quotas
from snstream.execution import shuffle
from tests.cli.shell import attempt, succeed
from tests.planted import planted, shuffled

ROWS, TRUTH = shuffled(*planted([6000, 2500, 400, 90, 10], 8, 0.1))
TABLE = pa.table({"id": [f"doc {row}" for row in range(len(ROWS))], "embedding": list(ROWS)})


@pytest.fixture(scope="module")
def model():
    return SphericalKMeans(5, means_init=[ROWS[TRUTH.tolist().index(k)] for k in range(5)]).fit(
        ROWS
    )


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (1, [0, 0, 0, 0, 1]),
        (52, [10, 10, 10, 11, 11]),
        (1501, [10, 90, 400, 500, 501]),
        (9000, None),
    ],
)
def test_a_sample_takes_the_same_from_each_as_far_as_the_small_allow(
    model, n, expected, monkeypatch
):
    monkeypatch.setattr(quotas, "_LEAST_BATCH", 100)
    table = balanced_sample(model, TABLE, n, random_state=0)
    rows = table["row"].to_numpy()
    assert (table.column_names, len(set(rows))) == (["row", "id", "label"], n)
    assert table["id"].to_pylist() == [f"doc {row}" for row in sorted(rows)]
    assert_array_equal(table["label"], model.labels_[rows])
    assert sorted(np.bincount(table["label"], minlength=5)) == (
        expected or [10, 90, 400, 2500, 6000]
    )


def test_picks_and_seeds(model):
    angles, own = model.outlier_scores(ROWS), np.flatnonzero(model.labels_ == 0)
    for pick, sign in (("central", 1), ("far", -1)):
        rows = balanced_sample(model, ROWS, 25, pick=pick)["row"].to_numpy()
        assert set(own[np.argsort(sign * angles[own])[:5]]) < set(rows)
    first, same, other = (balanced_sample(model, ROWS, 99, random_state=s) for s in (1, 1, 2))
    assert first == same != other
    with pytest.raises(ValueError, match="too few for a sample of 9,001"):
        balanced_sample(model, ROWS, 9001)


def test_a_split_has_every_row_once_with_the_columns_of_all_files(model, tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "FILE_BYTES", 50_000)
    (data := tmp_path / "data").mkdir()
    tags = pa.array([[{"tag": row}] for row in range(4000)])
    first = TABLE[:4000].append_column("label", pa.array(["a", "b"] * 2000).dictionary_encode())
    pq.write_table(first.append_column("tags", tags), data / "part-0.parquet", row_group_size=900)
    fixed = pa.schema({"id": pa.large_string(), "embedding": pa.list_(pa.float32(), 8)})
    pq.write_table(TABLE[4000:].cast(fixed), data / "part-1.parquet")
    with pytest.warns(UserWarning, match="is written as 'input_label'"):
        split(model, data, tmp_path / "out")
    back = pq.read_table(tmp_path / "out")
    back = back.take(np.argsort([int(name[4:]) for name in back["id"].to_pylist()]))
    assert back["id"].to_pylist() == TABLE["id"].to_pylist()
    assert back["embedding"].to_pylist() == ROWS.tolist()
    assert back["label"].to_pylist() == model.labels_.tolist()
    assert back["input_label"].to_pylist() == ["a", "b"] * 2000 + [None] * 5000
    assert back["tags"].to_pylist()[:4000] == tags.to_pylist()
    assert sorted(os.listdir(tmp_path)) == ["data", "out"]


def test_the_commands_replace_only_what_they_wrote(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.npz")
    np.save("rows.npy", np.vstack([ROWS[:500], np.zeros(8)]).astype(np.float16))
    assert "row 500 is all zeros" in attempt("split model.npz rows.npy -o out").stderr
    assert sorted(os.listdir()) == ["model.npz", "rows.npy"]
    line = "split model.npz rows.npy -o out --skip-invalid"
    assert json.loads(succeed(f"{line} --json").stdout)["skipped"] == 1
    assert pq.read_table("out/label=-1")["embedding"].to_pylist() == [[0] * 8]
    assert "use --force" in attempt(line).stderr
    succeed(f"{line} --force")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    assert "left as it is" in attempt(f"{line} --force").stderr
    line = "sample model.npz rows.npy -o rows.parquet --skip-invalid -n"
    assert "500 valid rows, too few for 501" in attempt(f"{line} 501").stderr
    succeed(f"{line} 500")
    assert pq.read_table("rows.parquet")["row"].to_pylist() == list(range(500))


@pytest.mark.parametrize(
    ("power", "n", "expected"),
    [
        (1, 900, [600, 250, 40, 9, 1]),
        (0.5, 100, [48, 31, 13, 6, 2]),  # of 77.5, 50, 20, 9.5 and 3.2
        (0.5, 3100, [1580, 1020, 400, 90, 10]),
    ],
)
def test_quotas_go_by_a_power_of_the_sizes(model, power, n, expected, monkeypatch):
    monkeypatch.setattr(quotas, "_LEAST_BATCH", 100)
    labels = balanced_sample(model, ROWS, n, power=power)["label"]
    assert np.bincount(labels).tolist() == expected


def test_a_sample_lies_like_its_seeds(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seeds = np.vstack([ROWS[TRUTH == 1][:6], ROWS[TRUTH == 2][:3], ROWS[TRUTH == 4][:1]])
    for n, expected in [(50, [0, 30, 15, 0, 5]), (310, [0, 200, 100, 0, 10])]:
        labels = balanced_sample(model, ROWS, n, like=seeds)["label"]
        assert np.bincount(labels).tolist() == expected
    for message, options in [
        ("seeds lie have 2,910 rows of X, too few for 3,000", {"like": seeds}),
        ("give one of them", {"like": seeds, "power": 0.5}),
        ("power must be a number from 0 to 1", {"power": -1}),
    ]:
        with pytest.raises(ValueError, match=message):
            balanced_sample(model, ROWS, 3000, **options)
    model.save("model.npz")
    np.save("seeds.npy", seeds)
    pq.write_table(TABLE, "rows.parquet")
    line = "sample model.npz rows.parquet -n 50 --like seeds.npy --column embedding"
    assert "name an output" in attempt(line).stderr
    succeed(f"{line} --kept subset -o rows/")
    chosen = pq.read_table("rows")
    assert np.bincount(chosen["label"]).tolist() == [0, 30, 15, 0, 5]
    assert pq.read_table("subset").to_pydict() == TABLE.take(chosen["row"]).to_pydict()

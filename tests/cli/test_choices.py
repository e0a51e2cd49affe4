"""The commands say what they chose to read, and unpack bits on request."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.testing import assert_array_equal

from snstream import SphericalNormalMixture
from snstream.cli import app
from tests.cases import planted


def run(capsys, *words):
    app(list(map(str, words)), standalone_mode=False)
    return capsys.readouterr().out


def test_fit_and_info_name_the_columns_and_what_was_passed_over(tmp_path, capsys):
    (folder := tmp_path / "shards").mkdir()
    for index, rows in enumerate(np.split(planted(40, 8, 2)[0], 2)):
        table = pa.table({"doc_id": 20 * index + np.arange(20), "vector": list(rows)})
        pq.write_table(table, folder / f"{index}.parquet")
    (folder / "notes.md").write_text("about these shards")
    fit = "fit", folder, "-k", 2, "-o", tmp_path / "model.npz", "--force"
    for words in (fit, ("info", folder)):
        facts = json.loads(run(capsys, *words, "--json"))
        assert (facts["column"], facts["id_column"]) == ("vector", "doc_id")
        assert facts["passed_over"] == [str(folder / "notes.md")]
        assert all(word in run(capsys, *words) for word in ("vector", "doc_id", "notes.md"))


def test_bits_are_unpacked(tmp_path, capsys):
    signs = planted(90, 64, 3)[0] > 0
    np.save(packed := tmp_path / "packed.npy", np.packbits(signs, axis=1))
    model, labels = tmp_path / "model.npz", tmp_path / "labels.npy"
    run(capsys, "fit", packed, "--bits", "-k", 3, "-o", model)
    run(capsys, "predict", model, packed, "--bits", "-o", labels)
    expected = SphericalNormalMixture(3, random_state=0).fit_predict(np.where(signs, 1, -1))
    assert_array_equal(np.load(labels), expected)
    assert json.loads(run(capsys, "info", packed, "--bits", "--json"))["columns"] == 64

"""An update knows rows that it has taken, in whichever file and form they come back."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
import zarr

from snstream import load, merge
from snstream.io.sources.identity import row_digest
from snstream.ledger.fingerprints import fingerprints
from tests.resilience import append, mixture, topics, write_store

OLD, NEW = topics(6000, 24), topics(6000, 24, seed=1)
SHUFFLED = np.random.default_rng(0).permutation(OLD)
TAKEN = "already taken from"


def write(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, rows in files.items():
        np.save(folder / f"{name}.npy", rows)
    return folder


def entries(model):
    return model._fitted.record.ledger


def without_samples(model, folder):
    """The model as format version 1 knew it."""
    kept = "root", "name", "rows", "head"
    record, ledger = model._fitted.record, []
    for entry in record.ledger:
        rows = np.load(folder / entry["name"])
        marks = [row_digest(rows[[row]]) for row in (0, len(rows) // 2, -1)]
        ledger.append({name: entry[name] for name in kept} | {"marks": marks})
    record = replace(record, ledger=ledger)
    return model._adopt(model._model.refitted_to(replace(model._fitted, record=record)))


@pytest.fixture
def model(tmp_path):
    shards = dict(zip("abcd", np.split(OLD, [3000, 5000, 5950]), strict=True))
    mixture().fit(write(tmp_path / "old", **shards)).save(tmp_path / "model.npz")
    return load(tmp_path / "model.npz")


REARRANGED = {
    "compacted": [OLD],
    "partly compacted": [OLD[3000:5950]],
    "repartitioned": np.array_split(SHUFFLED, 40),
    "sorted": [OLD[OLD[:, 0].argsort()]],
    "widened": [SHUFFLED.astype(">f8")],
    "among new rows": [np.vstack([NEW, OLD[5950:], NEW + 1])],
}
LOSSY = {"narrowed": [SHUFFLED.astype("f2")], "one piece": [OLD[700:900]]}


@pytest.mark.parametrize("how", REARRANGED | LOSSY)
def test_rows_under_other_names_are_refused(model, tmp_path, how):
    files = {f"x{i}": rows for i, rows in enumerate((REARRANGED | LOSSY)[how])}
    with pytest.raises(ValueError, match=rf"x\d+\.npy.* {TAKEN} '[a-d]\.npy.*--against"):
        model.update(write(tmp_path / "new", **files))
    assert model.n_samples_seen_ == len(OLD)


@pytest.mark.parametrize("how", REARRANGED)
def test_marks_alone_know_files_that_come_back_whole(model, tmp_path, how):
    model = without_samples(model, tmp_path / "old")
    model.update(write(tmp_path / "some", x=np.vstack([OLD[0], -NEW])))
    files = {f"x{i}": rows for i, rows in enumerate(REARRANGED[how])}
    with pytest.raises(ValueError, match=TAKEN):
        model.update(write(tmp_path / "new", **files))


def test_rows_are_known_in_other_formats(model, tmp_path):
    np.savetxt(tmp_path / "x.csv", SHUFFLED[:500], "%.6f", ",")
    pq.write_table(pa.table({"vector": list(SHUFFLED[:500])}), tmp_path / "x.parquet")
    for name in ("x.csv", "x.parquet"):
        with pytest.raises(ValueError, match=TAKEN):
            model.update(tmp_path / name)


def test_a_shard_that_swallows_the_others_is_refused(model, tmp_path):
    with pytest.raises(ValueError, match=rf"a\.npy, from row 3,000 on, .*{TAKEN}"):
        model.update(write(tmp_path / "old", a=OLD) / "a.npy")


KINDS = {
    "plain": lambda rows: rows,
    "two columns": lambda rows: rows[:, :2],
    "int8": lambda rows: (20 * rows).astype("i1"),
    "signs": lambda rows: np.sign(np.hstack([rows, np.sin(99 * rows)])),
    "leading zeros": lambda rows: np.hstack([0 * rows, rows]),
    "sparse": lambda rows: scipy.sparse.csr_array(rows * (rows > -0.5)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_new_rows_with_boilerplate_are_taken_once(tmp_path, kind):
    def saved(name, rows):
        rows, path = KINDS[kind](rows), tmp_path / f"{name}.npz"
        scipy.sparse.save_npz(path, rows) if kind == "sparse" else np.savez(path, rows)
        return path

    boilerplate = OLD[:25].repeat(80, axis=0)
    model = mixture().fit(saved("old", np.vstack([OLD, boilerplate])))
    assert (
        model.update(saved("new", np.vstack([boilerplate, NEW[:300]]))).last_update_["rows"] == 2300
    )
    with pytest.raises(ValueError, match=rf"{TAKEN} .*new\.npz"):
        model.update(saved("again", NEW[300::-1]))


def test_copies_pass_in_their_own_store_in_memory_and_in_partial_fit(tmp_path):
    store = write_store(tmp_path / "rows.zarr", OLD)
    model = mixture().fit(store)
    append(store, SHUFFLED)
    model.update(store).update(OLD[1:]).partial_fit(write(tmp_path / "copy", x=OLD))
    assert model.n_samples_seen_ == 4 * len(OLD) - 1


def test_merged_and_streamed_models_know_their_rows(model, tmp_path):
    merged = merge([model, mixture().partial_fit(write(tmp_path / "other", x=NEW))])
    for rows in (SHUFFLED, NEW[::-1]):
        with pytest.raises(ValueError, match=TAKEN):
            merged.update(write(tmp_path / "new", x=rows))


def test_the_sample_does_not_depend_on_threads_or_chunks(tmp_path):
    rows, found = topics(30_000), []
    rows[::700] = 0
    for chunk_rows, n_jobs in ((7000, 1), (1300, 3)):
        store = write_store(tmp_path / "rows.zarr", rows, chunk_rows)
        (entry,) = entries(mixture(n_jobs=n_jobs, on_invalid="skip").fit(store))
        found.append([entry[name] for name in ("sample", "twins", "digest")])
    assert found[0] == found[1]


def test_the_sample_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr("snstream.ledger.entries._SAMPLED_ROWS", 64)
    model, sizes = mixture().fit(write(tmp_path, x=OLD[:100])), []
    for stop in range(300, 6000, 200):
        sizes.append(len(json.dumps(entries(model.update(write(tmp_path, x=OLD[:stop]))))))
    assert max(sizes) < sizes[0] + 20


def test_fingerprints_never_change():
    rows = np.arange(40).reshape(2, 20) / 7 - 1
    found = [fingerprints(form(rows)) for form in (np.array, scipy.sparse.csr_array)]
    assert [keys.tolist() for keys in found] == [
        [4032517689150032283, 8134215763379869126],
        [7690141809407649931, 16046991492039778452],
    ]


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("hole", [slice(400, None), slice(100, 120), slice(7, None, 10)], ids=str)
@pytest.mark.parametrize("suffix", ["npy", "zarr", "h5"])
def test_rows_that_are_filled_in_later_are_taken(tmp_path, suffix, hole, blank):
    path, rows = tmp_path / f"rows.{suffix}", OLD[:900].copy()

    def store(n_rows):
        if suffix == "h5":
            with pytest.importorskip("h5py").File(path, "w") as file:
                file["vectors"] = rows[:n_rows]
        else:
            (np.save if suffix == "npy" else zarr.save_array)(path, rows[:n_rows], **how)
        return path

    how = {"overwrite": True} if suffix == "zarr" else {}
    rows[:600][hole] = blank
    model = mixture(on_invalid="skip").fit(store(600))
    assert model.update(store(900)).last_update_["rows"] == 300
    rows[range(600)[hole][5]] = 1
    n_before = model.n_samples_seen_
    with pytest.warns(UserWarning, match="has changed"):
        assert model.update(store(900)).n_samples_seen_ == n_before + 1


def test_marks_alone_notice_a_filled_row(tmp_path):
    model = mixture(on_invalid="skip").fit(
        write(tmp_path, x=np.vstack([OLD[:80], np.zeros((20, 24))]))
    )
    model = without_samples(model, tmp_path)
    with pytest.warns(UserWarning, match="has changed"):
        assert model.update(write(tmp_path, x=OLD[:100])).n_samples_seen_ == 100

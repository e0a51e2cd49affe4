"""Which array of an archive is read, along which axis, and with which ids."""

import json

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

from snstream import open_source
from snstream.errors import DataError
from tests.io.samples import IDS, MATRIX, column_of, rows_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOKENS = np.stack([MATRIX] * 3, axis=1)
RAGGED = np.array([MATRIX[0, : 1 + row % 5] for row in range(30)], object)


def archive(path, arrays, attributes=None):
    """`attributes` maps the path of an array or group to its own."""
    if path.suffix == ".npz":
        np.savez(path, **arrays)
        return path
    root = zarr.open_group(path, zarr_format=2) if path.suffix == ".zarr" else h5py.File(path, "w")
    for name, values in arrays.items():
        if path.suffix == ".zarr":
            root.create_array(name, data=np.asarray(values))
        else:
            root[name] = values
    for name, own in (attributes or {}).items():
        (root[name] if name else root).attrs.update(own)
    getattr(root, "close", lambda: None)()
    return path


def anndata(path, X, **more):
    arrays = {f"X/{part}": getattr(X, part) for part in ("data", "indices", "indptr")}
    attributes = {
        "": {"encoding-type": "anndata"},
        "X": {"encoding-type": f"{X.format}_matrix", "shape": list(X.shape)},
        "obs": {"_index": "barcode"},
    }
    return archive(path, {**arrays, "obs/barcode": IDS, **more}, attributes)


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array])
def test_a_sparse_x_is_read_in_place_of_its_picture(tmp_path, suffix, layout):
    more = {"obsm/X_tsne": MATRIX[:, :2], "obsp/distances": np.ones((30, 30))}
    source = open_source(anndata(tmp_path / f"a.{suffix}", layout(MATRIX), **more))
    assert_array_equal(next(source.read(2, 30)).toarray(), MATRIX[2:])
    assert (column_of(source), source.describe()["column"]) == (IDS, "X")
    assert source.location
    assert not source.portable


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_a_sparse_x_beside_dense_arrays(tmp_path, suffix):
    X = sparse.csr_array(MATRIX)
    path = anndata(tmp_path / f"a.{suffix}", X, **{"obsm/X_pca": MATRIX[:, :5]})
    with pytest.raises(DataError, match="several"):
        open_source(path)
    assert column_of(open_source(path, column="obsm/X_pca")) == IDS
    with pytest.warns(UserWarning, match="not from 'X'.*--column"):
        source = open_source(anndata(tmp_path / f"b.{suffix}", X, **{"obsm/X_emb": -MATRIX}))
    assert_array_equal(rows_of(source), -MATRIX)
    X.indices[3] = 99
    with pytest.raises(DataError, match="damaged"):
        open_source(anndata(tmp_path / f"c.{suffix}", X))


@pytest.mark.parametrize(
    ("name", "right", "values"),
    [
        *((f"a.{suffix}", "states", TOKENS) for suffix in ("npz", "h5", "zarr")),
        ("a.npz", "text_embeddings", RAGGED),
        ("a.npz", "data", MATRIX.astype(object)),
        ("a.h5", "spectra", MATRIX * 1j),
    ],
)
def test_a_lesser_array_never_stands_in_for_one_that_cannot_be_read(tmp_path, name, right, values):
    path = archive(tmp_path / name, {right: values, "attention_mask": np.ones((30, 9))})
    with pytest.raises(DataError, match=f"'{right}'.*--column"):
        open_source(path)
    assert open_source(path, column="attention_mask").shape == (30, 9)


def test_a_zarr_array_of_an_unknown_type_is_not_passed_over(tmp_path):
    path = archive(tmp_path / "a.zarr", {"vectors": MATRIX, "umap": MATRIX[:, :2]})
    file = path / "vectors/.zarray"
    file.write_text(json.dumps({**json.loads(file.read_text()), "dtype": "float8_e4m3fn"}))
    with pytest.raises(DataError, match="'vectors' has Zarr metadata that cannot be used"):
        open_source(path)


def test_evident_vectors_are_read_beside_what_cannot_be(tmp_path):
    arrays = {"embeddings": MATRIX, "images": TOKENS, "texts": np.array(IDS, object)}
    assert_array_equal(rows_of(open_source(archive(tmp_path / "a.npz", arrays))), MATRIX)
    open_source(archive(tmp_path / "d.npz", {"tfidf": MATRIX, "vectorizer": {"ngrams": 2}}))
    with pytest.warns(UserWarning, match="not from 'arr_1'"):
        open_source(archive(tmp_path / "b.npz", {"arr_0": MATRIX, "arr_1": RAGGED}))
    with pytest.warns(UserWarning, match="gives no ids"):
        open_source(archive(tmp_path / "c.npz", {"X": MATRIX, "ids": np.array(IDS, object)}))


def test_hdf5_links(tmp_path):
    archive(tmp_path / "far.h5", {"v": MATRIX, "names": IDS})
    links = {
        "vectors": h5py.ExternalLink("far.h5", "v"),
        "id": h5py.ExternalLink("far.h5", "names"),
    }
    source = open_source(archive(tmp_path / "a.h5", {**links, "tsne": MATRIX[:, :2]}))
    assert_array_equal(rows_of(source), MATRIX)
    assert column_of(source) == IDS
    aliases = {
        "best": h5py.SoftLink("/run/v"),
        "run/up": h5py.SoftLink("/"),
        "o": h5py.SoftLink("/o"),
    }
    path = archive(tmp_path / "b.h5", {"run/v": MATRIX, **aliases})
    assert open_source(path).describe()["column"] == "run/v"
    assert open_source(path, column="best").shape == MATRIX.shape
    (tmp_path / "far.h5").unlink()
    with pytest.raises(DataError, match="'vectors' is a link"):
        open_source(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("axes", "transposed"),
    [
        (["feature", "sample"], True),
        (["embedding_dim", "item"], True),
        (["k", "doc"], True),
        (["sample", "feature"], False),
        (["dim_0", "dim_1"], False),
        (["dim_0", "embedding"], False),
    ],
)
@pytest.mark.parametrize("kind", ["v2", "v3", "scales"])
def test_the_names_of_axes_are_followed(tmp_path, kind, axes, transposed):
    stored, along = (MATRIX.T, axes[1]) if transposed else (MATRIX, axes[0])
    if kind == "scales":
        with h5py.File(path := tmp_path / "a.nc", "w") as file:
            file["v"] = stored
            for number, axis in enumerate(axes):
                file[axis] = IDS if axis == along else np.arange(12)
                file[axis].make_scale(axis)
                file["v"].dims[number].attach_scale(file[axis])
    else:
        group = zarr.open_group(path := tmp_path / "a.zarr", zarr_format=int(kind[1]))
        names = (
            {"dimension_names": axes}
            if kind == "v3"
            else {"attributes": {"_ARRAY_DIMENSIONS": axes}}
        )
        group.create_array("v", data=stored, chunks=(5, 7), **names)
        group.create_array(along, shape=30, dtype=str)[:] = IDS
    source = open_source(path)
    assert_array_equal(rows_of(source, 3, 29), MATRIX[3:29])
    assert (column_of(source), source.written_rows(0)) == (IDS, 30)


def test_missing_chunks_of_a_transposed_array_are_named_by_their_rows(tmp_path):
    zarr.create_array(tmp_path, data=MATRIX.T, chunks=(12, 10), dimension_names=["dim", "id"])
    (tmp_path / "c/0/2").unlink()
    assert open_source(tmp_path).written_rows(0) == 20
    with pytest.raises(DataError, match="rows 20 to 29: a chunk is missing"):
        rows_of(open_source(tmp_path))


def test_other_zarr_ids_than_id_are_named_or_given_by_their_path(tmp_path):
    arrays = {"run/v": MATRIX, "run/doc_id": np.arange(1, 31), "meta/name": IDS}
    path = archive(tmp_path / "a.zarr", arrays)
    assert (open_source(path).id_column, open_source(path).describe()["column"]) == (None, "run/v")
    assert open_source(path, id_column="doc_id").id_column == "doc_id"
    assert column_of(open_source(path, id_column="meta/name")) == IDS

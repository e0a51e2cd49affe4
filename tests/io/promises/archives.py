"""Archives of several arrays: which is read, along which axis, and with which ids."""

import json
from functools import partial

import h5py
import ml_dtypes
import numpy as np
import zarr
from safetensors.numpy import save_file
from scipy import sparse

from tests.io.promises.rows import N, Reads, Refused, file, settled
from tests.io.samples import IDS, MATRIX

TOKENS = np.stack([MATRIX] * 3, axis=1)
RAGGED = np.array([MATRIX[0, : 1 + row % 5] for row in range(N)], object)
MASK = np.ones((N, 9))


def archive(suffix, arrays, attributes=None):
    """`attributes` maps the path of an array or group to its own."""

    def write(path):
        if suffix == "npz":
            return np.savez(path, **arrays)
        root = zarr.open_group(path, zarr_format=2) if suffix == "zarr" else h5py.File(path, "w")
        for name, values in arrays.items():
            if suffix == "zarr":
                root.create_array(name, data=np.asarray(values))
            else:
                root[name] = values
        for name, own in (attributes or {}).items():
            (root[name] if name else root).attrs.update(own)
        return getattr(root, "close", list)()

    return file(f"a.{suffix}", write)


def anndata(suffix, X, **more):
    arrays = {f"X/{part}": getattr(X, part) for part in ("data", "indices", "indptr")}
    attributes = {
        "": {"encoding-type": "anndata"},
        "X": {"encoding-type": f"{X.format}_matrix", "shape": list(X.shape)},
        "obs": {"_index": "barcode"},
    }
    return archive(suffix, {**arrays, "obs/barcode": IDS, **more}, attributes)


def with_axes(kind, axes, transposed):
    stored, along = (MATRIX.T, axes[1]) if transposed else (MATRIX, axes[0])

    def as_netcdf(path):
        with h5py.File(path, "w") as root:
            root["v"] = stored
            for number, axis in enumerate(axes):
                root[axis] = IDS if axis == along else np.arange(12)
                root[axis].make_scale(axis)
                root["v"].dims[number].attach_scale(root[axis])

    def as_zarr(path):
        group = zarr.open_group(path, zarr_format=kind)
        names = (
            {"dimension_names": axes} if kind == 3 else {"attributes": {"_ARRAY_DIMENSIONS": axes}}
        )
        group.create_array("v", data=stored, chunks=(5, 7), **names)
        group.create_array(along, shape=N, dtype=str)[:] = IDS

    return file("a.nc", as_netcdf) if kind == "nc" else file("a.zarr", as_zarr)


def linked(target):
    def make():
        with h5py.File("far.h5", "w") as far:
            far["v"], far["names"] = MATRIX, IDS
        links = {
            "vectors": h5py.ExternalLink(target, "v"),
            "id": h5py.ExternalLink(target, "names"),
        }
        return archive("h5", {**links, "tsne": MATRIX[:, :2]})()

    return make


def of_unknown_type():
    path = archive("zarr", {"vectors": MATRIX, "umap": MATRIX[:, :2]})()
    metadata = path / "vectors/.zarray"
    metadata.write_text(json.dumps({**json.loads(metadata.read_text()), "dtype": "float8_e4m3fn"}))
    return path


DAMAGED = sparse.csr_array(MATRIX)
DAMAGED.indices[3] = 99
ALIASES = {"best": h5py.SoftLink("/run/v"), "run/up": h5py.SoftLink("/"), "o": h5py.SoftLink("/o")}
AXES = [
    *((["feature", "sample"], True), (["embedding_dim", "item"], True), (["k", "doc"], True)),
    *((["sample", "feature"], False), (["dim_0", "dim_1"], False), (["dim_0", "embedding"], False)),
]
EIGHT_BITS = {"embeddings": MATRIX.astype(ml_dtypes.float8_e4m3fn), "other": MATRIX}

ROWS = {
    "beside what cannot be read": Reads(
        archive("npz", {"embeddings": MATRIX, "images": TOKENS, "texts": np.array(IDS, object)}),
        None,
    ),
    "pickled vectors": Refused(
        archive("npz", {"text_embeddings": RAGGED, "tfidf": MASK}), "pickled"
    ),
    "complex vectors": Refused(archive("h5", {"spectra": MATRIX * 1j, "mask": MASK}), "'spectra'"),
    "8-bit floats": Refused(file("a.safetensors", partial(save_file, EIGHT_BITS)), "F8_E4M3"),
    "an unknown type of Zarr": Refused(of_unknown_type, "'vectors' has Zarr metadata that cannot"),
    "no matrix": Refused(archive("npz", {"vector": MATRIX[0]}), "no vectors among 'vector'"),
    "damaged sparse indices": Refused(
        file("a.npz", lambda path: sparse.save_npz(path, DAMAGED)), "damaged"
    ),
    "external links": Reads(linked("far.h5")),
    "a broken link": Refused(linked("gone.h5"), "'vectors' is a link"),
    "soft links": Reads(archive("h5", {"run/v": MATRIX, **ALIASES}), None),
    "a soft link by name": Reads(
        archive("h5", {"run/v": MATRIX, **ALIASES}), None, options={"column": "best"}
    ),
    "an open dataset": Reads(
        lambda: h5py.File(archive("h5", {"a": MATRIX, "b": MASK, "id": IDS})())["a"]
    ),
    "Zarr ids of another name": Reads(archive("zarr", {"v": MATRIX, "doc_id": IDS}), None),
}
for suffix in "npz", "h5", "zarr":
    ROWS |= {
        f"beside a projection in {suffix}": Reads(
            archive(suffix, {"v": MATRIX, "xy": MATRIX[:, :3], "id": IDS})
        ),
        f"two matrices in {suffix}": Refused(
            archive(suffix, {"embeddings": MATRIX, "centroids": MATRIX[:5]}),
            "could be.*'centroids'",
            settled(None, column="embeddings"),
        ),
        f"a mask beside 3-D states in {suffix}": Refused(
            archive(suffix, {"states": TOKENS, "attention_mask": MASK}),
            "'states' is 3-D",
            settled(None, MASK, column="attention_mask"),
        ),
        f"ids by their path in {suffix}": Reads(
            archive(suffix, {"run/v": MATRIX, "meta/name": IDS}), options={"id_column": "meta/name"}
        ),
    }
for suffix in "h5ad", "zarr":
    beside = {"obsm/X_tsne": MATRIX[:, :2], "obsp/distances": np.ones((N, N))}
    ROWS |= {
        f"AnnData's CSR in {suffix}": Reads(anndata(suffix, sparse.csr_array(MATRIX), **beside)),
        f"AnnData's CSC in {suffix}": Reads(anndata(suffix, sparse.csc_array(MATRIX), **beside)),
        f"AnnData with a PCA in {suffix}": Refused(
            anndata(suffix, sparse.csr_array(MATRIX), **{"obsm/X_pca": MATRIX[:, :5]}),
            "'X', 'obsm/X_pca'",
            settled(rows=MATRIX[:, :5], column="obsm/X_pca"),
        ),
        f"damaged AnnData in {suffix}": Refused(anndata(suffix, DAMAGED), "damaged"),
    }
for kind in 2, 3, "nc":
    ROWS |= {f"axes {axes} in {kind}": Reads(with_axes(kind, axes, t)) for axes, t in AXES}

"""What AnnData adds to HDF5 and Zarr: sparse matrices as groups, and the names of the rows."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from snstream.errors import DataError
from snstream.io.sources.arrays.archives import Entry
from snstream.io.sources.arrays.memory import SparseSource
from snstream.io.sources.base import Source, check_matrix

SPARSE_ARRAYS = ("data", "indices", "indptr")
_LAYOUTS = {"csr_matrix": sparse.csr_array, "csc_matrix": sparse.csc_array}


def group_entry(attributes: Mapping[str, Any], members: Container[str]) -> Entry | None:
    """The entry for a group that is a sparse matrix. None for any other group."""
    if not all(name in members for name in SPARSE_ARRAYS):
        return None
    shape = tuple(np.ravel(attributes.get("shape", ())).tolist())
    if _text(attributes.get("encoding-type")) in _LAYOUTS and len(shape) == 2:
        return Entry(shape, np.dtype(float), sparse=True)
    return Entry(shape, fault="is sparse, but not in AnnData's layout", sparse=True)


def index_of(obs: Mapping[str, Any], arrays: Container[str]) -> str | None:
    """The path of the rows' names, given the attributes of the group `obs`."""
    path = f"obs/{_text(obs.get('_index'))}"
    return next((name for name in (path, f"{path}/values") if name in arrays), None)


def load_sparse(name: str, attributes: Mapping[str, Any], arrays: list[np.ndarray]) -> Source:
    layout = _LAYOUTS[_text(attributes["encoding-type"])]
    try:
        matrix = layout(tuple(arrays), shape=tuple(attributes["shape"]))
        matrix.check_format(full_check=True)  # The kernels trust the indices.
    except (ValueError, TypeError) as error:
        raise DataError(f"{name}: its sparse matrix is damaged: {error}") from error
    check_matrix(name, matrix.shape, matrix.dtype)
    return SparseSource(matrix, name)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

"""The one door through which any input becomes a source.

Predicting a single row passes through here, so nothing heavy is imported up front: a library
that the caller has not imported cannot have made the input.
"""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from snstream.errors import DataError, NoColumnError
from snstream.io.sources.arrays.memory import ArraySource, SparseSource, check_indices
from snstream.io.sources.base import Source, check_width, matrix_fault
from snstream.io.sources.bits import refuse_packed, unpacked
from snstream.io.sources.choosing.ids import choose_id
from snstream.io.sources.dask.clients import is_shuffled
from snstream.io.sources.wrappers import from_bfloat16, widened

_FRAMES = {
    "pandas": ("DataFrame", "Series"),
    "polars": ("DataFrame", "Series", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch", "Array", "ChunkedArray"),
}


def open_source(
    X: Any,
    *,
    column: str | None = None,
    id_column: str | None = None,
    storage_options: dict[str, Any] | None = None,
    bits: bool | None = None,
) -> Source:
    """Open a matrix of row vectors for reading in blocks.

    Every estimator calls this on its input. Call it yourself only to pass options, and give
    the result to `fit`, `predict` or `update` as `X`.

    Parameters
    ----------
    X
        A NumPy array, memmap or array-like; a SciPy sparse matrix; a pandas, polars or Dask
        frame or series; an Arrow table; a Zarr, Dask or HDF5 array; or a path, folder, glob,
        URL or list of them. The files of a folder or glob are read in natural order (part-2
        before part-10), and those of a list in the order given.
    column
        The column, or the array in a group or archive, that holds the vectors. It is needed
        only where several could. For a table with a column for each dimension, it is a list
        of names ``"a,b,c"``, a pattern ``"dim_*"`` or a range ``"first:last"``.
    id_column
        The column whose values are written beside the labels. By default it is the evident
        one, such as ``id``, if there is any.
    storage_options
        Passed to fsspec for URLs: credentials, an endpoint and the like.
    bits
        Each value is a byte of eight packed dimensions, which are read as +1 and -1. Signed
        bytes are offset by 128, as in sentence-transformers' "binary" precision. By default,
        bytes that look packed are refused; False reads them as numbers.

    Returns
    -------
    Source
        It has a ``shape`` and a ``dtype``. The caller's data is never changed.

    Raises
    ------
    ValueError
        If the input cannot be read as a matrix. The message names the cause and the place.
        For a path at which nothing is found, the error is also a `FileNotFoundError`.
    """
    options = {"column": column, "id_column": id_column, "bits": bits}
    return open_with(X, options, storage_options)


def open_with(
    X: Any,
    options: dict[str, Any],
    storage_options: dict[str, Any] | None,
    narrow: Callable[[list[Any]], list[Any]] = list,
) -> Source:
    """`narrow` is given the shards that were found, and returns those that are to be opened."""
    column, id_column, bits = map(options.get, ("column", "id_column", "bits"))
    if isinstance(X, Source) and not bits:
        return X
    source: Source | None
    if isinstance(X, Source):
        source = X
    elif _is_path(X) or (isinstance(X, list | tuple) and X and all(map(_is_path, X))):
        from snstream.io.sources.shards import open_files

        source = open_files(X, column, id_column, storage_options, narrow)
    elif (source := _open_named(X, column, id_column)) is not None:
        choose_id([source], id_column)
    else:
        source = _open_plain(X)
        if column is not None or id_column is not None:
            raise NoColumnError(f"X is a plain matrix, so it has no column {column or id_column!r}")
    source = _decoded(source, bits)
    source.options = {**source.options, **{k: v for k, v in options.items() if v is not None}}
    if not source.sparse:
        check_width(source.n_columns, source.name)
    return source


def _decoded(source: Source, bits: bool | None) -> Source:
    """The source with bfloat16 widened, and with its bits unpacked if that is asked."""
    if bits is None:
        refuse_packed(source)
    return unpacked(widened(source)) if bits else widened(source)


def _open_named(X: Any, column: str | None, id_column: str | None) -> Source | None:
    """Open the objects that can have named columns. None for any other."""
    if isinstance(X, np.ndarray):
        return None
    if is_a(X, "zarr", "Array", "Group"):
        from snstream.io.sources.zarr.opening import open_zarr

        return open_zarr(X, column, id_column)
    if is_a(X, "h5py", "Dataset", "Group"):
        from snstream.io.sources.arrays.hdf5 import open_hdf5

        return open_hdf5(X, column, id_column)
    if is_dask_frame(X):
        from snstream.io.sources.dask.frames import DaskFrameSource

        return DaskFrameSource(X.to_frame() if X.ndim == 1 else X, column, id_column)
    for module, classes in _FRAMES.items():
        if is_a(X, module, *classes):
            from snstream.io.sources.tables.frames import open_frame

            return open_frame(X, module, column, id_column)
    return None


def _open_plain(X: Any) -> Source:
    if type(X) is np.ndarray and _is_real_matrix(X):
        return ArraySource(X)
    if isinstance(X, np.memmap) and _is_real_matrix(X):
        from snstream.io.sources.arrays.npy import memmap_source

        return memmap_source(X)
    if is_a(X, "dask.array", "Array"):
        from snstream.io.sources.dask.arrays import DaskSource

        return DaskSource(X)
    if str(getattr(X, "dtype", "")).endswith("bfloat16"):
        return _open_bfloat16(X)
    check_indices(X)
    matrix = _checked(X)
    return ArraySource(matrix) if isinstance(matrix, np.ndarray) else SparseSource(matrix)


def _open_bfloat16(X: Any) -> Source:
    if is_a(X, "torch", "Tensor"):  # It gives NumPy no array of this type.
        X = X.detach().cpu().view(sys.modules["torch"].int16).numpy()
    array = np.asarray(X).view("V2")
    return ArraySource(array if _is_real_matrix(array) else _checked(from_bfloat16(array)))


def _checked(X: Any) -> Any:
    """Make a matrix of an array-like, or refuse it in the words that scikit-learn users know."""
    from sklearn.utils import check_array

    if isinstance(X, np.ma.MaskedArray):
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data)
    elif isinstance(X, np.matrix):
        X = np.asarray(X)
    elif isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1:
        X = X.tolist()
    try:
        matrix = check_array(X, accept_sparse="csr", ensure_all_finite=False, input_name="X")
        if matrix.dtype == object:
            matrix = matrix.astype(np.float64)
    except ValueError as error:
        raise DataError(_uneven_rows(X) or str(error)) from error
    if matrix.dtype.kind not in "fiub":
        raise DataError(f"X holds values of type {matrix.dtype}, not numbers")
    return matrix


def _uneven_rows(X: Any) -> str | None:
    if isinstance(X, list | tuple) and all(hasattr(row, "__len__") for row in X):
        for index, row in enumerate(X):
            if len(row) != len(X[0]):
                return f"X, row {index}: {len(row)} values, but row 0 has {len(X[0])}"
    return None


def _is_real_matrix(array: np.ndarray) -> bool:
    return not matrix_fault(array.shape, array.dtype)


def _is_path(X: Any) -> bool:
    return isinstance(X, str | os.PathLike) or is_a(X, "snstream.io.storage.places", "Place")


def check_lined_up(source: Source, values: Any, name: str, advice: str) -> None:
    """Refuse what goes with the rows by position alone, where a shuffle leaves that to chance."""
    is_lazy = is_dask_frame(values)
    if not source.keeps_order or (is_lazy and is_shuffled(values.optimize().__dask_graph__())):
        raise DataError(
            f"{name} cannot line up with {source.name}: after a merge or a shuffle, rows come in "
            f"another order each time that they are computed. {advice}, or persist() the frame"
        )


def is_dask_frame(X: Any) -> bool:
    return is_a(X, "dask.dataframe", "DataFrame", "Series")


def is_a(X: Any, module: str, *classes: str) -> bool:
    """`isinstance` for classes given by name, without importing their module."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(isinstance(X, getattr(loaded, c, ())) for c in classes)

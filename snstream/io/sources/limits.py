"""What a matrix of vectors must be, and the limits that keep a wrong file from filling memory."""

import numpy as np

from snstream.errors import DataError

MAX_COLUMNS = 65_536
"""The most columns in a dense matrix. A safe guess, far above the width of embeddings."""

MAX_LINE = 16 << 20
"""The most characters in a line of text, or in one record of a JSON file. A safe guess,
which leaves each of MAX_COLUMNS numbers 256 characters."""


def check_width(n_columns: int, where: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"{where} has {n_columns:,} columns, above the limit of {MAX_COLUMNS:,} for dense "
            "rows. Each row must be one vector: transpose the matrix, or pass it as sparse"
        )


def is_bfloat16(dtype: np.dtype) -> bool:
    """NumPy lacks the type, so it saves and loads that of ml_dtypes as two bare bytes."""
    return dtype.kind == "V" and dtype.itemsize == 2 and dtype.names is None and not dtype.shape


def is_real(dtype: np.dtype) -> bool:
    return dtype.kind in "fiub" or is_bfloat16(dtype)


def check_matrix(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that is not a matrix of real numbers."""
    if not is_real(dtype):
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise DataError(f"{name} holds {kind}, but vectors need real numbers")
    if len(shape) != 2:
        raise DataError(
            f"{name} is {len(shape)}-D with shape {shape}, but vectors need a 2-D array "
            "with one row each"
        )
    if shape[1] == 0:
        raise DataError(f"{name} has no columns")

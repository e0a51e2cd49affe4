"""Matrices that already lie in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from snstream.errors import DataError
from snstream.io.sources.base import Rows, Source


class ArraySource(Source):
    """A 2-D NumPy array of a real dtype, in any memory order."""

    resident = True

    def __init__(self, array: np.ndarray, name: str = "X") -> None:
        self.array, self.name = array, name
        self.n_rows, self.n_columns = array.shape
        self.dtype = array.dtype

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        # The kernels take contiguous floats as they lie, and copy anything else piece by piece.
        as_it_lies = self.array.flags.c_contiguous and self.dtype.kind == "f"
        step = self.piece_rows * (8 if as_it_lies else 1)
        for low in range(start, stop, step):
            yield self.array[low : min(low + step, stop)]


class SparseSource(Source):
    """A SciPy sparse matrix. CSR is used where it lies; other formats are converted once."""

    resident = True
    sparse = True

    def __init__(self, matrix: Any, name: str = "X") -> None:
        self.matrix = sparse.csr_array(matrix)
        self.n_rows, self.n_columns = matrix.shape
        self.name, self.dtype = name, matrix.dtype
        self.facts = {"format": "sparse", "non_zeros": int(self.matrix.nnz)}

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        for low in range(start, stop, self.piece_rows):
            yield self.matrix[low : min(low + self.piece_rows, stop)]

    @property
    def row_bytes(self) -> float:
        return 8 + self.matrix.nnz * (4 + self.dtype.itemsize) / max(self.n_rows, 1)


def check_indices(matrix: Any) -> None:
    """Neither SciPy nor the kernels check these, so a wrong one would end the process."""
    if sparse.issparse(matrix) and matrix.format in ("csr", "csc") and matrix.indices.size:
        size, indices = matrix.shape[matrix.format == "csr"], matrix.indices
        if indices.min() < 0 or indices.max() >= size or np.diff(matrix.indptr).min() < 0:
            raise DataError("X is a damaged sparse matrix: an index is out of range")

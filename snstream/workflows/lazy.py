"""Results for a Dask array, as a Dask array that is computed block by block on demand."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from snstream.execution.assign import Assign, assign_all
from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.sources.arrays.dask_array import in_row_blocks, unmasked
from snstream.io.sources.arrays.memory import ArraySource

Finish = Callable[..., Any]


class _Block(ArraySource):
    def __init__(self, rows: np.ndarray, index: int, first_row: float) -> None:
        super().__init__(rows)
        self.index, self.first_row = index, first_row

    def locate(self, row: int) -> str:
        if np.isnan(self.first_row):
            return f"X, block {self.index}, row {row}"
        return super().locate(int(self.first_row) + row)


def assign_lazily(X: da.Array, job: Assign, finish: Finish, skip_invalid: bool) -> da.Array:
    """`finish` makes one block of the result from the job's arrays."""
    X = in_row_blocks(X)
    meta = _of_no_rows(job, finish)
    firsts = np.cumsum([0, *X.chunks[0]])
    work = dask.delayed((job, finish, skip_invalid, firsts), traverse=False)
    if meta.ndim == 1:
        return da.map_blocks(_of_block, X, work, drop_axis=1, dtype=meta.dtype, meta=meta)
    chunks = X.chunks[0], (meta.shape[1],)
    return da.map_blocks(_of_block, X, work, chunks=chunks, dtype=meta.dtype, meta=meta)


def _of_no_rows(job: Assign, finish: Finish) -> Any:
    no_rows = np.empty((0, job.scorer.parameters.p + 1), np.float32)
    return finish(*job.pick(job.scorer.assign(no_rows, job.top)))


def _of_block(rows: np.ndarray, work: tuple[Any, ...], block_id: tuple[int, ...] = (0,)) -> Any:
    job, finish, skip_invalid, firsts = work
    if not len(rows):
        return _of_no_rows(job, finish)
    block = _Block(unmasked(rows), block_id[0], firsts[block_id[0]])
    executor = LocalExecutor(Dataset(block, None, skip_invalid), Resources.of(n_jobs=1))
    return finish(*assign_all(executor, job))

"""Results for a Dask array, as a Dask array that is computed block by block on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np

from snstream.execution.assign import Assign, assign_all
from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.dask.arrays import in_row_blocks, unmasked
from snstream.io.sources.dask.clients import active_client, holder_of
from snstream.refit.foreign import RowCheck

Finish = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class _WorkOnBlocks:
    job: Assign
    finish: Finish
    skip_invalid: bool
    first_rows: np.ndarray
    check_rows: RowCheck | None

    def __sizeof__(self) -> int:
        return self.job.scorer.parameters.means.nbytes + self.first_rows.nbytes


class _NumberedBlock(ArraySource):
    def __init__(self, rows: np.ndarray, index: int, first_row: float) -> None:
        super().__init__(rows)
        self.index, self.first_row = index, first_row

    def locate(self, row: int) -> str:
        if np.isnan(self.first_row):
            return f"X, block {self.index}, row {row}"
        return super().locate(int(self.first_row) + row)


def assign_lazily(
    X: da.Array, job: Assign, finish: Finish, skip_invalid: bool, check_rows: RowCheck | None = None
) -> da.Array:
    """`finish` makes one block of the result from the job's arrays."""
    holder = None if (client := active_client()) is None else holder_of(X.dask.layers.values())
    X = in_row_blocks(X)
    meta = _of_no_rows(job, finish)
    firsts = np.cumsum([0, *X.chunks[0]])
    work = dask.delayed(
        _WorkOnBlocks(job, finish, skip_invalid, firsts, check_rows), traverse=False
    )
    shape = {"drop_axis": 1} if meta.ndim == 1 else {"chunks": (X.chunks[0], (meta.shape[1],))}
    result = da.map_blocks(_of_block, X, work, dtype=meta.dtype, meta=meta, **shape)
    if holder is None or holder.scheduler.address == client.scheduler.address:
        return result
    return _fetched(result, holder, meta)


def _fetched(result: da.Array, holder: Any, meta: Any) -> da.Array:
    """A result that any client can compute, since Dask cannot reach another cluster's blocks.

    One that may not fit in memory stays as it is, for the holder to compute.
    """
    if not result.nbytes <= Resources.of().memory:
        return result
    blocks = holder.compute(result.to_delayed().ravel().tolist(), sync=True)
    name = f"fetched-{result.name}"
    keys = ((name, *index) for index in np.ndindex(result.numblocks))
    return da.Array(dict(zip(keys, blocks, strict=True)), name, result.chunks, meta=meta)


def _of_no_rows(job: Assign, finish: Finish) -> Any:
    no_rows = np.empty((0, job.scorer.parameters.p + 1), np.float32)
    return finish(*job.pick(job.scorer.assign(no_rows, job.top)))


def _of_block(rows: np.ndarray, work: _WorkOnBlocks, block_id: tuple[int, ...] = (0,)) -> Any:
    if not len(rows):
        return _of_no_rows(work.job, work.finish)
    block = _NumberedBlock(unmasked(rows), block_id[0], work.first_rows[block_id[0]])
    if work.check_rows is not None:
        work.check_rows(work.job.scorer, block)
    executor = LocalExecutor(Dataset(block, None, work.skip_invalid), Resources.of(n_jobs=1))
    return work.finish(*assign_all(executor, work.job))

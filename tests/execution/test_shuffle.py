"""The shuffle with small files and few ways, so that little data takes several rounds."""

from collections import Counter

import numpy as np
import pytest

from snstream import open_source
from snstream.execution import shuffle
from snstream.execution.array_tables import as_arrays, as_table
from snstream.execution.shuffle import Placed, Shuffle, Spilled
from snstream.io.storage import files
from snstream.io.storage.staging import staging
from snstream.workflows.settings import Settings

FILE_BYTES, WAYS, ROW_BYTES = 64 << 10, 4, 64
ROWS_PER_FILE = FILE_BYTES // ROW_BYTES


@pytest.fixture(autouse=True)
def traffic(monkeypatch):
    """Counts what reaches the file system."""
    monkeypatch.setattr(shuffle, "FILE_BYTES", FILE_BYTES)
    monkeypatch.setattr(shuffle, "MOST_WAYS", WAYS)
    counts, put, read = Counter(), files.put, shuffle.read_ranges

    def putting(place, buffers, drafts):
        counts.update(requests=1, written=sum(map(len, buffers)))
        put(place, buffers, drafts)

    def reading(folder, names, ranges):
        counts.update(requests=len(names), read=int(np.diff(ranges).sum()))
        return read(folder, names, ranges)

    monkeypatch.setattr(files, "put", putting)
    monkeypatch.setattr(shuffle, "read_ranges", reading)
    return counts


def regrouped(groups, n_groups):
    """The row numbers of each group, as they are read back; and the largest bucket."""

    def placing(low):
        own = groups[low : low + ROWS_PER_FILE]
        filling = np.zeros((len(own), ROW_BYTES - 12), np.uint8)
        yield Placed(as_table(low + np.arange(len(own)), filling, own.astype(np.int32)))

    executor = Settings(n_jobs=1).executor(open_source(np.eye(2)))
    items = {str(low): low for low in range(0, len(groups), ROWS_PER_FILE)}
    found, largest = {}, 0
    with staging(None) as stage:
        work = Shuffle(stage, "rows", n_groups, len(groups) * ROW_BYTES)
        for buckets in work.buckets(executor, Spilled(work.spill(executor, placing, items, 0))):
            for bucket in (bucket for bucket in buckets if bucket.n_bytes):
                rows, _, own = as_arrays(bucket.read())
                found |= {group: rows[own == group].tolist() for group in set(own.tolist())}
                largest = max(largest, bucket.n_bytes if len(bucket.groups) > 1 else 0)
    return found, largest


def expected(groups):
    return {group: np.flatnonzero(groups == group).tolist() for group in set(groups.tolist())}


@pytest.mark.parametrize("n_rounds", [1, 2, 3, 4])
def test_each_round_costs_the_same_for_each_byte(traffic, n_rounds):
    n_files = WAYS**n_rounds
    groups = np.random.default_rng(0).integers(4 * n_files, size=n_files * ROWS_PER_FILE)
    found, largest = regrouped(groups, 4 * n_files)
    assert found == expected(groups)
    assert largest <= 1.5 * FILE_BYTES
    assert traffic["read"] == traffic["written"]  # so each byte of a file is read once
    assert traffic["read"] <= 1.1 * n_rounds * n_files * FILE_BYTES  # with the tables' headers
    # A real file has 64 MiB and 64 ways, so 1.5 for each way are 1.5 for each MiB.
    assert traffic["requests"] <= 1.5 * WAYS * traffic["written"] / FILE_BYTES


@pytest.mark.parametrize("order", ["sorted", "skewed"])
def test_uneven_groups_keep_their_order_and_the_bound(order):
    groups = np.minimum(np.random.default_rng(0).zipf(1.3, 40 * ROWS_PER_FILE), 500) - 1
    groups = np.sort(groups) if order == "sorted" else groups
    found, largest = regrouped(groups, 500)
    assert found == expected(groups)
    assert largest <= 1.5 * FILE_BYTES

"""Whatever happens to a folder or a table, the model and the labels hold just its rows."""

import itertools
import os
import shutil
from contextlib import suppress
from unittest import mock

import deltalake
import lance
import numpy as np
import pytest

from snstream import open_source
from tests.io.samples import column_of
from tests.ledger.folders import Folder, table_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class KilledError(BaseException):
    pass


def killed_at(count):
    """Before that rename. All outputs come into being by renames, so each has its turn."""
    replace, turns = os.replace, itertools.count(1)

    def counted(old, new):
        if next(turns) >= count:
            raise KilledError
        replace(old, new)

    return mock.patch("os.replace", counted)


class History:
    def __init__(self, folder, seed):
        self.folder, self.rng = folder, np.random.default_rng(seed)
        self.next_id, self.next_name = 1000, itertools.count(500)

    def fresh(self):
        count = int(self.rng.choice([1, 30, 200]))
        self.next_id += count
        return list(range(self.next_id - count, self.next_id))

    def name(self, first):
        return f"{first}{next(self.next_name)}"

    def any(self):
        return str(self.rng.choice(sorted(self.folder.files)))

    def append(self):
        self.folder.write(self.name("z"), self.fresh())

    def backfill(self):
        self.folder.write(self.name("a"), self.fresh())

    def lengthen(self):
        self.folder.write(name := self.any(), self.folder.files[name] + self.fresh())

    def erase_rows(self):
        ids = self.folder.files[name := self.any()]
        self.folder.write(name, [row for row in ids if self.rng.random() < 0.9])

    def erase_file(self):
        if len(self.folder.ids) - len(self.folder.files[name := self.any()]) > 300:
            self.folder.remove(name)

    def rewrite(self):
        ids = self.folder.files[name := self.any()]
        self.folder.write(name, self.rng.permutation(ids + self.fresh()).tolist())

    def save_again(self):
        self.folder.write(name := self.any(), self.folder.files[name])

    def rename(self):
        self.folder.rename(self.any(), self.name("m"))

    def compact(self):
        names = {self.any(), self.any(), self.any()}
        ids = [row for name in sorted(names) for row in self.folder.remove(name)]
        self.folder.write(self.name("c"), ids)

    def move(self):
        self.folder.data = shutil.move(self.folder.data, self.folder.home / self.name("data"))

    def step(self):
        changes = [self.append, self.backfill, self.lengthen, self.erase_rows, self.erase_file]
        changes += [self.rewrite, self.save_again, self.rename, self.compact, self.append]
        for change in self.rng.choice(changes, self.rng.integers(1, 3)):
            change()
        if self.rng.random() < 0.1 and not self.folder.update("--missing", "forget")["waiting"]:
            self.move()


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize(
    ("kind", "labels"),
    [("fit", "out"), ("fit", "out.zarr"), ("fit", "out.csv"), ("topics", "out.parquet")],
)
@pytest.mark.slow_but_first
def test_a_folder_is_followed_through_any_history(kind, labels, seed, tmp_path):
    folder = Folder(tmp_path, labels, k1=range(400), k2=range(400, 700), k3=range(700, 1000))
    history = History(folder.fit(kind), [seed, len(labels)])
    for _ in range(14):
        history.step()
        if history.rng.random() < 0.5:
            with suppress(KilledError), killed_at(history.rng.integers(1, 9)):
                folder.update("--missing", "forget")
            if history.rng.random() < 0.5:
                history.step()
        folder.update("--missing", "forget")
        folder.assert_holds(folder.ids)
        before = folder.outputs
        assert folder.update()["rows"] == 0
        assert folder.outputs == before


def delta_changes(path):
    def merge():
        source = table_of([5, 6, 1500]).set_column(1, "vector", table_of([1501, 1502, 1500])[1])
        merger = deltalake.DeltaTable(path).merge(source, "t.id = s.id", "s", "t")
        merger.when_matched_delete().when_not_matched_insert_all().execute()

    def add(ids):
        return lambda: deltalake.write_deltalake(path, table_of(ids), mode="append")

    yield add(range(500)), None
    yield add(range(500, 900)), False
    yield lambda: deltalake.DeltaTable(path).delete("id % 50 = 1"), True
    yield merge, True
    yield add(range(900, 1000)), False
    yield lambda: deltalake.DeltaTable(path).optimize.compact(), None


def lance_changes(path):
    def upsert():
        merger = lance.dataset(path).merge_insert("id").when_matched_update_all()
        merger.when_not_matched_insert_all().execute(table_of([5, 6, 1500]))

    yield lambda: lance.write_dataset(table_of(range(500)), path), None
    yield lambda: lance.write_dataset(table_of(range(500, 900)), path, mode="append"), False
    yield lambda: lance.dataset(path).delete("id % 50 = 1"), True
    yield upsert, True
    yield lambda: lance.dataset(path).optimize.compact_files(), None


@pytest.mark.parametrize("changes", [delta_changes, lance_changes])
def test_a_table_is_followed_through_its_operations(changes, tmp_path):
    folder = Folder(tmp_path)
    steps = changes(str(folder.data))
    next(steps)[0]()
    folder.fit()
    for change, refits in steps:
        change()
        assert refits in (None, folder.update()["refitted"] is not None)
        live = (lance.dataset if changes is lance_changes else deltalake.DeltaTable)(folder.data)
        table = live.to_table() if changes is lance_changes else live.to_pyarrow_table()
        ids = column_of(open_source(folder.data))
        assert sorted(ids) == sorted(table["id"].to_pylist())
        folder.assert_holds(ids)

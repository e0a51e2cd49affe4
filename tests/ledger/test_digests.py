"""The digests are part of the format, so they are held to plain integer arithmetic."""

import numpy as np
import pyarrow.parquet as pq

from tests.ledger.folders import ROWS, table_of
from tests.resilience import mixture

MASK, BASE = (1 << 64) - 1, 0x9E3779B97F4A7C15


def mixed(word):
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & MASK
    word = (word ^ word >> 27) * 0x94D049BB133111EB & MASK
    return word ^ word >> 31


def hash_of_row(row):
    words = enumerate(row.view(np.uint32).tolist(), 1)
    return mixed(sum(word * ((mixed(at) | 1) & 0xFFFF_FFFF) for at, word in words) + 1 & MASK)


def hash_of_text(text):
    total = 0xCBF29CE484222325
    for byte in text.encode():
        total = (total ^ byte) * 0x100000001B3 & MASK
    return mixed(total)


def in_order(hashes):
    return sum(each * BASE**row for row, each in enumerate(hashes)) & MASK


def test_a_files_digest_is_that_of_the_reference(tmp_path):
    pq.write_table(table_of(range(300)), tmp_path / "a.parquet", row_group_size=70)
    (entry,) = mixture().fit(tmp_path)._fitted.record.ledger
    hashes = list(map(hash_of_row, ROWS[:300]))
    assert entry["digest"] == {
        "bag": sum(hashes) & MASK,
        "order": in_order(hashes),
        "column id": in_order(hash_of_text(str(row)) for row in range(300)),
    }

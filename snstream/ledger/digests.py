"""The digests of rows and columns that model/ledger.py describes. They are part of the format."""

import numpy as np
import pyarrow as pa

from snstream.io.columns.types import as_text
from snstream.io.sources.base import Rows
from snstream.kernels.standalone.hashing import hash_rows, hash_texts
from snstream.ledger.fingerprints import first_factors, mixed, of_sparse
from snstream.model.ledger import BASE, MODULUS


def row_hashes(rows: Rows, dtype: np.dtype) -> np.ndarray:
    """Of the bytes in the file's own `dtype`, from which a piece with nulls may have departed."""
    if not isinstance(rows, np.ndarray):
        return of_sparse(rows, rounded=False)
    if rows.dtype != dtype:
        rows = (rows if dtype.kind == "f" else np.nan_to_num(rows)).astype(dtype)
    raw = np.require(rows, None, ["C", "A"]).view(np.uint8)
    if raw.shape[1] % 4:
        raw = np.pad(raw, [(0, 0), (0, -raw.shape[1] % 4)])
    words = np.require(raw.view(np.uint32), None, ["C", "A"]).view()
    words.flags.writeable = False  # so that the kernel has one signature
    hashes = np.empty(len(words), np.uint64)
    hash_rows(words, first_factors(words.shape[1]).astype(np.uint32), hashes)
    return mixed(hashes + np.uint64(1))


def value_hashes(values: pa.Array) -> np.ndarray:
    """Of the values as text, so that they do not depend on the type that a set gives a column."""
    texts = as_text(values).fill_null("")
    _, offsets, content = texts.buffers()
    ends = np.frombuffer(offsets, np.int32)[texts.offset : texts.offset + len(texts) + 1]
    hashes = np.empty(len(texts), np.uint64)
    hash_texts(np.frombuffer(content or b"", np.uint8).copy(), ends.copy(), hashes)
    return mixed(hashes)


def in_order(hashes: np.ndarray, first_row: int) -> int:
    powers = np.cumprod(np.full(len(hashes), BASE, np.uint64))
    return int((hashes * powers).sum()) * pow(BASE, first_row - 1, MODULUS) % MODULUS

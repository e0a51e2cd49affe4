"""Fingerprints of rows, and bounded samples of them, by which rows are known in any file.

A sample holds every fingerprint below a bound. So it does not depend on the order of the rows,
and a row with a million copies is no likelier to be in it than any other.
The fingerprints are part of the model's format.
"""

from __future__ import annotations

import base64
from functools import cache
from typing import NamedTuple

import numpy as np

from snstream.io.sources.base import Rows
from snstream.model.ledger import Entry

NO_BOUND = 1 << 64
NO_KEYS = np.empty(0, np.uint64)

_COMPARED, _COMPARED_IF_PLAIN = 16, 64
"""Leading columns hashed for the low half, and for the high half of rows that start with mere
zeros or signs. Saved fingerprints depend on them."""
_LEAST_ROUNDED = 8
"""Rounded rows with fewer columns than this would often be equal by chance."""
_LOW_HALF = np.uint64(0xFFFF_FFFF)
_MAGNITUDES = np.uint64(0x3FFFF_0003FFFF)


class KeySample(NamedTuple):
    keys: np.ndarray
    """Distinct and rising."""
    twins: np.ndarray
    """Those of the same rows at unit length, by which a normalised copy is known."""
    bound: int

    @classmethod
    def of_rows(cls, rows: Rows, bound: int) -> KeySample:
        keys = fingerprints(rows)
        keys, firsts = np.unique(keys[below := np.flatnonzero(keys < bound)], return_index=True)
        return cls(keys, fingerprints(at_unit_length(rows[below[firsts]])), bound)

    @classmethod
    def of_entry(cls, entry: Entry) -> KeySample:
        texts = entry.get("sample", ""), entry.get("twins", entry.get("sample", ""))
        keys, twins = (np.frombuffer(base64.b64decode(text), "<u8") for text in texts)
        return cls(keys, twins, entry.get("sample_bound", NO_BOUND))

    def put_in(self, entry: Entry) -> Entry:
        keys, twins = (base64.b64encode(x.astype("<u8").tobytes()).decode() for x in self[:2])
        return {**entry, "sample": keys, "twins": twins, "sample_bound": self.bound}

    @property
    def rows_per_key(self) -> float:
        """How many distinct rows each fingerprint stands for."""
        return NO_BOUND / max(self.bound, 1)

    def found_in(self, rising: np.ndarray) -> np.ndarray:
        return among(self.keys, rising) | among(self.twins, rising)

    def joined(self, other: KeySample) -> KeySample:
        keys, firsts = np.unique(np.append(self.keys, other.keys), return_index=True)
        below = keys < (bound := min(self.bound, other.bound))
        return KeySample(keys[below], np.append(self.twins, other.twins)[firsts[below]], bound)

    def thinned(self, size: int) -> KeySample:
        if len(self.keys) <= size:
            return self
        return KeySample(self.keys[:size], self.twins[:size], int(self.keys[size]))


def at_unit_length(rows: Rows) -> Rows:
    with np.errstate(all="ignore"):
        rows = rows.astype(np.float32, copy=False)
        if isinstance(rows, np.ndarray):
            return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None]
        lengths = np.sqrt(np.ravel(rows.multiply(rows).sum(axis=1)))
        values = rows.data / lengths.repeat(np.diff(rows.indptr))
        return type(rows)((values, rows.indices, rows.indptr), rows.shape)


def fingerprints(rows: Rows) -> np.ndarray:
    """The high half comes from four columns. The low half adds more values, and all signs."""
    if not isinstance(rows, np.ndarray):
        return of_sparse(rows, rounded=True)
    low = _of_values(rows[:, :_COMPARED]) ^ _hashed(np.packbits(rows > 0, axis=1))
    return _of_first_columns(rows) & ~_LOW_HALF | low & _LOW_HALF


def candidates(rows: Rows, bound: int, wanted: np.ndarray = NO_KEYS) -> Rows:
    """A copy of the rows whose fingerprints may lie below `bound`, or among the rising `wanted`."""
    if not isinstance(rows, np.ndarray):
        return rows
    high = _of_first_columns(rows) & ~_LOW_HALF
    hopeful = high < bound
    if len(wanted):
        hopeful |= wanted.take(np.searchsorted(wanted, high), mode="clip") & ~_LOW_HALF == high
    return rows[hopeful]


def distinct(*keys: np.ndarray) -> np.ndarray:
    """Like `np.unique`, whose hash table takes many times as long."""
    rising = np.sort(np.concatenate(keys))
    return np.concatenate([rising[:1], rising[1:][rising[1:] != rising[:-1]]])


def among(keys: np.ndarray, rising: np.ndarray) -> np.ndarray:
    if not len(rising):
        return np.zeros(len(keys), bool)
    return rising.take(np.searchsorted(rising, keys), mode="clip") == keys


def _of_first_columns(rows: np.ndarray) -> np.ndarray:
    if rows.shape[1] < _LEAST_ROUNDED:
        return _of_values(rows)
    first = rows[:, :4]
    if first.strides[1] == first.itemsize:  # NumPy copies one wide item faster than four
        first = first.view(f"V{4 * first.itemsize}").copy().view(first.dtype)
    left, right = _bits(first, rounded=True).astype("<u4", copy=False).view("<u8").T
    keys = left * 0x9E3779B97F4A7C15 + right * 0xD1B54A32D192ED03
    # Zeros or mere signs tell too few rows apart.
    if len(plain := np.flatnonzero((left ^ right) & _MAGNITUDES == 0)):
        keys[plain] = _of_values(rows[plain, :_COMPARED_IF_PLAIN])
        blank = plain[keys[plain] == 0]
        keys[blank] = _of_values(rows[blank])
    return keys


def _of_values(rows: np.ndarray) -> np.ndarray:
    return _hashed(_bits(rows, rounded=rows.shape[1] >= _LEAST_ROUNDED))


def of_sparse(rows: Rows, rounded: bool) -> np.ndarray:
    terms = _bits(rows.data, rounded) * _factors(rows.indices)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms)])
    return mixed(np.diff(sums[rows.indptr]))


def _bits(values: np.ndarray, rounded: bool) -> np.ndarray:
    """The values as float32, rounded to the digits of float16 so that a copy in it is known."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = values.astype(np.float32, order="C")
        floats += 0  # no negative zero
    bits = floats.view(np.uint32)
    if rounded:
        bits += 0xFFF + (bits >> 13 & 1)  # ties go to even
        bits >>= 13
    return bits


def _hashed(words: np.ndarray) -> np.ndarray:
    return mixed(np.einsum("ij,j->i", words, first_factors(words.shape[1])))


@cache
def first_factors(count: int) -> np.ndarray:
    return _factors(np.arange(count))


def _factors(columns: np.ndarray) -> np.ndarray:
    return mixed(columns.astype(np.uint64) + 1) | 1


def mixed(words: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64."""
    words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
    words = (words ^ words >> 27) * 0x94D049BB133111EB
    return words ^ words >> 31

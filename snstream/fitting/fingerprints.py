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

NO_BOUND = 1 << 64
NO_KEYS = np.empty(0, np.uint64)

_COMPARED, _COMPARED_IF_PLAIN = 16, 64
"""Leading columns hashed for the low half, and for the high half of rows that start with mere
zeros or signs. Safe guesses, but saved fingerprints depend on them."""
_LEAST_ROUNDED = 8
"""Rounded rows with fewer columns than this would often be equal by chance."""
_LOW_HALF = np.uint64(0xFFFF_FFFF)
_MAGNITUDES = np.uint64(0x3FFFF_0003FFFF)


class KeySample(NamedTuple):
    keys: np.ndarray
    """Distinct and rising."""
    bound: int

    @classmethod
    def decoded(cls, text: str, bound: int) -> KeySample:
        return cls(np.frombuffer(base64.b64decode(text), "<u8"), bound)

    def encoded(self) -> str:
        return base64.b64encode(self.keys.astype("<u8").tobytes()).decode()

    @property
    def rows_per_key(self) -> float:
        """How many distinct rows each fingerprint stands for."""
        return NO_BOUND / max(self.bound, 1)

    def joined(self, other: KeySample) -> KeySample:
        keys = distinct(self.keys, other.keys)
        bound = min(self.bound, other.bound)
        return KeySample(keys[keys < bound], bound)

    def thinned(self, size: int) -> KeySample:
        return self if len(self.keys) <= size else KeySample(self.keys[:size], int(self.keys[size]))


def fingerprints(rows: Rows) -> np.ndarray:
    """The high half comes from four columns. The low half adds more values, and all signs."""
    if not isinstance(rows, np.ndarray):
        return _of_sparse(rows)
    low = _of_values(rows[:, :_COMPARED]) ^ _hashed(np.packbits(rows > 0, axis=1))
    return _of_first_columns(rows) & ~_LOW_HALF | low & _LOW_HALF


def candidates(rows: np.ndarray, bound: int, wanted: np.ndarray) -> np.ndarray:
    """A copy of the rows whose fingerprints may lie below `bound`, or among the rising `wanted`."""
    high = _of_first_columns(rows) & ~_LOW_HALF
    hopeful = high < bound
    if len(wanted):
        hopeful |= among(high, wanted & ~_LOW_HALF)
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


def _of_sparse(rows: Rows) -> np.ndarray:
    terms = _bits(rows.data, rounded=True) * _factors(rows.indices)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(terms)])
    return _mixed(np.diff(sums[rows.indptr]))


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
    return _mixed(np.einsum("ij,j->i", words, _first_factors(words.shape[1])))


@cache
def _first_factors(count: int) -> np.ndarray:
    return _factors(np.arange(count))


def _factors(columns: np.ndarray) -> np.ndarray:
    return _mixed(columns.astype(np.uint64) + 1) | 1


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64."""
    words = (words ^ words >> 30) * 0xBF58476D1CE4E5B9
    words = (words ^ words >> 27) * 0x94D049BB133111EB
    return words ^ words >> 31

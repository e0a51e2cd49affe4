"""The ledger as plain data: an entry for each file or array whose first rows have been read.

A digest is a few sums over rows, modulo 2⁶⁴, so that those of neighbouring ranges add up. `bag`
sums the hashes of the vectors. `order` takes the one in row i times `BASE` to the power of i, and
so does a further sum for each column that counts, such as the ids. Rows that lie in no file may
come in any order, so there such a sum is over the hashes of each vector together with its value.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple, NotRequired, TypedDict

MODULUS = 1 << 64
BASE = 0x9E3779B97F4A7C15

Digest = dict[str, int]


class Entry(TypedDict):
    root: str
    """The `code_of` the input's folder. It is empty, like the name, for rows without a place."""
    name: str
    """The path within that folder."""
    rows: int
    head: str
    """A digest of the first row, by which a file that has moved and grown is found."""
    digest: NotRequired[Digest]
    stamp: NotRequired[str]
    """While it stays the same, so do the first `sealed` rows, and these need no reading."""
    sealed: NotRequired[int]
    sealed_digest: NotRequired[Digest]
    """Where those are not all of the rows."""
    sample: NotRequired[str]
    """The rows' fingerprints below `sample_bound`: rising little-endian uint64, in base64."""
    twins: NotRequired[str]
    """For each of those, the fingerprint of the row at unit length."""
    sample_bound: NotRequired[int]
    away: NotRequired[bool]
    """It has left its folder, and its rows were kept."""
    marks: NotRequired[list[str]]
    """In place of a digest, up to format version 5: those of the first, middle and last row."""
    skipped: NotRequired[int]
    """Beside those, the number of invalid rows."""


class Run(NamedTuple):
    """Rows one after another, whichever files they lie in."""

    rows: int = 0
    bag: int = 0
    order: int = 0

    @classmethod
    def of(cls, entry: Entry | None) -> "Run":
        digest = entry.get("digest", {}) if entry else {}
        return cls(entry["rows"] if entry else 0, digest.get("bag", 0), digest.get("order", 0))

    @classmethod
    def joined(cls, runs: Iterable["Run"]) -> "Run":
        rows = bag = order = 0
        for run in runs:
            order += run.order * pow(BASE, rows, MODULUS)
            rows, bag = rows + run.rows, bag + run.bag
        return cls(rows, bag % MODULUS, order % MODULUS)

    def after(self, first: "Run") -> "Run":
        """What follows the `first` of these rows."""
        order = (self.order - first.order) * pow(BASE, -first.rows, MODULUS)
        return Run(self.rows - first.rows, (self.bag - first.bag) % MODULUS, order % MODULUS)


def run_of(entries: Iterable[Entry | None]) -> Run:
    return Run.joined(map(Run.of, entries))


def added(one: Digest | None, other: Digest | None) -> Digest | None:
    """None stands for no rows."""
    if one is None or other is None:
        return one or other
    return {name: (one[name] + other[name]) % MODULUS for name in one if name in other}


def code_of(location: str) -> str:
    """What stands for an absolute path or a URL, which a shared model must not spell out."""
    return hashlib.sha256(location.encode(errors="surrogateescape")).hexdigest()[:16]

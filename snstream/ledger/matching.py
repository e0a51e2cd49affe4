"""Pairing each file of an input with the entry of a ledger that stands for its first rows.

It goes in three steps, from the cheapest test to the surest:

1. Each file gets its likely entries: the one of its name, or else those of files that have gone
   and had the same first row.
2. If a likely entry has the file's stamp (its size and time), those rows need no reading. All
   other rows are read once, for their checksums.
3. A file claims an entry if the checksum of its first rows equals the entry's. Any rows beyond
   those are new.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import dropwhile, pairwise
from typing import NamedTuple

import numpy as np

from snstream.execution.executor import Executor
from snstream.io.sources.base import Source
from snstream.io.sources.identity import read_digest
from snstream.io.sources.wrappers import Chain, RowRange, rows_within
from snstream.kernels.standalone.unit import unit_rows
from snstream.ledger.entries import Account, Reading, hand_out, stretches_of, vouches_for
from snstream.ledger.fingerprints import NO_KEYS, KeySample, distinct
from snstream.ledger.naming import Names, address_of
from snstream.ledger.survey import Seen, Survey
from snstream.model.ledger import Entry, Run, run_of


class Match(NamedTuple):
    account: Account
    own: int | None
    """The index of the entry that has the file's name."""
    old: int | None
    """The index of the entry whose rows the file begins with. There are `n_old` of those."""
    n_old: int

    @property
    def unknown(self) -> Seen:
        """The checksums and fingerprints of the rows that follow the old ones."""
        return self.account.between(max(self.n_old, self.account.start), self.account.stop)


def match_parts(
    source: Source,
    ledger: Sequence[Entry],
    reading: Reading,
    names: Names,
    executor_for: Callable[[Source], Executor],
) -> list[Match]:
    addresses = list(map(address_of, source.parts))
    where = {names.address(e): at for at, e in enumerate(ledger) if not e.get("away")}
    owns = [None if address is None else where.get(address) for address in addresses]
    absent = _Absent(ledger, set(owns))
    accounts, likely = [], []
    for part, address, own in zip(source.parts, addresses, owns, strict=True):
        kin = [own] if own is not None else absent.kin_of(part, names.split(address)[1], reading)
        vouched = next((ledger[at] for at in kin if vouches_for(ledger[at], part, reading)), None)
        cuts = [ledger[at]["rows"] for at in kin if ledger[at]["rows"] <= part.n_rows]
        stop = part.written_rows(max(cuts, default=0))
        accounts.append(Account(part, stop, reading, vouched, cuts))
        likely.append([at for at in kin if vouched is None or ledger[at] is vouched])
    _survey(source, accounts, ledger, executor_for)
    olds = _claims(accounts, owns, likely, ledger)
    return [
        Match(account, own, old, 0 if old is None else ledger[old]["rows"])
        for account, own, old in zip(accounts, owns, olds, strict=True)
    ]


def cut_like(source: Source, ledger: Sequence[Entry]) -> Source:
    """A Dask collection hides its files. If it begins like an entry, it gets a part for that one
    and for each that follows, whose digests then tell whether they are the same."""
    if source.blocks is None or len(ledger) < 2 or not source.n_rows:
        return source
    head = read_digest(source, 0)
    stops = np.cumsum([entry["rows"] for entry in dropwhile(lambda e: e["head"] != head, ledger)])
    if len(stops) < 2:
        return source
    edges = [0, *stops[stops < source.n_rows].tolist(), source.n_rows]
    cut = Chain([RowRange(source, *ends) for ends in pairwise(edges)], source.name)
    cut.options = source.options
    return cut


def vouched_run(source: Source, ledger: Sequence[Entry], reading: Reading) -> Run | None:
    """All rows of the source, if stamps alone show them to be just those of some entries."""
    parts = [part for part in source.parts if part.n_rows]
    names = Names(addresses := list(map(address_of, parts)))
    entries = {names.address(entry): entry for entry in ledger if entry["root"]}
    found = [entries.get(address) if address else None for address in addresses]
    for part, entry in zip(parts, found, strict=True):
        if not (entry and entry.get("sealed") == part.n_rows and vouches_for(entry, part, reading)):
            return None
    return run_of(found)


class _Absent:
    """The entries that no part is named like."""

    def __init__(self, ledger: Sequence[Entry], named: set[int | None]) -> None:
        self._ledger = ledger
        self._by_name, self._by_head = defaultdict(list), defaultdict(list)
        for at in sorted(set(range(len(ledger))) - named, key=lambda at: -ledger[at]["rows"]):
            self._by_name[ledger[at]["name"]].append(at)
            self._by_head[ledger[at]["head"]].append(at)

    def kin_of(self, part: Source, name: str, reading: Reading) -> list[int]:
        """Those from which the part may have moved, the longest first."""
        for at in self._by_name.get(name, ()):
            if vouches_for(self._ledger[at], part, reading):
                return [at]
        if isinstance(part, RowRange) or not (
            self._by_head and part.n_rows and part.written_rows(0)
        ):
            return []
        return self._by_head.get(read_digest(part, 0), [])


def _survey(
    source: Source,
    accounts: list[Account],
    ledger: Sequence[Entry],
    executor_for: Callable[[Source], Executor],
) -> None:
    if stretches := stretches_of(accounts):
        keys = distinct(NO_KEYS, *(x for entry in ledger for x in KeySample.of_entry(entry)[:2]))
        marks = [mark for entry in ledger if "sample" not in entry for mark in entry["marks"]]
        unread = rows_within(source, [range(each.start, each.stop) for each in accounts])
        hand_out(executor_for(unread).reduce(Survey(stretches, keys, marks), "checking"), accounts)


def _claims(
    accounts: list[Account],
    owns: list[int | None],
    likely: list[list[int]],
    ledger: Sequence[Entry],
) -> list[int | None]:
    """An entry stands for one part only, and first of all for the one that has its name."""
    olds = [
        own if own is not None and _begins_with(account, ledger[own]) else None
        for account, own in zip(accounts, owns, strict=True)
    ]
    free = set(range(len(ledger))).difference(olds)
    by_bag = defaultdict(list)
    for at in sorted(free):
        by_bag[ledger[at].get("digest", {}).get("bag")].append(at)
    for index, account in enumerate(accounts):
        if olds[index] is None and account.stop:
            whole = by_bag.get((account.between(0, account.stop).digest or {})["bag"], [])
            others = (at for at in (*whole, *likely[index]) if at in free)
            olds[index] = next((at for at in others if _begins_with(account, ledger[at])), None)
            free.discard(olds[index])  # type: ignore[arg-type]
    return olds


def _begins_with(account: Account, entry: Entry) -> bool:
    if entry["rows"] not in account.edges:
        return False
    if entry is account.vouched and entry["rows"] == account.start:
        return True
    seen = account.between(0, entry["rows"])
    if "digest" not in entry:
        return _fits_marks(account.part, entry, seen)
    digest = seen.digest or {}
    known = entry["digest"]
    differing = {name for name in digest.keys() & known.keys() if digest[name] != known[name]}
    if account.part.location:
        return not differing
    # A frame may give its rows in another order each time. The same under other ids are copies.
    are_copies = f"bag with {account.part.id_column}" in differing
    return "bag" not in differing and (are_copies or differing <= {"order"})


def _fits_marks(part: Source, entry: Entry, seen: Seen) -> bool:
    """An entry from before format version 6 is known by three rows, its sample and its gaps."""
    n_rows = entry["rows"]
    if entry["marks"] != [read_digest(part, row) for row in (0, n_rows // 2, n_rows - 1)]:
        return False
    if "skipped" in entry:
        invalid = (~unit_rows(rows, compact=True)[1] for rows in part.read(0, n_rows))
        if sum(map(np.sum, invalid)) != entry["skipped"]:
            return False
    return bool(KeySample.of_entry(entry).found_in(seen.known_keys).all())

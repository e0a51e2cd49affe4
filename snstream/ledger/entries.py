"""Making a ledger's entries from a survey."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

from snstream.execution.job import Dataset
from snstream.io.sources.base import Seal, Source
from snstream.io.sources.weights import ColumnWeights
from snstream.ledger.fingerprints import NO_BOUND, KeySample
from snstream.ledger.naming import Names, address_of
from snstream.ledger.survey import NOTHING, Findings, Seen, Stretch, Survey
from snstream.model.ledger import Entry

_SAMPLED_ROWS = 2048
"""In all files together. That adds some 44 kB to a model."""
_LEAST_SAMPLED = 8
"""In one file, however many there are. Fewer could not tell a few copies from a whole file."""
_MOST_NAMELESS = 1024
"""Of the batches that came from memory or from Dask, a ledger keeps the latest."""

Reading = dict[str, Any]
"""How an input is read: the options that `open_source` was given, the column of `weights`, and the
columns that are `copied` to an output, or True for all."""


def reading_of(data: Dataset) -> Reading:
    weights = {"weights": data.weights.name} if isinstance(data.weights, ColumnWeights) else {}
    return {**data.source.options, **weights}


def columns_of(part: Source, reading: Reading) -> tuple[str, ...]:
    """Those that count beside the vectors."""
    if reading.get("copied") is True:
        return part.side_columns
    wanted = (
        (part.id_column, reading.get("weights"), *reading.get("copied", ()))
        if part.location
        else ()
    )
    return tuple(name for name in part.side_columns if name in wanted)


def seal_of(part: Source, n_rows: int, reading: Reading) -> Seal:
    """A file that is read in another way holds other rows."""
    seal = part.seal(n_rows, columns := columns_of(part, reading))
    from_folders = (item for item in part.partition.items() if item[0] in columns)
    facts = seal, sorted(reading.items()), *from_folders
    return Seal.of(facts, seal.n_rows) if seal.n_rows else Seal()


def vouches_for(entry: Entry, part: Source, reading: Reading) -> bool:
    has_seal = "stamp" in entry and entry["rows"] <= part.n_rows
    return has_seal and seal_of(part, entry["rows"], reading).stamp == entry["stamp"]


class Account:
    """The survey of one part up to row `stop`, beyond what the seal of a `vouched` entry covers."""

    def __init__(
        self,
        part: Source,
        stop: int,
        reading: Reading,
        vouched: Entry | None = None,
        cuts: Iterable[int] = (),
    ) -> None:
        """`cuts` are further rows up to which it can give a digest."""
        self.part, self.stop, self.vouched = part, stop, vouched
        self.columns = columns_of(part, reading)
        self.start = vouched["sealed"] if vouched else 0
        same = vouched and vouched["rows"] == stop
        self.seal = Seal(vouched["stamp"], self.start) if same else seal_of(part, stop, reading)  # type: ignore[index]
        inner = (cut for cut in (*cuts, self.seal.n_rows) if self.start < cut < stop)
        self.edges = sorted({self.start, *inner, stop})
        self.seen: list[Seen] = []

    def between(self, start: int, stop: int) -> Seen:
        """The rows that were not read count, if it starts at row 0."""
        total = NOTHING
        if self.vouched and not start:
            digest = self.vouched.get("sealed_digest", self.vouched["digest"])
            sample = KeySample.of_entry(self.vouched)
            total = NOTHING._replace(digest=digest, sample=sample, head=self.vouched["head"])
        for low, seen in zip(self.edges, self.seen, strict=False):
            if start <= low < stop:
                total = total.then(seen)
        return total

    def entry(self, names: Names, n_rows: int | None = None) -> Entry:
        """For all its rows, or without a seal for the first `n_rows`."""
        root, name = names.split(address_of(self.part))
        if n_rows is None and self.vouched and not self.seen:
            return {**self.vouched, "root": root, "name": name, "away": False}
        seen = self.between(0, n_rows or self.stop)
        assert seen.digest is not None
        entry = Entry(root=root, name=name, rows=n_rows or self.stop, head=seen.head)
        entry["digest"], entry["away"] = seen.digest, False
        if n_rows is None and self.seal.n_rows:
            entry["stamp"], entry["sealed"] = self.seal
            if self.seal.n_rows < self.stop:
                entry["sealed_digest"] = self.between(0, self.seal.n_rows).digest or {}
        return seen.sample.put_in(entry)


def stretches_of(accounts: Sequence[Account]) -> list[Stretch]:
    stretches = []
    for each, size in zip(accounts, _sample_sizes([a.stop for a in accounts]), strict=True):
        # Half as many again as are kept.
        bound = min(NO_BOUND * 3 * size // (2 * max(each.stop, 1)), NO_BOUND)
        facts = each.part.dtype, each.columns, size, bound, bool(each.part.location)
        stretches += [Stretch(low, high, *facts) for low, high in pairwise(each.edges)]
    return stretches


def hand_out(findings: Findings, accounts: Sequence[Account]) -> None:
    found = (findings[index] for index in range(len(findings)))
    for account in accounts:
        account.seen = [next(found) for _ in account.edges[1:]]


class FirstReading:
    """The ledger of a whole input. Its `job` rides on a pass, and so reads no vector."""

    def __init__(self, data: Dataset) -> None:
        self._source, reading = data.source, reading_of(data)
        parts = [part for part in data.source.parts if part.n_rows]
        self._accounts = [Account(part, part.n_rows, reading) for part in parts]
        self.job = Survey(stretches_of(self._accounts))

    def ledger(self, findings: Findings) -> list[Entry]:
        hand_out(findings, self._accounts)
        names = Names([address_of(each.part) for each in self._accounts], self._source.searched)
        return bounded([account.entry(names) for account in self._accounts])


def latest(entries: Iterable[Entry]) -> list[Entry]:
    """Each once, though a stream may have taken the same rows of a file several times."""
    return list({(e["root"], e["name"], e["head"]): e for e in entries}.values())


def bounded(entries: list[Entry]) -> list[Entry]:
    """With samples that are bounded in all, and without the oldest rows that have no place."""
    dropped = set([at for at, entry in enumerate(entries) if not entry["root"]][:-_MOST_NAMELESS])
    kept = [entry for at, entry in enumerate(entries) if at not in dropped]
    thinned = []
    for entry, size in zip(kept, _sample_sizes([entry["rows"] for entry in kept]), strict=True):
        sample = KeySample.of_entry(entry)
        thinned.append(sample.thinned(size).put_in(entry) if len(sample.keys) > size else entry)
    return thinned


def _sample_sizes(n_rows: list[int]) -> list[int]:
    """Half is shared out by rows and half by files, so that a small file is known too."""
    half, total = _SAMPLED_ROWS // 2, max(sum(n_rows), 1)
    return [max(half * n // total + half // len(n_rows), _LEAST_SAMPLED) for n in n_rows]

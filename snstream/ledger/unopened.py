"""Opening a folder without its files that a ledger vouches for, of which there may be very many."""

from collections.abc import Iterator, Sequence
from typing import Any

from snstream.io.sources.base import Rows, Source
from snstream.io.sources.listing import Found
from snstream.io.sources.opening import open_with
from snstream.io.sources.stored import NoRowsError, identify
from snstream.io.sources.wrappers import OF_ANY_ROWS, Chain, rows_within, take_over
from snstream.ledger.entries import Reading, vouches_for
from snstream.ledger.naming import Names, address_at
from snstream.model.ledger import Entry


class Unopened(Source):
    """A file of which only the place, the stamp and the number of rows are known."""

    def read(self, start: int, stop: int, *, reuse: bool = False) -> Iterator[Rows]:
        raise TypeError(f"{self.name} was not opened")


def open_sparingly(
    X: Any, ledger: Sequence[Entry], reading: Reading, storage_options: dict[str, Any] | None
) -> Source:
    """At least one file is opened, so that the width and the columns are known."""
    options = {name: value for name, value in reading.items() if name != "weights"}
    listed: list[tuple[Found, Source | None]] = []

    def narrow(shards: list[Found]) -> list[Found]:
        known = _known(shards, ledger, reading)
        listed.extend(zip(shards, [None, *known[1:]] if all(known) else known, strict=True))
        return [item for item, unopened in listed if unopened is None]

    try:
        opened = open_with(X, options, storage_options, narrow)
        if not any(unopened for _, unopened in listed):
            return opened
        if opened.n_rows:
            return _completed(opened, listed)
    except NoRowsError:
        pass
    return open_with(X, options, storage_options)


def is_whole(source: Source) -> bool:
    return not any(isinstance(part, Unopened) for part in source.parts)


def open_part_of(source: Source) -> Source:
    """For a look at its columns."""
    sizes = (0 if isinstance(part, Unopened) else part.n_rows for part in source.parts)
    return rows_within(source, list(map(range, sizes)))


def _known(shards: list[Found], ledger: Sequence[Entry], reading: Reading) -> list[Source | None]:
    addresses = [address_at(item.place) for item in shards]
    names = Names(addresses)
    entries = {names.address(entry): entry for entry in ledger if not entry.get("away")}
    known: list[Source | None] = []
    for item, address in zip(shards, addresses, strict=True):
        known.append(None)
        if item.size and (entry := entries.get(address)):  # A store or a table has no size.
            part = Unopened()
            identify(part, item.place)
            part.n_rows = entry["rows"]
            known[-1] = part if vouches_for(entry, part, reading) else None
    return known


def _completed(opened: Source, listed: list[tuple[Found, Source | None]]) -> Source:
    like = next(part for part in opened.parts if part.n_rows)
    waiting, parts = list(reversed(opened.parts)), []
    for item, unopened in listed:
        if unopened is not None:
            take_over(unopened, like, [name for name in OF_ANY_ROWS if name not in vars(unopened)])
            parts.append(unopened)
        elif waiting and f"{waiting[-1].location}/".startswith(f"{item.place.location}/"):
            parts.append(waiting.pop())
    chain = Chain(parts, opened.name)
    chain.facts, chain.location = opened.facts, opened.location
    chain.searched, chain.options = opened.searched, opened.options
    return chain

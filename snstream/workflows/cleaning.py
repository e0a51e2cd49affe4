"""Which rows `dedup --kept` has to judge, given what its folder has seen."""

from contextlib import suppress
from typing import NamedTuple

from snstream.curation.judged import Cleaned, Judged
from snstream.errors import NoColumnError, warn
from snstream.io.sources.base import Source
from snstream.io.sources.opening import open_with
from snstream.io.sources.stored import NoRowsError
from snstream.io.sources.wrappers import rows_within
from snstream.io.storage.places import Place
from snstream.ledger.comparison import Comparison
from snstream.ledger.matching import cut_like
from snstream.workflows.settings import Settings
from snstream.workflows.verdict import judge

_AGAIN = "leave out --append and add --force"


class Batch(NamedTuple):
    """The rows to judge."""

    source: Source
    whole: Source
    """Their files, from the beginning."""
    earlier: Source | None = None
    """The kept rows that they are compared with, if there are any."""
    first_part: int = 0
    """Where their parts go in the folder. At 0 they replace it."""
    judged: Judged | None = None
    """What the folder will know, but for the threshold and the number of these rows that stay."""
    has_all: bool = True
    """Whether the input still holds every row that was judged before."""


def batch_for(
    source: Source, place: Place, cleaned: Cleaned | None, missing: str | None, settings: Settings
) -> Batch:
    before = cleaned.judged if cleaned else Judged(None, [], 0, 0, 0, None, {})
    before = before._replace(missing=missing or before.missing)
    # A word that is erased from a text must leave the copy too, though the vector is the same.
    reading = {**source.options, "copied": True}
    source = cut_like(source, before.ledger)
    found = Comparison(source, before.ledger, reading, settings.surveyor)
    verdict = judge(found, before.n_rows, before.missing, str(place), _AGAIN)
    before = before._replace(options=dict(source.options))
    if verdict.cause or cleaned is None:
        if verdict.cause:
            warn(f"{verdict.cause}, so all rows are cleaned again")
        rows = rows_within(source, found.written_ranges)
        after = before._replace(
            ledger=found.own_ledger, n_rows=rows.n_rows, n_kept=0, next_part=rows.n_rows
        )
        return Batch(rows, rows, judged=after)
    after = before._replace(
        ledger=found.ledger_after(verdict.away),
        n_rows=before.n_rows + found.new.n_rows,
        next_part=before.next_part + max(found.new.n_rows, 1),
    )
    has_all = found.old_run.rows == before.n_rows
    earlier = _kept_rows(cleaned, place) if found.new.n_rows else None
    return Batch(found.new, found.grown, earlier, before.next_part, after, has_all)


def without_stamps(batch: Batch) -> Batch:
    """So that the same rows give the same bytes. A later append reads them once more."""
    assert batch.judged is not None
    ledger = [entry.copy() for entry in batch.judged.ledger]
    for entry in ledger:
        entry.pop("stamp", None)
    return batch._replace(judged=batch.judged._replace(ledger=ledger))


def _kept_rows(cleaned: Cleaned, place: Place) -> Source | None:
    """A copy has the input's column of vectors, unless that was an array."""
    options = {"bits": False} | cleaned.judged.options | {"id_column": None}
    with suppress(NoRowsError):
        try:
            earlier = open_with(cleaned.parts, options, None)
        except NoColumnError:
            earlier = open_with(cleaned.parts, options | {"column": None}, None)
        earlier.name = str(place)
        return earlier if earlier.n_rows else None
    return None

"""A request to find near-duplicates: what it must meet, and which rows it is for."""

from collections.abc import Callable
from contextlib import nullcontext

from snstream.curation.judged import Cleaned, cleaned_at, record
from snstream.curation.kept import KEPT, KeptRows, check_kept_place
from snstream.curation.verdicts import COLUMNS, DUPLICATES
from snstream.errors import DataError
from snstream.io.outputs.guarding import check_not_input
from snstream.io.outputs.row_tables import RowTable, check_parquet, is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.stored import EmptyFolderError, NoRowsError
from snstream.io.storage import files
from snstream.io.storage.marks import VERSION, parquet_marks
from snstream.io.storage.publishing import publish_folder
from snstream.io.storage.staging import clear_stages, staging
from snstream.ledger.naming import address_of
from snstream.workflows import validation as check
from snstream.workflows.cleaning import Batch, batch_for, without_stamps
from snstream.workflows.judging import Asked, Found, judge_rows
from snstream.workflows.settings import Settings
from snstream.workflows.two_outputs import Targets
from snstream.workflows.verdict import MISSING


def find_duplicates(
    opening: Callable[[], Source],
    against: Source | None,
    asked: Asked,
    settings: Settings,
    targets: Targets,
) -> Found:
    place, append = targets.kept, check.flag("append", asked.append)
    if append and (place is None or against is not None):
        raise ValueError("append (--append) needs kept (--kept), and does not go with against")
    if asked.missing is not None and check.one_of("missing", asked.missing, MISSING) and not append:
        raise ValueError("missing (--missing) needs append (--append)")
    threshold = asked.threshold
    threshold = threshold if threshold is None else check.number("threshold", threshold, 0.5, 1)
    targets.check_writable()
    with files.sole_writer(place) if place and append else nullcontext():
        cleaned = cleaned_at(place) if place and append else None
        settled = cleaned.judged.threshold if cleaned else None
        if threshold and settled and threshold != settled:
            raise ValueError(
                f"{place} was cleaned at a threshold of {settled}, and keeps to it. To clean all "
                "rows at another, leave out --append and add --force"
            )
        asked = asked._replace(threshold=settled or threshold)
        try:
            source = opening()
        except NoRowsError as error:
            if isinstance(error, EmptyFolderError) and not append:
                raise
            return _nothing(cleaned, asked, targets)
        sources = [source] if against is None else [source, against]
        _check_inputs(sources, targets)
        batch = Batch(source, source)
        if place is not None and against is None:
            batch = batch_for(source, place, cleaned, asked.missing, settings)
            batch = batch if append else without_stamps(batch)
        if not batch.source.n_rows:
            return _nothing(cleaned if batch.first_part else None, asked, targets)
        return judge_rows(batch, against, asked, settings, targets)


def _nothing(cleaned: Cleaned | None, asked: Asked, targets: Targets) -> Found:
    """No rows are to be judged. A folder that is appended to stays as it is."""
    facts = {"threshold": asked.threshold, "rows": 0, "removed": {}, "examples": [], "skipped": 0}
    result = None
    if targets.has_table and not (cleaned and targets.out):
        with staging(targets.out) as stage:
            result = RowTable.of(stage, targets.out, DUPLICATES, None, COLUMNS).deliver([], **facts)
    if (place := targets.kept) is None:
        pass
    elif cleaned is None:
        check_kept_place(place)
        with staging(place) as stage:
            publish_folder(stage, [], parquet_marks(KEPT), place)
    elif not cleaned.is_finished or asked.missing not in (None, cleaned.judged.missing):
        record(place, cleaned, asked.missing or cleaned.judged.missing)
    else:
        clear_stages(place)
    return Found(result, {"kind": DUPLICATES, "version": VERSION, **facts})


def _check_inputs(sources: list[Source], targets: Targets) -> None:
    for source in sources:
        check.has_rows(source, int(source is not sources[0]))
        check.is_dense(source, "finding duplicates")
        if (place := targets.out) is not None:
            check_not_input(place, source, is_folder(place))
            check_parquet(place, DUPLICATES)
    targets.check_ids(sources[0])
    if targets.kept is not None:
        KeptRows.check(targets.kept, sources, targets.out)
    own = {address_of(part) for part in sources[0].parts} - {None}
    for part in (part for other in sources[1:] for part in other.parts if address_of(part) in own):
        raise DataError(
            f"{part.name} is in both sets, so each of its rows would match itself. Give --against "
            "only the other files, or add new rows to a cleaned folder with --append"
        )

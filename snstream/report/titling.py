"""Finding the titles that a model is to keep. One that it has stays as it is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from snstream.errors import DataError
from snstream.io.sources.base import Source, overlaps
from snstream.io.sources.choosing.texts import choose_texts
from snstream.io.sources.wrappers import rows_within
from snstream.ledger.unopened import open_part_of
from snstream.model.events import COLUMNS, NO_EVENTS, SPLIT
from snstream.model.fitted import Fitted
from snstream.model.titles import Names, all_titles, joined, levels_of, stand_in
from snstream.report.levels import Level, levels_from
from snstream.report.summary import tally_clusters
from snstream.report.terms import TermCounts
from snstream.report.texts import Column, texts_of
from snstream.report.words import terms_of
from snstream.workflows.model import Model


@dataclass(frozen=True)
class Titler:
    text_column: str | None = None
    texts: Any = None
    own_process: bool = False

    def for_source(self, source: Source, remembered: str | None = None) -> "Titler":
        """With its texts found, or else an error before any work."""
        name = self.text_column
        if self.texts is None:
            name = name or (remembered if remembered in source.side_columns else None)
            if (name := choose_texts(open_part_of(source), name)) is None:
                raise DataError(
                    f"titles need texts, and {source.name} has no evident column of them. Name "
                    "one with --text-column (text_column=)"
                )
            return replace(self, text_column=name)
        return replace(self, texts=texts_of(source, name, self.texts))

    def titled(
        self, model: Model, source: Source, ranges: Sequence[range] = (), erased: bool = False
    ) -> Model:
        """From all rows, or from these of each part. If some were `erased`, so are their words."""
        some = rows_within(source, ranges) if ranges else source
        texts = self.texts or texts_of(some, self.text_column, None)
        if self.texts is not None and ranges:
            texts = _within(texts, source, ranges)
        tally = tally_clusters(model, some, Column(), texts, 1, own_process=self.own_process).tally
        fitted = model.fitted.noting(text_column=self.text_column)
        if erased:
            fitted = _without_lost_words(fitted, tally.terms.pruned())
        model = replace(model, fitted=fitted)
        found = dict(_lacking(fitted, levels_from(model, tally, 1, {}, distinct=True)))
        titles = joined(fitted.record.titles, found, fitted)
        return replace(model, fitted=fitted.noting(titles=titles))


def _lacking(fitted: Fitted, levels: list[Level]) -> Iterator[tuple[tuple[int, int], str]]:
    """A topic with too few rows is called after the one that it left, or else after its parent.

    One whose rows lack texts is not, since the words of those titles come from other rows.
    """
    events = NO_EVENTS if fitted.events is None else fitted.events
    named = (dict(zip(COLUMNS, event, strict=True)) for event in events.tolist())
    sources = {(e["level"], e["label"]): e["other"] for e in named if e["event"] == SPLIT}
    known: Names = all_titles(fitted)
    above = None
    for level, (n_ids, number) in zip(levels, levels_of(fitted).items(), strict=True):
        for label in np.flatnonzero(level.present).tolist():
            if (n_ids, label) in known:
                continue
            title = level.titles[label]
            kin = known.get((n_ids, sources.get((number, label), -1)))
            kin = kin or known.get((above or 0, int(level.parents[label])))
            may_inherit = level.has_texts[label] and title == stand_in(fitted, label)
            if may_inherit and kin and not kin.startswith(title.split()[0]):
                title = f"{kin.partition(' (')[0]} ({label})"
            known[n_ids, label] = title
            yield (n_ids, label), title
        above = n_ids


def _without_lost_words(fitted: Fitted, counts: TermCounts) -> Fitted:
    def stays(label: str, title: str) -> bool:
        words = [term for term in terms_of(title) if " " not in term]
        return title != stand_in(fitted, int(label)) and counts.has_all(words)

    titles = fitted.record.titles.items()
    return fitted.noting(
        titles={at: {k: v for k, v in own.items() if stays(k, v)} for at, own in titles}
    )


def _within(texts: Column, source: Source, ranges: Sequence[range]) -> Column:
    starts = source.offsets[:-1] + [rows.start for rows in ranges]
    some = Column(partial(_pieces_within, texts, starts, np.cumsum([0, *map(len, ranges)])))
    some.copy = texts.copy
    return some


def _pieces_within(
    texts: Column, starts: np.ndarray, edges: np.ndarray, rows: range
) -> Iterator[pa.Array]:
    for index, low, high in overlaps(edges, rows.start, rows.stop):
        yield texts.read(int(starts[index]) + low, int(starts[index]) + high)

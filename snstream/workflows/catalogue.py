"""What a model knows of its clusters, as tables that need no data."""

import numpy as np
import pyarrow as pa

from snstream.model.events import COLUMNS, EVENTS, MERGED, NO_EVENTS, column
from snstream.model.fitted import Fitted
from snstream.model.titles import levels_of, owners_at, titles_at


def clusters_of(fitted: Fitted) -> pa.Table:
    """The ids of topics that have merged into others are left out."""
    events = _events_of(fitted)
    births = events[column(events, "event") < MERGED]
    tables, above = [], np.full(fitted.parameters.n_components, -1)
    for n_ids, level in levels_of(fitted).items():
        owners, titles = owners_at(fitted, n_ids), titles_at(fitted, level)
        labels, firsts = np.unique(owners, return_index=True)
        born, since = births[column(births, "level") == level], np.zeros(n_ids, np.int64)
        born = born[column(born, "label") < n_ids]
        since[column(born, "label")] = column(born, "update")
        sizes = np.bincount(owners, fitted.estimate.counts)[labels] / fitted.record.row_weight
        columns = {
            "level": np.full(len(labels), level, np.int32),
            "label": labels.astype(np.int32),
            "parent": pa.array(above[firsts], pa.int32(), mask=above[firsts] < 0),
            "size": np.round(sizes).astype(np.int64),
            "title": pa.array(map(titles.get, labels.tolist()), pa.string()),
            "since": since[labels],
        }
        tables.append(pa.table(columns))
        above = owners
    return pa.concat_tables(tables).combine_chunks()


def changes_of(fitted: Fitted) -> pa.Table:
    update, level, label, event, other, rows = (column(_events_of(fitted), x) for x in COLUMNS)
    titles = {at: titles_at(fitted, at) for at in np.unique(level).tolist()}
    found = (titles[at].get(own) for at, own in zip(level.tolist(), label.tolist(), strict=True))
    return pa.table(
        {
            "update": update,
            "level": level.astype(np.int32),
            "label": label.astype(np.int32),
            "event": pa.array(EVENTS).take(event),
            "other": pa.array(other, pa.int32(), mask=other < 0),
            "rows": rows,
            "title": pa.array(found, pa.string()),
        }
    )


def _events_of(fitted: Fitted) -> np.ndarray:
    return NO_EVENTS if fitted.events is None else fitted.events

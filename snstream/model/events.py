"""What updates have done to a model's clusters, as a table with a row for each event."""

import numpy as np

EVENTS = "new", "split", "merged", "grew", "faded"
NEW, SPLIT, MERGED, GREW, FADED = range(len(EVENTS))

COLUMNS = "update", "level", "label", "event", "other", "rows"
"""All are int64. `level` is 0 for a cut that is no level, and 1 in a plain model. `other` is the
topic that it was split from or merged into, or else -1. `rows` is the size of a cluster that is
new, split off or merged; and the new rows of one that grew or faded."""
NO_EVENTS = np.zeros((0, len(COLUMNS)), np.int64)

_TRENDS_KEPT = 4
"""Updates whose "grew" and "faded" stay. The other events stay for good: an id has at most two."""
_TIMES, _STANDARD_ERRORS = 2.0, 3.0
"""A trend is a change of a cluster's share by this factor, and by more than chance explains."""


def events_of(
    level: int,
    event: int | np.ndarray,
    labels: np.ndarray,
    other: int | np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """`recorded` fills in the number of the update."""
    columns = np.broadcast_arrays(0, level, labels, event, other, np.round(rows))
    return np.column_stack(columns).astype(np.int64)


def trends(level: int, old_rows: np.ndarray, new_rows: np.ndarray) -> np.ndarray:
    """The old clusters whose share of the new rows is far above or below that of the old rows."""
    got, overall = new_rows[: len(old_rows)], new_rows.sum() / max(old_rows.sum(), 1e-300)
    # A burst of other subjects must not make the steady ones seem to fade.
    usual = np.minimum(got, _TIMES * overall * old_rows).sum() / max(old_rows.sum(), 1e-300)
    expected = old_rows * max(usual, overall / _TIMES**2)
    # Twice the root of a count has a standard error of 1.
    clear = (2 * np.abs(np.sqrt(got) - np.sqrt(expected)) > _STANDARD_ERRORS) & (old_rows > 0)
    grew, faded = got > _TIMES * expected, _TIMES * got < expected
    labels = np.flatnonzero(clear & (grew | faded))
    return events_of(level, np.where(grew[labels], GREW, FADED), labels, -1, got[labels])


def recorded(earlier: np.ndarray | None, update: int, parts: list[np.ndarray]) -> np.ndarray:
    """The table after one more update."""
    latest = np.vstack([NO_EVENTS, *parts])
    latest[:, COLUMNS.index("update")] = update
    table = latest if earlier is None else np.vstack([earlier, latest])
    recent = column(table, "update") > update - _TRENDS_KEPT
    return table[recent | (column(table, "event") < GREW)]


def column(table: np.ndarray, name: str) -> np.ndarray:
    return table[:, COLUMNS.index(name)]

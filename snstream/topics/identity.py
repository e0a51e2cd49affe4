"""Which of a cut's topics go on from the old ones, and so keep their ids."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from snstream.model.events import MERGED, NEW, SPLIT, events_of
from snstream.topics.moves import largest_of


class OldCut(NamedTuple):
    n_ids: int
    level: int
    """From 1; or 0 if it is no level."""
    rows: sparse.csr_array
    """(components, ids): the old rows of each topic that each component holds."""


class Identified(NamedTuple):
    topic_of: np.ndarray
    """Each component's id."""
    n_ids: int
    events: list[np.ndarray]


def identify(groups: np.ndarray, sizes: np.ndarray, old: OldCut, least_ids: int) -> Identified:
    """An id goes to the group with most of its rows. A group that several go to takes the one that
    brings most, and the others have merged into it. The remaining groups get fresh ids.

    A cut is known by its number of ids, so ids are skipped if it would have under `least_ids`.
    """
    entries = old.rows.tocoo()
    shape = groups.max() + 1, old.n_ids
    shared = sparse.coo_array((entries.data, (groups[entries.row], entries.col)), shape).tocsr()
    old_ids = np.unique(entries.col)
    heirs = largest_of(shared.T.tocsr())[old_ids]
    order = np.argsort(shared[heirs, old_ids], kind="stable")
    ids = np.full(shape[0], -1)
    ids[heirs[order]] = old_ids[order]  # the last one stays
    rows = np.bincount(groups, sizes)
    born = np.flatnonzero(ids < 0)
    born = born[np.argsort(-rows[born], kind="stable")]
    ids[born] = old.n_ids + np.arange(len(born))

    is_split = 2 * shared.sum(axis=1)[born] >= rows[born]
    sources = np.where(is_split, largest_of(shared)[born], -1)
    gone = ids[heirs] != old_ids
    old_rows = shared.sum(axis=0)[old_ids]
    events = [
        events_of(old.level, np.where(is_split, SPLIT, NEW), ids[born], sources, rows[born]),
        events_of(old.level, MERGED, old_ids[gone], ids[heirs[gone]], old_rows[gone]),
    ]
    return Identified(ids[groups], max(old.n_ids + len(born), least_ids), events)

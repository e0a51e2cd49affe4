"""What an update did, in plain values."""

from typing import Any

import numpy as np

from snstream.model.angles import ANGLE_EDGES, angle_quantile, mean_angle
from snstream.model.fitted import Fitted
from snstream.model.geometry import angle_between

_LISTED = 5
"""Clusters in each ranking: as many as suit one line."""
_FAR_SHARE = 0.02
"""The default share of outliers."""


def describe_changes(
    before: Fitted | None, after: Fitted, counts: np.ndarray, angles: np.ndarray, **more: Any
) -> dict[str, Any]:
    """`counts` and `angles` are the new rows' weight in each component, and their histogram."""
    old_count = before.n_clusters if before else 0
    moved, merged = np.zeros(0), np.zeros(0)
    if before:
        going_on = before.present & after.present[:old_count]
        moved = angle_between(before.centres, after.centres[:old_count]) * going_on
        merged = before.present & ~going_on
    old_rows, old_skipped = (before.record.n_rows, before.record.n_skipped) if before else (0, 0)
    return {
        "rows": after.record.n_rows - old_rows,
        "skipped": after.record.n_skipped - old_skipped,
        "waiting": 0,
        "clusters": after.n_clusters,
        "added": (old_count + np.flatnonzero(after.present[old_count:])).tolist(),
        "merged": np.flatnonzero(merged).tolist(),
        "regrouped": False,
        "refitted": None,
        "behind": None,
        "moved_most": _largest(moved, "angle"),
        "grew_most": _largest(after.by_cluster(counts) if len(counts) else counts, "rows"),
        "mean_angle_old": mean_angle(before.angles) if before else None,
        "mean_angle_new": mean_angle(angles) if angles.any() else None,
        "far_share": _far_share(before.angles, angles) if before and angles.any() else None,
        **more,
    }


def _largest(values: np.ndarray, name: str) -> list[dict[str, Any]]:
    order = np.argsort(-values, kind="stable")[:_LISTED]
    return [{"cluster": int(k), name: float(values[k])} for k in order if values[k] > 1e-9]


def _far_share(old: np.ndarray, new: np.ndarray) -> float:
    """The share of new rows that lie farther out than all but 2% of the old ones."""
    below = np.concatenate([[0], np.cumsum(new)]) / new.sum()
    return max(1 - float(np.interp(angle_quantile(old, 1 - _FAR_SHARE), ANGLE_EDGES, below)), 0.0)

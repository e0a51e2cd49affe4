"""Telling rows of another embedding model from new topics of the same one.

Both lie far from all means. But one model's rows favour the same directions whatever their topic,
while another's meet the span of the means only by chance.
"""

from dataclasses import replace

import numpy as np

from snstream.errors import warn
from snstream.io.sources.base import Source
from snstream.kernels.scorer import Scorer
from snstream.kernels.standalone.unit import unit_rows
from snstream.model.angles import mean_angle
from snstream.model.fitted import Fitted

# Safe guesses. With fewer rows or columns, chance cannot be told from a likeness.
_LEAST_ROWS, _LEAST_COLUMNS = 20, 32
# These only bound the cost of the check, whatever the size of the batch and of the model.
_RUN_ROWS, _N_RUNS, _MOST_PARTS = 64, 8, 8
_MOST_MEANS, _MOST_AXES = 512, 64
_STANDARD_ERRORS = 4
"""Foreign rows hardly ever exceed chance by so many."""
_UNUSED = 1e-5
"""A column with less than this share of the average column's energy is unused."""
_UNRELATED = 0.03
"""The mean cosine between the topics of one embedding model is above this."""


def warn_if_foreign(fitted: Fitted, source: Source, grow: bool = False) -> None:
    if source.sparse or source.n_columns < _LEAST_COLUMNS:
        return
    scorer = Scorer(replace(fitted.parameters, biases=None))
    largest = np.argsort(-fitted.estimate.counts, kind="stable")[:_MOST_MEANS]
    parts = [part for part in source.parts if part.n_rows >= _LEAST_ROWS]
    for part in parts[:: -(len(parts) // _MOST_PARTS + 1)]:
        if not _far(fitted, scorer, _some_rows(part, 1)):
            continue
        rows = _some_rows(part, _N_RUNS)
        if _far(fitted, scorer, rows) and _foreign(fitted.parameters.means[largest], rows, grow):
            warn(
                f"{part.name} seems to come from another embedding model: its rows lie no nearer "
                "to the clusters than chance would put them. If so, keep the model as it was "
                "before this batch, and embed all rows with one model"
            )
            return


def _some_rows(part: Source, n_runs: int) -> np.ndarray:
    """The valid rows of some evenly spaced runs, the last of them at the end; normalised."""
    step = max(part.n_rows // n_runs, _RUN_ROWS)
    stops = range(part.n_rows, 0, -step)[:n_runs]
    pieces = (piece for stop in stops for piece in part.read(max(stop - _RUN_ROWS, 0), stop))
    return np.vstack([rows[valid] for rows, valid in map(unit_rows, pieces)])


def _far(fitted: Fitted, scorer: Scorer, rows: np.ndarray) -> bool:
    if len(rows) < _LEAST_ROWS:
        return False
    angle = np.median(scorer.assign(rows).angle)
    return bool(np.cos(angle) < np.cos(mean_angle(fitted.angles)) / 2)


def _foreign(means: np.ndarray, rows: np.ndarray, grow: bool) -> bool:
    # Some models leave a few columns unused, which is as good as a signature.
    if (unused := _unused(means)).any() and np.array_equal(unused, _unused(rows)):
        return False
    count = len(means)
    if grow and np.square(means.sum(axis=0)).sum() - count < _UNRELATED * count * (count - 1):
        return False  # new topics are expected, and the old ones have nothing in common either
    return _by_chance(means, rows)


def _unused(rows: np.ndarray) -> np.ndarray:
    energy = np.square(rows).mean(axis=0)
    return energy < _UNUSED * energy.mean()


def _by_chance(means: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the means' main axes hold no more of the rows' energy than random axes would.

    Of rows with second moment C, r random axes of d hold r / d, with variance 2 r |C|² / d².
    """
    width = rows.shape[1]
    axes = np.linalg.svd(means, full_matrices=False)[2][: min(_MOST_AXES, width // 4)]
    held = np.square(rows @ axes.T).sum(axis=1).mean()
    error = np.sqrt(2 * len(axes)) * np.linalg.norm(rows @ rows.T) / len(rows)
    return bool(held * width < len(axes) + _STANDARD_ERRORS * error)

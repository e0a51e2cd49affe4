"""Telling rows of another embedding model from new topics of the same one.

Both lie far from all means. But one model's rows favour the same directions whatever their topic,
while another's meet the span of the means only by chance. Where the known topics have no
direction in common themselves, nothing tells the two apart, and all rows are taken.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from snstream.errors import DataError
from snstream.io.sources.base import Source
from snstream.kernels.standalone.unit import unit_rows
from snstream.kernels.votes import Labeller
from snstream.model.angles import mean_angle
from snstream.model.fitted import Fitted
from snstream.model.geometry import normalize

# With fewer rows or columns, chance cannot be told from a likeness.
_LEAST_ROWS, _LEAST_COLUMNS = 20, 32
# These only bound the cost of the check, whatever the size of the batch and of the model.
_RUN_ROWS, _N_RUNS, _MOST_PARTS = 64, 8, 16
_MOST_MEANS, _MOST_AXES = 512, 64
_STANDARD_ERRORS = 4
"""Foreign rows hardly ever exceed chance by so many."""
_UNUSED = 1e-5
"""A column with less than this share of the average column's energy is unused."""
_RELATED = 0.01
"""The median cosine between the topics of one embedding model is above this."""
_SAMPLING_NOISE, _CUTTING_NOISE = 3, 16
"""Two parts of one round cluster, whose rows lie at a squared distance s from its centre, have
means within s (3 / n₁ + 3 / n₂ + 16 / d) of each other."""


class RowCheck(NamedTuple):
    """It holds no means of its own, and so costs little to send to workers."""

    angles: np.ndarray
    counts: np.ndarray
    title: str

    @classmethod
    def of(cls, fitted: Fitted, title: str) -> "RowCheck":
        return cls(fitted.angles, fitted.estimate.counts / fitted.record.row_weight, title)

    def __call__(self, scorer: Labeller, source: Source) -> None:
        if source.sparse or source.n_columns < _LEAST_COLUMNS:
            return
        parts = [part for part in source.parts if part.n_rows >= _LEAST_ROWS]
        for part in parts[:: -(len(parts) // _MOST_PARTS + 1)]:
            # The last rows of a chunk or a row group can cost as much as all of it.
            glances = [0] if part.cuts is not None else {0, max(part.n_rows - _RUN_ROWS, 0)}
            if not any(self._are_far(scorer, _some_rows(part, [start])) for start in glances):
                continue
            rows = _some_rows(part, range(0, part.n_rows, max(part.n_rows // _N_RUNS, _RUN_ROWS)))
            if self._are_far(scorer, rows) and _foreign(self._subjects(scorer), rows):
                raise _refusal(part.name, self.title)

    def _subjects(self, scorer: Labeller) -> np.ndarray:
        """The largest means that truly differ. A sorted stream begins with many for one topic."""
        largest = np.argsort(-self.counts, kind="stable")[:_MOST_MEANS]
        means, noise = scorer.parameters.means[largest], 1 / (self.counts[largest] + 1e-9)
        n_free = max(self.counts.sum() - len(self.counts), 1)
        spread = 2 * (1 - np.cos(mean_angle(self.angles))) * self.counts.sum() / n_free
        chance = _SAMPLING_NOISE * np.add.outer(noise, noise) + _CUTTING_NOISE / means.shape[1]
        are_one = 2 * (1 - means @ means.T) < spread * chance
        return means[~np.tril(are_one, -1).any(axis=1)]

    def _are_far(self, scorer: Labeller, rows: np.ndarray) -> bool:
        if len(rows) < _LEAST_ROWS:
            return False
        angle = np.median(scorer.assign(rows, 1).angle)
        return bool(np.cos(angle) < np.cos(mean_angle(self.angles)) / 2)


def check_sets(one: np.ndarray, other: np.ndarray, name: str, other_name: str) -> None:
    """Of two samples of unit rows, or of two models' means."""
    one, other = (x[:: len(x) // _MOST_MEANS + 1] for x in (one, other))
    if min(len(one), len(other)) < 2 or one.shape[1] < _LEAST_COLUMNS:
        return
    across = np.median((other @ one.T).max(axis=1))
    within = min(np.median(np.sort(x @ x.T)[:, -2]) for x in (one, other))
    if across < within and _are_related(other) and _foreign(one, other):
        raise _refusal(other_name, name)


def _refusal(name: str, known: str) -> DataError:
    return DataError(
        f"{name} seems to come from another embedding model than {known}: it lies no nearer to "
        "that than chance would put it. Embed all rows with one model. If they are of one, pass "
        "--allow-foreign (allow_foreign=True)"
    )


def _some_rows(part: Source, starts: Iterable[int]) -> np.ndarray:
    """The valid rows of some runs, normalised."""
    runs = (part.read(start, min(start + _RUN_ROWS, part.n_rows)) for start in starts)
    return np.vstack([rows[valid] for run in runs for rows, valid in map(unit_rows, run)])


def _foreign(means: np.ndarray, rows: np.ndarray) -> bool:
    # Some models leave a few columns unused, which is as good as a signature.
    if (unused := _unused(means)).any() and np.array_equal(unused, _unused(rows)):
        return False
    leaning = normalize(means.mean(axis=0)[None]) @ normalize(rows.mean(axis=0)[None]).T
    alike = leaning.item() > _STANDARD_ERRORS / np.sqrt(rows.shape[1])
    return not alike and _are_related(means) and _by_chance(means, rows)


def _are_related(means: np.ndarray) -> bool:
    """The median is taken, since a few means may share one topic."""
    cosines = (means @ means.T)[np.triu_indices(len(means), 1)]
    error = 1 / np.sqrt(means.shape[1] * max(len(cosines), 1))
    return len(cosines) > 0 and bool(np.median(cosines) > _RELATED + _STANDARD_ERRORS * error)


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

"""The means after each round, in a file from which workers fetch them and a rerun goes on."""

from __future__ import annotations

import io
import threading
from typing import NamedTuple

import numpy as np

from snstream.execution.sample import nearest_scorer
from snstream.io.storage import files
from snstream.io.storage.places import Place
from snstream.io.storage.staging import Stage, tidy_away
from snstream.kernels.scorer import Scorer
from snstream.model.routes import Routes

_PART = "reached"
_loading = threading.Lock()


class Reached(NamedTuple):
    means: np.ndarray
    group_of: np.ndarray
    """Of the routes before the last moves, or empty."""
    n_rounds: int = 0
    goes_on: bool = True

    def place(self, stage: Stage) -> Place:
        return stage.place(f"{_PART}-{self.n_rounds}")

    def save(self, stage: Stage) -> None:
        np.savez(buffer := io.BytesIO(), *self)
        stage.write(_PART, lambda put: put(f"{_PART}-{self.n_rounds}", [buffer.getbuffer()]))
        tidy_away(self._replace(n_rounds=self.n_rounds - 1).place(stage))

    @classmethod
    def load(cls, place: Place) -> Reached:
        means, group_of, n_rounds, goes_on = np.load(io.BytesIO(files.get(place))).values()
        return cls(means, group_of, int(n_rounds), bool(goes_on))

    @classmethod
    def latest(cls, stage: Stage) -> Reached | None:
        if (receipt := stage.finished(_PART)) is None:
            return None
        return cls.load(stage.place(*receipt.files))


class SavedScorer:
    """Gives the scorer of saved means. Each process loads them once, for all its threads."""

    def __init__(self, place: Place, routes: Routes | None) -> None:
        self.place, self.routes = place, routes
        self._scorer: Scorer | None = None

    def __call__(self) -> Scorer:
        with _loading:
            if self._scorer is None:
                self._scorer = nearest_scorer(Reached.load(self.place).means, self.routes)
            return self._scorer

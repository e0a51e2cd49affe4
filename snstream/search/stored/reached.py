"""The means after each round, in a file from which workers fetch them and a rerun goes on."""

from __future__ import annotations

import io
import threading
from contextlib import suppress
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from snstream.execution.sample import nearest_scorer
from snstream.io.storage import folders
from snstream.io.storage.places import Place
from snstream.kernels.scorer import Scorer
from snstream.model.routes import Routes

_PREFIX = "reached-"
_loading = threading.Lock()


class Reached(NamedTuple):
    means: np.ndarray
    group_of: np.ndarray
    """Of the routes before the last moves, or empty."""
    n_rounds: int = 0
    goes_on: bool = True

    def place(self, folder: Place) -> Place:
        return folder.extended(f"/{_PREFIX}{self.n_rounds:02}")

    def save(self, folder: Place) -> None:
        np.savez(buffer := io.BytesIO(), *self)
        folders.put(self.place(folder), [buffer.getbuffer()])
        folders.remove(self._replace(n_rounds=self.n_rounds - 1).place(folder))

    @classmethod
    def load(cls, place: Place) -> Reached:
        means, group_of, n_rounds, goes_on = np.load(io.BytesIO(folders.get(place))).values()
        return cls(means, group_of, int(n_rounds), bool(goes_on))

    @classmethod
    def latest(cls, folder: Place) -> Reached | None:
        if names := [name for name in folders.files_in(folder) if name.startswith(_PREFIX)]:
            with suppress(BadZipFile, EOFError, ValueError):  # a power cut may leave it short
                return cls.load(folder.extended(f"/{max(names)}"))
        return None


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

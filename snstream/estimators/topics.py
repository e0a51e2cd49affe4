"""The mixture of topics."""

from __future__ import annotations

from typing import Self

from sklearn.base import clone

from snstream.estimators.base import Labels
from snstream.estimators.density import Density
from snstream.io.storage.places import PathLike
from snstream.model.family import SPHERICAL_NORMAL
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState, TopicSettings


class TopicMixture(Density):
    """A tree of topics, each a group of spherical normal components, so of any shape.

    They are found through the nearest neighbours of a sample. A row's membership in a topic is
    about the share of its neighbours that lie there. `X` may be anything that `open_source` takes.
    Copies of a row count once in finding the topics; `sample_weight` decides which rows are
    sampled, and what they weigh in the components.

    Parameters
    ----------
    n_topics
        A number, or None to choose one.
    random_state, on_invalid, half_life, recall, memory_limit, n_jobs, checkpoint, verbose
        As for `SphericalNormalMixture`.

    Attributes
    ----------
    n_topics_, levels_
        The number in use; and a few good numbers for `cut`, from broad to fine, with it among them.
    means_, weights_, topic_of_
        For each component: its direction, its weight and its topic.
    n_samples_seen_, n_skipped_, recall_, history_, last_update_
        As for `SphericalNormalMixture`.
    """

    n_topics_: int
    levels_: list[int]
    topic_of_: Labels

    _family, _settings_kind = SPHERICAL_NORMAL, TopicSettings

    def __init__(
        self,
        n_topics: int | None = None,
        *,
        random_state: RandomState = None,
        on_invalid: str = "raise",
        half_life: float | None = None,
        recall: float = 1.0,
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_topics = n_topics
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.recall, self.memory_limit, self.n_jobs = recall, memory_limit, n_jobs
        self.checkpoint, self.verbose = checkpoint, verbose

    def cut(self, n: int) -> Self:
        """A copy of this fit with `n` topics: from 1 to the number of components. It reads no data.

        Each topic of a finer cut lies inside one topic of a broader cut, row for row. The larger
        part of a topic that is split keeps its id.
        """
        model = self._model.cut(n)
        return clone(self).set_params(n_topics=model.fitted.n_clusters)._adopt(model)

    def _adopt(self, model: Model) -> Self:
        tree = model.fitted.tree
        assert tree is not None
        self.n_topics_, self.levels_ = tree.n_topics, tree.levels
        self.topic_of_ = tree.topic_of.copy()
        return super()._adopt(model)

"""The mixture of topics."""

from __future__ import annotations

from typing import Self

from sklearn.base import clone

from snstream.estimators.density import Density
from snstream.estimators.holding import Labels
from snstream.io.storage.places import PathLike
from snstream.model.family import SPHERICAL_NORMAL
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState, TopicSettings


class TopicMixture(Density):
    """A tree of topics, each a group of spherical normal components, so of any shape.

    The components are fitted to all rows, and merged along the links that those rows make between
    them. A row's membership in a topic is about the share of its neighbours that lie there. `X` may
    be anything that `open_source` takes. Copies and close versions of a row count little in finding
    the topics; `sample_weight` decides which rows are sampled, and what they weigh in the
    components.

    Parameters
    ----------
    n_topics
        A number, or None to choose the topics branch by branch. `update` then grows them too.
    min_topic_size
        About the fewest rows that a topic of the finest level should have. None follows the size
        of the data.
    effort
        "auto", or "quick" for a shorter search for the components of a corpus of over about 40,000
        rows. A smaller one has no such search.
    recall
        As for `SphericalNormalMixture`. None is exact up to 4,096 components, and 0.99 beyond.
    random_state, on_invalid, half_life, memory_limit, n_jobs, checkpoint, verbose
        As for `SphericalNormalMixture`.

    Attributes
    ----------
    n_topics_, levels_
        The number of ids in use; and that of each of up to 8 levels, from the broadest to the
        finest that the data supports. A fit's own cut is one of them. After an update, they also
        count the ids of topics that have merged into others, which no row gets.
    min_topic_size_
        What the fit took for it. None for a model of format version 3.
    means_, weights_, topic_of_
        For each component: its direction, its weight and its topic.
    n_samples_seen_, n_skipped_, recall_, history_, last_update_
        As for `SphericalNormalMixture`.
    """

    n_topics_: int
    levels_: list[int]
    min_topic_size_: int | None
    topic_of_: Labels

    _family, _settings_kind = SPHERICAL_NORMAL, TopicSettings

    def __init__(
        self,
        n_topics: int | None = None,
        *,
        min_topic_size: int | None = None,
        effort: str = "auto",
        random_state: RandomState = None,
        on_invalid: str = "raise",
        half_life: float | None = None,
        recall: float | None = None,
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_topics, self.min_topic_size, self.effort = n_topics, min_topic_size, effort
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.recall, self.memory_limit, self.n_jobs = recall, memory_limit, n_jobs
        self.checkpoint, self.verbose = checkpoint, verbose

    def cut(self, n: int | None = None, *, level: int | None = None) -> Self:
        """A copy of this fit with `n` topics, or with those of a `level`. It reads no data.

        `n` may be from 1 to the number of components, and level 1 is the broadest. Each topic of a
        finer cut lies inside one topic of a broader cut, row for row. The copy has the same levels.

        `update` keeps the ids of the levels and of the cut in use. So to keep those of another
        number through updates that grow, update the copy.
        """
        model = self._model.cut(n, level)
        return clone(self).set_params(**model.settings.as_options())._adopt(model)

    def _adopt(self, model: Model) -> Self:
        tree = model.fitted.tree
        assert tree is not None
        self.n_topics_, self.levels_ = tree.n_topics, list(tree.levels)
        self.min_topic_size_ = tree.min_topic_size
        self.topic_of_ = tree.topic_of.copy()
        return super()._adopt(model)

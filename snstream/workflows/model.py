"""A model as the workflows take and give it; loading and saving one."""

from __future__ import annotations

import io
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.recall import recall_for
from snstream.io.outputs.archive import (
    archive_bytes,
    parse_archive,
    read_archive,
    understanding,
    write_archive,
)
from snstream.io.outputs.labels.columns import Extras, Origin, Wanted
from snstream.io.outputs.model_file import model_from, model_parts
from snstream.io.sources.arrays.memory import ArraySource
from snstream.io.sources.base import Source
from snstream.io.sources.dimensions import check_order
from snstream.io.storage.places import Place
from snstream.kernels.scorer import Scorer
from snstream.kernels.votes import Labeller, TopicScorer
from snstream.model.family import FAMILIES
from snstream.model.fitted import Fitted
from snstream.model.ledger import code_of
from snstream.model.titles import levels_of, stand_in, titles_at
from snstream.refit.foreign import RowCheck
from snstream.workflows import validation as check
from snstream.workflows.settings import Settings, TopicSettings

_KINDS = "SphericalNormalMixture", "VonMisesFisherMixture", "GeodesicKMeans", "SphericalKMeans"


@dataclass(frozen=True, eq=False)
class Model:
    settings: Settings
    fitted: Fitted
    scorer: Labeller
    feature_names: tuple[str, ...] = ()
    """Of its dimensions, if it was fitted to a table with a named column for each."""
    revisions: Mapping[str, str] = field(default_factory=dict)
    """The revision that it last read from or saved to each location."""
    refitted: bool = False
    title: str = "the model"
    """What messages call it."""
    allows_foreign: bool = False
    """Whether it takes rows that seem to come from another embedding model."""

    @classmethod
    def of(cls, settings: Settings, fitted: Fitted, feature_names: Any = ()) -> Model:
        return cls(settings, fitted, _labeller_of(fitted), tuple(feature_names))

    @property
    def kind(self) -> str:
        """The name of its estimator."""
        if self.fitted.tree is not None:
            return "TopicMixture"
        return dict(zip(FAMILIES, _KINDS, strict=True))[self.settings.family.name]

    @property
    def components(self) -> Scorer:
        """What gives the densities: it knows neither topics nor biases."""
        if (parameters := self.fitted.parameters).biases is not None:
            return Scorer(replace(parameters, biases=None))
        return self.scorer if isinstance(self.scorer, Scorer) else self.scorer.mixture

    @property
    def recall(self) -> float:
        """What its labels must reach."""
        return recall_for(self.settings.checked_recall(), self.fitted.parameters.n_components)

    @property
    def levels(self) -> tuple[int, ...]:
        if (tree := self.fitted.tree) is None:
            raise ValueError(f"{self.title} has no levels: `snstream topics` fits such models")
        return tree.levels

    @property
    def row_weight(self) -> float:
        return self.fitted.record.row_weight

    def refitted_to(self, fitted: Fitted) -> Model:
        same = fitted.estimate is self.fitted.estimate and fitted.tree is self.fitted.tree
        scorer = self.scorer if same else _labeller_of(fitted)
        return replace(self, fitted=fitted, scorer=scorer, refitted=True)

    def cut(self, n_topics: Any = None, level: Any = None) -> Model:
        """By the number of topics, or by that of a level."""
        if (tree := self.fitted.tree) is None:
            raise ValueError(
                f"{self.title} has no topics to cut: `snstream topics` fits such models"
            )
        if (n_topics is None) == (level is None):
            raise ValueError("give either a number of topics or a level, and not both")
        assert isinstance(self.settings, TopicSettings)
        given: int | None
        if level is None:
            count = given = check.whole_number("the number of topics", n_topics)
        elif (level := check.whole_number("level", level)) > len(tree.levels):
            raise ValueError(f"{self.title} has the levels 1 to {len(tree.levels)}, not {level}")
        else:  # The model chose the number, so its updates may go on choosing.
            count = tree.levels[level - 1]
            given = self.settings.n_topics and count
        if count > tree.most_topics:
            raise ValueError(
                f"{self.title} has {len(tree.leaves):,} components, too few for {count:,} topics. "
                "Fit again with that number"
            )
        fitted, record = (
            replace(self.fitted, tree=replace(tree, n_topics=count)),
            self.fitted.record,
        )
        if count != tree.n_topics and not tree.level_of(tree.n_topics):
            # A cut that is no level has its titles only while it is in use.
            fitted = fitted.noting(titles=record.titles | {"0": {}}, names=record.names | {"0": {}})
        settings = replace(self.settings, n_topics=given)
        return replace(self, settings=settings, fitted=fitted, scorer=_labeller_of(fitted))

    def checked_top(self, top: Any) -> int:
        return min(check.whole_number("top", top), self.fitted.n_clusters)

    def wanted(self, top: Any, outliers: Any, extras: Extras) -> Wanted:
        """What its labels are to hold, given what a user asks for."""
        fitted, titles = self.fitted, []
        if extras.map and (fitted.tree is None or fitted.tree.places is None):
            raise ValueError(f"{self.title} has no map: `snstream topics` fits models with one")
        if extras.titles:
            known = titles_at(fitted, levels_of(fitted)[fitted.n_clusters])
            titles = [known.get(at) or stand_in(fitted, at) for at in range(fitted.n_clusters)]
        return Wanted(
            self.checked_top(top),
            outliers is not None,
            self.levels if extras.levels else (),
            extras.map,
            tuple(titles),
            extras.columns,
        )

    def check_titled(self, extras: Extras) -> None:
        fitted = self.fitted
        if extras.titles and not titles_at(fitted, levels_of(fitted)[fitted.n_clusters]):
            raise ValueError(
                f"{self.title} has no titles for these {fitted.noun}s. A fit or an update finds "
                "them with --titles (titles=True)"
            )

    def check_unbalanced(self, purpose: str) -> None:
        if self.fitted.parameters.biases is not None:
            raise ValueError(
                f"{purpose} cannot keep the clusters of a balanced model even: fit again"
            )

    def check_width(self, n_columns: int, name: str) -> None:
        if n_columns != (width := self.fitted.parameters.p + 1):
            raise DataError(
                f"{name} has {n_columns} features, but {self.title} is expecting "
                f"{width} features as input"
            )

    @property
    def no_rows(self) -> Source:
        """In place of an input that is too empty to tell its width."""
        return ArraySource(np.empty((0, self.fitted.parameters.p + 1), np.float32))

    def checked(self, source: Source) -> Source:
        """The source, if it has the model's columns."""
        self.check_width(source.n_columns, source.name)
        names, known = source.feature_names, self.feature_names
        # Between frames scikit-learn insists on equal names. Files name dimensions in many ways.
        between_frames = source.is_frame and not any(e["root"] for e in self.fitted.record.ledger)
        if between_frames and names and known and names != known:
            raise DataError(
                "The feature names should match those that were passed during fit, in the same "
                f"order: {source.name} starts with {list(names[:5])}, "
                f"the model with {list(known[:5])}"
            )
        check_order(source.dimension_names, source.name, known, self.title)
        return source

    def accepted(self, source: Source) -> Source:
        """The source, if it has the model's columns and comes from its embedding model."""
        self.checked(source)
        if (check_rows := self.row_check) is not None:
            check_rows(self.scorer, source)
        return source

    @property
    def row_check(self) -> RowCheck | None:
        return None if self.allows_foreign else RowCheck.of(self.fitted, self.title)

    def allowing(self, allow_foreign: Any) -> Model:
        return replace(self, allows_foreign=check.flag("allow_foreign", allow_foreign))

    @property
    def origin(self) -> Origin:
        """What its labels say of it."""
        record, tree = self.fitted.record, self.fitted.tree
        cut = "1" if tree is None else str(tree.level_of(tree.n_topics) or f"n{tree.n_topics}")
        named = code_of(repr(record.names)) if record.names else ""
        return Origin(record.fit, str(record.refitted_at), cut, named=named)


def _labeller_of(fitted: Fitted) -> Labeller:
    parameters, tree = fitted.parameters, fitted.tree
    return Scorer(parameters) if tree is None else TopicScorer(parameters, tree)


def load(place: Place, **changed_settings: Any) -> Model:
    model, revision = _from_parts(read_archive(place, "model"), place, changed_settings)
    return replace(model, revisions={place.location: revision})


def save(model: Model, place: Place) -> Model:
    """A refitted model does not replace its file if another update was saved there since."""
    header, arrays = _parts(model)
    replaces = model.revisions.get(place.location) if model.refitted else None
    write_archive(place, "model", header, arrays, replaces)
    return replace(model, revisions={**model.revisions, place.location: header["revision"]})


def to_bytes(model: Model) -> bytes:
    """What `save` would write."""
    return archive_bytes("model", *_parts(model))


def from_bytes(content: bytes, name: str) -> Model:
    return _from_parts(parse_archive(io.BytesIO(content), name, "model"), name, {})[0]


def _from_parts(parts: tuple[Any, Any], name: object, changes: dict[str, Any]) -> tuple[Model, str]:
    with understanding(name, "model"):
        fitted, options, revision = model_from(*parts)
        names = options.pop("feature_names")
        kind = Settings if fitted.tree is None else TopicSettings
        settings = kind.of(fitted.variant.family, options | changes)
    return Model.of(settings, fitted, names), revision


def _parts(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    options = dict(sorted(model.settings.as_options(stored=True).items()))
    for name, value in options.items():
        if isinstance(value, np.random.Generator | np.random.RandomState):
            options[name] = model.fitted.record.seed
        elif isinstance(value, np.generic):
            options[name] = value.item()
        elif name.endswith("s_init") and value is not None:
            options[name] = np.asarray(value, np.float64)
    return model_parts(model.fitted, options | {"feature_names": list(model.feature_names)})

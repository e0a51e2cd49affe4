"""What a user asks of a model, as given; and its checked forms for the layers below."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from snstream.execution.choice import executor_for
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.execution.local import LocalExecutor
from snstream.execution.resources import Resources
from snstream.execution.weighing import weighed
from snstream.fitting.options import FitOptions
from snstream.io.sources.base import Source
from snstream.io.sources.weights import Weights
from snstream.io.storage.places import PathLike
from snstream.model.family import SPHERICAL_NORMAL, Family
from snstream.model.parameters import Variant
from snstream.workflows import validation as check
from snstream.workflows.limits import check_options, differing

RandomState = int | np.random.Generator | np.random.RandomState | None

_RUN_OPTIONS = {"memory_limit", "n_jobs", "checkpoint", "verbose"}
_MIXTURE_OPTIONS = {"concentration", "assignment", "weights_init", "concentrations_init"}


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `SphericalNormalMixture`, for any family. Each is checked as it is used."""

    family: Family = SPHERICAL_NORMAL
    n_components: int = 1
    concentration: str | float = "shared"
    assignment: str = "soft"
    init: str = "auto"
    effort: str = "auto"
    means_init: ArrayLike | None = None
    weights_init: ArrayLike | None = None
    concentrations_init: ArrayLike | None = None
    max_iter: int | None = None
    tol: float | None = None
    n_init: int = 1
    random_state: RandomState = None
    stop_on: str = "likelihood"
    on_invalid: str = "raise"
    half_life: float | None = None
    recall: float | None = 1.0
    balanced: bool = False
    memory_limit: str | int | None = None
    n_jobs: int | None = None
    checkpoint: PathLike | None = None
    verbose: bool = False

    @classmethod
    def of(cls, family: Family, options: dict[str, Any]) -> Self:
        """From options under the estimators' names."""
        return cls(family, **{k.replace("_clusters", "_components"): options[k] for k in options})

    @property
    def count_name(self) -> str:
        return "n_components" if self.family.mixture else "n_clusters"

    def as_options(self, stored: bool = False) -> dict[str, Any]:
        """The inverse of `of`. What describes a machine or a run is not `stored` in a file."""
        absent = {"family", "n_components", *(_RUN_OPTIONS if stored else ())}
        absent |= set() if self.family.mixture else _MIXTURE_OPTIONS
        options = {name: value for name, value in vars(self).items() if name not in absent}
        return {self.count_name: self.n_components, **options}

    def check_for(self, *facts: str) -> None:
        """Refuse, or warn of, the options that are not at their defaults and cannot be honoured."""
        check_options(differing(vars(self), vars(Settings)), *facts)

    @property
    def skips_invalid(self) -> bool:
        return check.one_of("on_invalid", self.on_invalid, ("raise", "skip")) == "skip"

    @property
    def resources(self) -> Resources:
        return Resources.of(self.memory_limit, self.n_jobs)

    def checked_half_life(self) -> float | None:
        return None if self.half_life is None else check.number("half_life", self.half_life, 1)

    def checked_recall(self) -> float | None:
        return check.number("recall", self.recall, 0.5, 1)

    @property
    def is_quick(self) -> bool:
        return check.one_of("effort", self.effort, ("auto", "quick")) == "quick"

    def executor(
        self, source: Source, weights: Weights | None = None, keep: bool = False
    ) -> Executor:
        """Where the passes over `source` run. With `keep`, there will be several."""
        data = Dataset(source, weights, self.skips_invalid)
        executor = executor_for(data, self.resources, bool(self.verbose), keep)
        self.check_for(
            "sparse rows" if source.sparse else "dense rows",
            "threads" if isinstance(executor, LocalExecutor) else "cluster",
        )
        if weights is not None and source.n_rows:
            executor.data = weighed(executor)
        return executor

    def surveyor(self, source: Source) -> Executor:
        """For a pass before the work itself, which says all that there is to say of the options."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return executor_for(Dataset(source), self.resources, bool(self.verbose), False)

    def fit_options(self, n_columns: int) -> FitOptions:
        count = check.whole_number(self.count_name, self.n_components)
        check.model_fits(count, n_columns, self.resources)
        shape, means, max_iter = (count, n_columns), self.means_init, self.max_iter
        options = FitOptions(
            Variant(self.family, "shared", "hard"),
            count,
            check.seed_of(self.random_state),
            init=check.one_of("init", self.init, ("auto", "kmeans", "k-means++", "random")),
            quick=self.is_quick,
            means=None if means is None else check.directions("means_init", means, shape),
            max_iter=None if max_iter is None else check.whole_number("max_iter", max_iter),
            tol=None if self.tol is None else check.number("tol", self.tol, 0),
            stop_on=check.one_of("stop_on", self.stop_on, ("likelihood", "memberships")),
            n_init=check.whole_number("n_init", self.n_init),
            recall=self.checked_recall(),
            balanced=check.flag("balanced", self.balanced),
        )
        return self._for_mixture(options) if self.family.mixture else options

    def _for_mixture(self, options: FitOptions) -> FitOptions:
        rule = check.concentration_rule(self.concentration)
        assignment = check.one_of("assignment", self.assignment, ("soft", "hard", "stochastic"))
        weights = concentrations = None
        if self.weights_init is not None:
            weights = check.weights("weights_init", self.weights_init, options.n_components)
            weights /= weights.sum()
        if self.concentrations_init is not None:
            concentrations = check.concentrations(self.concentrations_init, options.n_components)
        variant = Variant(self.family, rule, assignment)
        return replace(options, variant=variant, weights=weights, concentrations=concentrations)


@dataclass(frozen=True, eq=False)
class TopicSettings(Settings):
    """The options of `TopicMixture`. One pass follows the finding of its components."""

    n_topics: int | None = None
    min_topic_size: int | None = None
    recall: float | None = None

    def as_options(self, stored: bool = False) -> dict[str, Any]:
        names = {"n_topics", "min_topic_size", "random_state", "on_invalid", "half_life", "recall"}
        names |= {"effort", *_RUN_OPTIONS}
        return {name: value for name, value in super().as_options(stored).items() if name in names}

    def checked_recall(self) -> float | None:
        return None if self.recall is None else super().checked_recall()

    def checked_min_topic_size(self) -> int | None:
        least = self.min_topic_size
        return None if least is None else check.whole_number("min_topic_size", least)

    def fit_options(self, n_columns: int) -> FitOptions:
        count = 0 if self.n_topics is None else check.whole_number("n_topics", self.n_topics)
        check.model_fits(count, n_columns, self.resources)
        return FitOptions(
            Variant(self.family),
            count,
            check.seed_of(self.random_state),
            init="topics",
            quick=self.is_quick,
            max_iter=1,
            recall=self.checked_recall(),
            min_topic_size=self.checked_min_topic_size(),
        )

"""What the two mixtures add: their options, memberships, densities and criteria."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from snstream.estimators.core.clusterer import Clusterer
from snstream.estimators.core.predictor import log_density
from snstream.execution.executor import Executor
from snstream.fitting.options import FitOptions
from snstream.io.sources.base import Source
from snstream.io.storage.places import PathLike
from snstream.kernels.layout import Assignments
from snstream.model.criteria import information_criteria
from snstream.model.fitted import Fitted
from snstream.model.parameters import Variant
from snstream.model.sampling import draw_points
from snstream.workflows import validation


class Mixture(Clusterer):
    _count_name = "n_components"

    def __init__(
        self,
        n_components: int = 1,
        *,
        concentration: str | float = "shared",
        assignment: str = "soft",
        init: str = "auto",
        means_init: Any = None,
        weights_init: Any = None,
        concentrations_init: Any = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int = 1,
        random_state: Any = None,
        stop_on: str = "likelihood",
        on_invalid: str = "raise",
        half_life: float | None = None,
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
        checkpoint: PathLike | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.concentration = concentration
        self.assignment = assignment
        self.weights_init = weights_init
        self.concentrations_init = concentrations_init
        self.init, self.means_init, self.n_init = init, means_init, n_init
        self.max_iter, self.tol, self.stop_on = max_iter, tol, stop_on
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.memory_limit, self.n_jobs = memory_limit, n_jobs
        self.checkpoint, self.verbose = checkpoint, verbose

    def predict_proba(self, X: Any, top: int | None = None) -> Any:
        """Each row's memberships: shape (n, K). A skipped row has NaN.

        With `top`, a SciPy CSR array of the `top` largest in each row; a skipped row is empty.
        """
        if top is None:
            return self._for_each_row(X, None, _all_memberships)
        top = self._checked_top(top)
        return self._for_each_row(X, top, _top_memberships, partial(_as_csr, self._n_features_out))

    def score_samples(self, X: Any) -> Any:
        """Each row's log-density, on the sphere's surface measure."""
        return self._for_each_row(X, 1, log_density)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows."""
        fit = self._evaluate(X, sample_weight)
        return fit.log_likelihood / fit.weight

    def sample(self, n_samples: int = 1, random_state: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and return them with their components. The default seed is the estimator's."""
        self._check_fitted()
        count = validation.whole_number("n_samples", n_samples)
        seed = validation.seed_of(self.random_state if random_state is None else random_state)
        rng, parameters = np.random.default_rng(seed), self._fitted.parameters
        labels = rng.choice(parameters.n_components, count, p=parameters.weights)
        rows = np.empty((count, self.n_features_in_))
        for label in np.unique(labels):
            mean, concentration = parameters.means[label], parameters.concentrations[label]
            own = np.flatnonzero(labels == label)
            rows[own] = draw_points(self._family, mean, concentration, len(own), rng)
        return rows, labels

    def aic(self, X: Any) -> float:
        """Akaike's information criterion. For all four criteria, lower is better."""
        return self._criteria(X)["aic"]

    def aicc(self, X: Any) -> float:
        """AIC corrected for small samples; infinite without more rows than parameters."""
        return self._criteria(X)["aicc"]

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion."""
        return self._criteria(X)["bic"]

    def hqic(self, X: Any) -> float:
        """The Hannan-Quinn information criterion."""
        return self._criteria(X)["hqic"]

    def _criteria(self, X: Any) -> dict[str, float]:
        fit = self._evaluate(X)
        count = self._fitted.variant.count_parameters(self._n_features_out, self.n_features_in_ - 1)
        return information_criteria(fit.log_likelihood, count, fit.weight)

    def _options(self, executor: Executor) -> FitOptions:
        options = super()._options(executor)
        rule = validation.concentration_rule(self.concentration)
        assignment = validation.one_of(
            "assignment", self.assignment, ("soft", "hard", "stochastic")
        )
        weights = concentrations = None
        if self.weights_init is not None:
            weights = validation.weights("weights_init", self.weights_init, options.n_components)
            weights /= weights.sum()
        if self.concentrations_init is not None:
            if not isinstance(rule, str):
                raise ValueError("concentrations_init cannot go with a fixed concentration")
            concentrations = validation.concentrations(
                self.concentrations_init, options.n_components
            )
        variant = Variant(self._family, rule, assignment)
        return replace(options, variant=variant, weights=weights, concentrations=concentrations)

    def _adopt(self, fitted: Fitted, first_source: Source | None = None) -> None:
        super()._adopt(fitted, first_source)
        self.concentrations_ = fitted.parameters.concentrations


def _all_memberships(found: Assignments) -> tuple[np.ndarray]:
    return (found.probability / found.probability.sum(axis=1, keepdims=True),)


def _top_memberships(found: Assignments) -> tuple[np.ndarray, np.ndarray]:
    return found.label, found.probability / np.maximum(found.probability.sum(1, keepdims=True), 1)


def _as_csr(n_components: int, labels: np.ndarray, probabilities: np.ndarray) -> Any:
    valid = labels[:, 0] >= 0
    starts = np.concatenate([[0], np.cumsum(valid * labels.shape[1])])
    arrays = probabilities[valid].ravel(), labels[valid].ravel(), starts
    matrix = sparse.csr_array(arrays, shape=(len(labels), n_components))
    matrix.sort_indices()
    return matrix

"""The two mixtures: their options, samples and criteria."""

from __future__ import annotations

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from snstream.estimators.density import Density
from snstream.estimators.flat import FlatEstimator
from snstream.estimators.holding import Floats
from snstream.io.sources.opening import open_source
from snstream.io.storage.places import PathLike
from snstream.model.criteria import information_criteria
from snstream.model.family import SPHERICAL_NORMAL, VON_MISES_FISHER
from snstream.model.sampling import draw_points
from snstream.workflows import validation
from snstream.workflows.label import likelihood
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState


class Mixture(Density, FlatEstimator):
    concentrations_: Floats

    def __init__(
        self,
        n_components: int = 1,
        *,
        concentration: str | float = "shared",
        assignment: str = "soft",
        init: str = "auto",
        effort: str = "auto",
        means_init: ArrayLike | None = None,
        weights_init: ArrayLike | None = None,
        concentrations_init: ArrayLike | None = None,
        max_iter: int | None = None,
        tol: float | None = None,
        n_init: int = 1,
        random_state: RandomState = None,
        stop_on: str = "likelihood",
        on_invalid: str = "raise",
        half_life: float | None = None,
        recall: float = 1.0,
        balanced: bool = False,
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
        self.init, self.effort, self.means_init, self.n_init = init, effort, means_init, n_init
        self.max_iter, self.tol, self.stop_on = max_iter, tol, stop_on
        self.random_state, self.on_invalid, self.half_life = random_state, on_invalid, half_life
        self.recall, self.memory_limit, self.n_jobs = recall, memory_limit, n_jobs
        self.balanced, self.checkpoint, self.verbose = balanced, checkpoint, verbose

    def sample(
        self, n_samples: int = 1, random_state: RandomState = None
    ) -> tuple[Floats, np.ndarray]:
        """Draw rows, and return them with their components. The default seed is the estimator's."""
        count = validation.whole_number("n_samples", n_samples)
        seed = validation.seed_of(self.random_state if random_state is None else random_state)
        rng = np.random.default_rng(seed)
        parameters = self._model.fitted.parameters
        labels = rng.choice(parameters.n_components, count, p=parameters.weights)
        rows = np.empty((count, self.n_features_in_))
        for label in np.unique(labels):
            mean, concentration = parameters.means[label], parameters.concentrations[label]
            own = np.flatnonzero(labels == label)
            rows[own] = draw_points(self._family, mean, concentration, len(own), rng)
        return rows, labels

    def aic(self, X: object) -> float:
        """Akaike's information criterion. For all four criteria, lower is better."""
        return self._criteria(X)["aic"]

    def aicc(self, X: object) -> float:
        """AIC corrected for small samples; infinite without more rows than parameters."""
        return self._criteria(X)["aicc"]

    def bic(self, X: object) -> float:
        """The Bayesian information criterion."""
        return self._criteria(X)["bic"]

    def hqic(self, X: object) -> float:
        """The Hannan-Quinn information criterion."""
        return self._criteria(X)["hqic"]

    def _criteria(self, X: object) -> dict[str, float]:
        fit = likelihood(self._model, open_source(X))
        count = self._fitted.variant.count_parameters(self._n_features_out, self.n_features_in_ - 1)
        return information_criteria(fit.log_likelihood, count, fit.weight)

    def _adopt(self, model: Model) -> Self:
        self.concentrations_ = model.fitted.parameters.concentrations
        return super()._adopt(model)


class SphericalNormalMixture(Mixture):
    """A mixture of spherical normal laws: density ∝ exp(-concentration θ² / 2) at angle θ.

    Rows are normalised as they are read. `X` may be anything that `open_source` takes. An option
    that cannot be honoured in some case is refused or warned of there, by name.

    Parameters
    ----------
    n_components
        The number of clusters, K.
    concentration
        "shared" (one for all), "separate" (one each), or a fixed number from 1e-6 to 1e8.
        Separate ones fit better but cluster worse, since broad components swallow rows.
    assignment
        How a row is shared in fitting: "soft", "hard" or "stochastic".
    init
        "auto" is the full search. "kmeans", "k-means++" and "random" seed plain EM.
    effort
        "auto", or "quick" for a shorter search, which gives up 1% to 2% of the mean cosine.
    means_init, weights_init, concentrations_init
        With `means_init`, plain EM starts exactly there. The weights then default to equal ones,
        and the concentration to the one that suits the nearest-mean partition.
    max_iter, tol
        The most full passes, and the change in mean log-likelihood at which they stop. By default
        up to 3 passes follow the search, and 100 a plain start. Give `tol` for full convergence,
        in up to 1,000 passes; `tol=0` runs all of `max_iter`.
    n_init
        Restarts; the likeliest is kept. The search makes at least so many, on its sample alone.
    random_state
        One seed gives one model, whatever the threads or the cluster.
    stop_on
        "likelihood", or "memberships": `tol` then bounds their root mean square change.
    on_invalid
        "raise", or "skip": zero, null and non-finite rows are counted and labelled -1.
    half_life
        For `update` and `partial_fit`: after this many new rows, old ones count half.
    recall
        At 1, full passes and labels are exact. Below it, from 0.5, a row meets only the means near
        it, so that at least this share of rows gets its best cluster. It pays for thousands.
    balanced
        Clusters of nearly equal weight, through a bias for each that `predict` applies too.
    memory_limit
        A size such as "1GB" for the whole process. The default is a quarter of the machine's,
        and at least 1 GB.
    n_jobs
        Threads. The default is all cores. Neither this nor the memory limit binds Dask's workers.
    checkpoint
        A path or URL. The same fit, run again, goes on from there.
    verbose
        Show progress on standard error.

    Attributes
    ----------
    weights_, means_, concentrations_
        Of shapes (K,), (K, d) and (K,).
    n_iter_, converged_
        The full passes made, and whether the stopping rule was met.
    n_samples_seen_, n_skipped_
        The valid rows taken in, and the invalid ones passed over.
    recall_
        The share of a sample that got its best cluster in the last full pass.
    history_
        A dict for each stage: "stage", "rows", "rows_read" and "log_likelihood".
    last_update_
        What the last `update` or `partial_fit` changed.
    """

    _family = SPHERICAL_NORMAL


class VonMisesFisherMixture(Mixture):
    """A mixture of von Mises-Fisher laws: density ∝ exp(concentration cos θ) at angle θ.

    Its options, methods and attributes are those of `SphericalNormalMixture`.
    """

    _family = VON_MISES_FISHER

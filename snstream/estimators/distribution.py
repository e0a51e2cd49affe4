"""One spherical normal law, and the Fréchet mean that is its maximum-likelihood location."""

from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from snstream.errors import DataError, warn
from snstream.execution.assign import Assign, assign_all
from snstream.fitting.frechet import STEP_RULES, Visit, find_mean
from snstream.io.sources.opening import open_source
from snstream.kernels.scorer import Scorer
from snstream.model.concentration import (
    MAX_CONCENTRATION,
    MIN_CONCENTRATION,
    Derivatives,
    Method,
    solve_concentration,
)
from snstream.model.family import SPHERICAL_NORMAL
from snstream.model.parameters import Parameters
from snstream.model.sampling import draw_points
from snstream.workflows import validation
from snstream.workflows.label import is_dask_array, log_density
from snstream.workflows.settings import Settings
from snstream.workflows.validation import row_weights


def frechet_mean(
    X: Any,
    sample_weight: Any = None,
    *,
    step: str = "curvature",
    tol: float | None = None,
    max_iter: int = 1000,
    on_invalid: str = "raise",
    memory_limit: str | int | None = None,
    n_jobs: int | None = None,
) -> np.ndarray:
    """The unit vector with the least weighted mean squared angle to the rows of `X`.

    It is unique if the rows lie within one hemisphere. Otherwise the result is the minimum that
    descent reaches from their normalised average.

    Parameters
    ----------
    X
        Anything that `open_source` takes. Rows are normalised as they are read.
    sample_weight
        One non-negative weight for each row.
    step
        "curvature" scales each step by the loss's curvature, and needs the fewest passes.
        "line-search" and "fixed" (0.25 times the gradient) are the paper's rules.
    tol, max_iter
        The length of the gradient at which to stop, and the most steps. The default `tol` is
        1e-11 for float64 rows and 1e-6 for narrower ones.
    on_invalid, memory_limit, n_jobs
        As for `SphericalNormalMixture`.
    """
    settings = Settings(on_invalid=on_invalid, memory_limit=memory_limit, n_jobs=n_jobs)
    return _descend(X, sample_weight, settings, step, tol, max_iter).point


class SphericalNormal:
    """The law on the unit sphere with density ∝ exp(-concentration θ² / 2) at angle θ to `mean`.

    Parameters
    ----------
    mean
        A vector of two or more entries. It is normalised.
    concentration
        A number from 1e-6 to 1e8.
    """

    def __init__(self, mean: Any, concentration: float) -> None:
        if np.ndim(mean) != 1 or len(mean) < 2:
            raise ValueError(f"mean must be a vector of 2 or more entries, not {np.shape(mean)}")
        means = validation.directions("mean", [mean], (1, len(mean)))
        concentration = validation.number(
            "concentration", concentration, MIN_CONCENTRATION, MAX_CONCENTRATION
        )
        self._scorer = Scorer(Parameters.even(SPHERICAL_NORMAL, means, concentration))

    @property
    def mean(self) -> np.ndarray:
        return self._scorer.parameters.means[0].copy()

    @property
    def concentration(self) -> float:
        return float(self._scorer.parameters.concentrations[0])

    @classmethod
    def fit(
        cls,
        X: Any,
        sample_weight: Any = None,
        *,
        step: str = "curvature",
        method: Method = "newton",
        derivatives: Derivatives = "exact",
        tol: float | None = None,
        max_iter: int = 1000,
        on_invalid: str = "raise",
        memory_limit: str | int | None = None,
        n_jobs: int | None = None,
    ) -> Self:
        """The weighted maximum-likelihood fit, in bounded memory.

        The concentration is found by `method` ("newton" or "halley") with "exact" or "finite"
        `derivatives`. It is 1e8 for copies of one row, and 1e-6 for rows that spread as widely as
        the uniform law. The other options are those of `frechet_mean`.
        """
        validation.one_of("method", method, ("newton", "halley"))
        validation.one_of("derivatives", derivatives, ("exact", "finite"))
        settings = Settings(on_invalid=on_invalid, memory_limit=memory_limit, n_jobs=n_jobs)
        found = _descend(X, sample_weight, settings, step, tol, max_iter)
        p = len(found.point) - 1
        root = solve_concentration(SPHERICAL_NORMAL, p, found.loss, method, derivatives)
        return cls(found.point, float(root))

    def logpdf(self, X: Any) -> Any:
        """Each row's log-density on the sphere's surface measure; a number for a single point.

        Rows are normalised as they are read. A Dask array gives a lazy Dask array.
        """
        if _is_one_point(X):
            return self.logpdf(np.asarray(X)[None])[0]
        job = Assign(self._scorer, 1, log_density)
        if is_dask_array(X):
            from snstream.workflows.lazy import assign_lazily

            if not np.isnan(X.shape[1]):
                self._check_width(X.shape[1], "X")
            return assign_lazily(X, job, np.asarray, skip_invalid=False)
        source = open_source(X)
        self._check_width(source.n_columns, source.name)
        validation.has_rows(source)
        return assign_all(Settings().executor(source), job)[0]

    def pdf(self, X: Any) -> Any:
        """Each row's density. In high dimension it leaves the range of floats: use `logpdf`."""
        return np.exp(self.logpdf(X))

    def rvs(self, size: int = 1, random_state: Any = None) -> np.ndarray:
        """Exact draws, as unit rows: shape (size, d)."""
        size = validation.whole_number("size", size, 0)
        rng = np.random.default_rng(validation.seed_of(random_state))
        return draw_points(SPHERICAL_NORMAL, self.mean, self.concentration, size, rng)

    def __repr__(self) -> str:
        mean = np.array2string(self.mean, precision=4, separator=", ", threshold=8)
        return f"{type(self).__name__}(mean={mean}, concentration={self.concentration:.6g})"

    def _check_width(self, n_columns: int, name: str) -> None:
        if n_columns != (width := self._scorer.parameters.p + 1):
            raise DataError(f"{name} has {n_columns} columns, but the mean has {width}")


def _descend(
    X: Any, sample_weight: Any, settings: Settings, step: str, tol: float | None, max_iter: int
) -> Visit:
    source = open_source(X)
    executor = settings.executor(source, row_weights(sample_weight, source), keep=True)
    validation.one_of("step", step, STEP_RULES)
    tol = None if tol is None else validation.number("tol", tol, 0)
    validation.whole_number("max_iter", max_iter)
    validation.has_rows(executor.source)
    found, converged = find_mean(executor, step, tol, max_iter)
    if not converged and tol != 0:
        message = f"the Fréchet mean did not settle in {max_iter} steps: raise max_iter or tol"
        warn(message, ConvergenceWarning)
    return found


def _is_one_point(X: Any) -> bool:
    """A flat run of numbers, unlike a list of paths or a column of vectors."""
    if isinstance(X, list | tuple):
        return len(X) > 0 and isinstance(X[0], int | float | np.number)
    return getattr(X, "ndim", None) == 1 and getattr(X.dtype, "kind", "O") in "fiub"

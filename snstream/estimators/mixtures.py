"""The two mixtures."""

from sklearn.base import DensityMixin

from snstream.estimators.core.mixture import Mixture
from snstream.estimators.face import Face
from snstream.model.family import SPHERICAL_NORMAL, VON_MISES_FISHER


class SphericalNormalMixture(Mixture, DensityMixin, Face):
    """A mixture of spherical normal laws: density ∝ exp(-concentration θ² / 2) at angle θ.

    Rows are normalised as they are read. `X` may be anything that `open_source` takes.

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
    means_init, weights_init, concentrations_init
        With `means_init`, plain EM starts exactly there. The weights then default to equal ones,
        and the concentration to the one that suits the nearest-mean partition.
    max_iter, tol
        The most full passes, and the change in mean log-likelihood at which they stop. By default
        up to 3 passes follow the search, and 100 a plain start. Give `tol` for full convergence,
        in up to 1,000 passes; `tol=0` runs all of `max_iter`.
    n_init
        Restarts; the likeliest is kept. The search restarts on its sample alone.
    random_state
        One seed gives one model, whatever the threads or the cluster.
    stop_on
        "likelihood", or "memberships": `tol` then bounds their root mean square change.
    on_invalid
        "raise", or "skip": zero, null and non-finite rows are counted and labelled -1.
    half_life
        For `update` and `partial_fit`: after this many new rows, old ones count half.
    memory_limit
        A size such as "1GB" for the whole process. The default is a quarter of the machine's.
    n_jobs
        Threads. The default is all cores.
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
    history_
        A dict for each stage: "stage", "rows", "rows_read" and "log_likelihood".
    last_update_
        The account of the last `update` or `partial_fit`.
    """

    _family = SPHERICAL_NORMAL


class VonMisesFisherMixture(Mixture, DensityMixin, Face):
    """A mixture of von Mises-Fisher laws: density ∝ exp(concentration cos θ) at angle θ.

    Its options, methods and attributes are those of `SphericalNormalMixture`.
    """

    _family = VON_MISES_FISHER

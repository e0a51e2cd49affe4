"""The paper's formulas, written slowly and plainly. Nothing here uses the package."""

import numpy as np
from scipy import integrate, optimize, special


def unit(rows):
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def angles_to(rows, mean):
    rows = unit(rows)
    return 2 * np.arctan2(np.linalg.norm(rows - mean, axis=1), np.linalg.norm(rows + mean, axis=1))


def blobs(n_rows, n_columns, count, spread, seed=0):
    """Rows around `count` random directions, and their labels."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(count, size=n_rows)
    centres = unit(rng.standard_normal((count, n_columns)))
    return centres[labels] + spread * rng.standard_normal((n_rows, n_columns)), labels


def angle_cdf(p, concentration, chordal=False):
    """The angle's distribution function, by trapezoids on a fine grid."""
    grid = np.linspace(1e-12, min(np.pi, 2 * (p**0.5 + 9) / concentration**0.5), 200_001)
    loss = 2 - 2 * np.cos(grid) if chordal else grid**2
    logs = (p - 1) * np.log(np.sin(grid)) - concentration / 2 * loss
    below = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    return lambda angles: np.interp(angles, grid, below / below[-1])


def _moment(p, concentration, power):
    def integrand(r):
        return r**power * np.exp(-concentration * r * r / 2) * np.sin(r) ** (p - 1)

    return integrate.quad(integrand, 0, np.pi, epsabs=0, epsrel=1e-12)[0]


def log_normalizer(p, concentration):
    return np.log(2 * np.pi ** (p / 2) / special.gamma(p / 2) * _moment(p, concentration, 0))


def concentration_for(p, mean_squared_angle):
    def excess(at):
        return _moment(p, at, 2) / _moment(p, at, 0) - mean_squared_angle

    return optimize.brentq(excess, 1e-3, 2e3, xtol=1e-12)


def mean_log_map(rows, mean, weights=None):
    across = unit(rows) - np.outer(unit(rows) @ mean, mean)
    return np.average(unit(across) * angles_to(rows, mean)[:, None], axis=0, weights=weights)


def frechet_mean(rows, weights=None):
    mean = unit(np.average(unit(rows), axis=0, weights=weights))
    while (length := np.linalg.norm(tangent := mean_log_map(rows, mean, weights))) > 1e-13:
        mean = unit(np.cos(length) * mean + np.sin(length) * tangent / length)
    return mean


def log_joint(rows, weights, means, concentrations):
    """log (weight * density) for each row and component of a spherical normal mixture."""
    p = rows.shape[1] - 1
    return np.column_stack(
        [
            np.log(weight) - scale / 2 * angles_to(rows, mean) ** 2 - log_normalizer(p, scale)
            for weight, mean, scale in zip(weights, means, concentrations, strict=True)
        ]
    )


def memberships(rows, weights, means, concentrations):
    return special.softmax(log_joint(rows, weights, means, concentrations), axis=1)


def pair_indices(truth, labels):
    """The Rand and Jaccard indices, from every pair of rows."""
    upper = np.triu_indices(len(truth), 1)
    left, right = ((each[:, None] == each)[upper] for each in (truth, labels))
    return np.mean(left == right), np.sum(left & right) / np.sum(left | right)

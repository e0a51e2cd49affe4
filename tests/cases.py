"""Mixtures with rows, and the comparison of the kernels with the reference."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from snstream.kernels.scorer import Scorer
from snstream.model.family import FAMILIES
from snstream.model.parameters import Parameters
from tests import reference

ROOT = Path(__file__).resolve().parents[1]

SHAPES = [  # rows, columns, components
    (1, 2, 1),
    (53, 2, 5),
    (49, 3, 17),
    (97, 15, 7),
    (47, 16, 16),
    (101, 17, 33),
    (95, 48, 33),
    (131, 49, 65),
    (5, 100, 130),
    (51, 64, 1030),
    (145, 383, 83),
    (25, 1537, 37),
    (31, 4096, 1),
    (29, 4096, 35),
]


def planted(n_rows, n_columns, n_components, seed=0, noise=0.5):
    """float32 rows around well separated means; and their labels, and the means."""
    rng = np.random.default_rng(seed)
    means = reference.unit(rng.standard_normal((n_components, n_columns)))
    labels = rng.permutation(n_rows) % n_components
    rows = means[labels] + noise * rng.standard_normal((n_rows, n_columns)) / np.sqrt(n_columns)
    return rows.astype(np.float32), labels, means


def contested(n_rows, n_columns, n_components, geodesic=True, mixture=True):
    """A model, and rows that lie between two means, so that many have split memberships."""
    rng = np.random.default_rng([n_rows, n_columns, n_components])
    means = reference.unit(rng.standard_normal((n_components, n_columns)))
    first, second = means[rng.integers(n_components, size=(2, n_rows))]
    noise = rng.standard_normal((n_rows, n_columns)) / np.sqrt(n_columns)
    rows = first + second * rng.uniform(0.9, 1.1, (n_rows, 1)) + 0.5 * noise
    weights = rng.dirichlet(np.full(n_components, 5))
    concentrations = rng.choice([60.0, 61.0, 62.5], n_components)
    return reference.Model(means, weights, concentrations, geodesic, mixture), rows


def parameters_of(model):
    kind = model.geodesic, model.mixture
    family = next(f for f in FAMILIES.values() if (f.geodesic, f.mixture) == kind)
    return Parameters(family, model.means, model.weights, model.concentrations)


def gather(scorer, rows, **options):
    totals = scorer.new_totals()
    scorer.accumulate(rows, totals, **options)
    return scorer.statistics(totals, rows.shape[0])


def check_against_reference(model, rows, dense_memberships=False, tolerance=1e-4, scorer=None):
    """Labels, memberships, angles, densities and statistics, soft and hard."""
    scorer = scorer or Scorer(parameters_of(model), dense_memberships)
    unit = reference.unit(rows.toarray() if sparse.issparse(rows) else rows)
    _check_assignments(model, scorer, rows, unit, tolerance)
    row_weights = np.random.default_rng(0).uniform(0, 2, len(unit))
    for assignment in ("soft", "hard") if model.mixture else ("hard",):
        shares, objective = reference.memberships(model, unit, assignment == "hard")
        expected = reference.statistics(model, unit, shares * row_weights[:, None])
        found = gather(scorer, rows, assignment=assignment, row_weights=row_weights)
        for value, wanted in zip((found.counts, found.losses, found.sums), expected, strict=True):
            assert_allclose(value, wanted, rtol=tolerance, atol=tolerance)
        assert_allclose(found.objective, row_weights @ objective, atol=tolerance * len(unit))
        assert_allclose(found.angles.sum(), row_weights.sum())
        assert (found.n_rows, found.n_skipped) == (len(unit), 0)


def _check_assignments(model, scorer, rows, unit, tolerance):
    shares, log_density = reference.memberships(model, unit)
    score, angle = reference.scores(model, unit), reference.angles(unit, model.means)
    for top in {1, min(3, len(model.means))}:
        found, order = scorer.assign(rows, top), np.argsort(-score, axis=1)[:, :top]
        assert_array_equal(found.label, order)
        assert_allclose(found.probability, np.take_along_axis(shares, order, 1), atol=tolerance)
        assert_allclose(found.angle, np.take_along_axis(angle, order, 1), atol=tolerance)
        assert_allclose(found.log_density, log_density, rtol=0, atol=tolerance)
    everything = scorer.assign(rows, None)
    assert_allclose(everything.angle, angle, atol=tolerance)
    if model.mixture:
        assert_allclose(everything.probability, shares, atol=tolerance)


def start_python(*arguments, **environment):
    """Another interpreter, which can import the tests."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **environment},
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    stdout, stderr = process.communicate()
    assert process.returncode == 0, stdout + stderr
    return stdout

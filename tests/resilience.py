"""Data, stores and commands for the tests of clusters, checkpoints and updates."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from unittest import mock

import numpy as np
import zarr
from typer.testing import CliRunner

from snstream import SphericalNormalMixture
from snstream.cli import app
from snstream.io.storage.places import Place
from tests.labels import read_labels

K = 6
FORMATS = ("zarr", "parquet", "csv", "npy")


def topics(n_rows, n_columns=16, seed=0):
    """Rows around K directions, near enough to each other for memberships to be soft."""
    centres = np.random.default_rng(0).standard_normal((K, n_columns))
    rng = np.random.default_rng([1, seed])
    rows = centres[rng.integers(K, size=n_rows)] + 0.7 * rng.standard_normal((n_rows, n_columns))
    return rows.astype(np.float32)


def write_store(path, rows, chunk_rows=1000, **options):
    chunks = chunk_rows, rows.shape[1]
    zarr.create_array(str(path), data=rows, chunks=chunks, overwrite=True, **options)
    return str(path)


def append(path, rows, **options):
    zarr.open_array(str(path), mode="r+", **options).append(rows)


def mixture(kind=SphericalNormalMixture, **options):
    """A quick fit: a plain start and a few passes."""
    return kind(K, **{"init": "random", "max_iter": 3, "tol": 0, "random_state": 0, **options})


def assert_same_model(found, expected):
    for name in ("means_", "weights_", "concentrations_", "n_samples_seen_", "n_iter_"):
        np.testing.assert_array_equal(getattr(found, name, 0), getattr(expected, name, 0), name)
    assert found.history_ == expected.history_


def labels_at(path, storage_options=None):
    return read_labels(Place.of(path, storage_options))


def snstream(*arguments):
    """Run a command in this process. Its errors are raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def update(*arguments):
    return json.loads(snstream("update", *arguments, "--json", "--quiet").stdout)


QUICK = ("-k", K, "--init", "random", "--max-iter", 3, "--tol", 0, "--quiet")
"""The flags for the fit of `mixture()`."""

_SIGNALLED = """
import os, signal, sys
name, target, count, number = sys.argv[1:5]
change, seen = getattr(os, name), []
def counted(*arguments):
    seen.extend(argument for argument in arguments[-1:] if target in str(argument))
    if len(seen) == int(count):
        seen.append(None)
        signal.raise_signal(int(number))
    return change(*arguments)
setattr(os, name, counted)
signal.signal(signal.SIGINT, signal.default_int_handler)
del sys.argv[1:5]
from snstream.cli import main
main()
"""


def signalled(number, target, count, *arguments):
    """Run a command that gets a signal just before its `count`th rename to a path with `target`."""
    command = [sys.executable, "-c", _SIGNALLED, "replace", target, count, int(number), *arguments]
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)


@contextmanager
def watching_renames():
    """Yield a list of the paths to which files are renamed, which is how each gets written."""
    targets, replace = [], os.replace
    with mock.patch("os.replace", lambda old, new: targets.append(str(new)) or replace(old, new)):
        yield targets

"""A user's mistake gives one plain message, a failing status, and no output."""

from pathlib import Path

import numpy as np
import pytest

from tests.cli.shell import attempt

FIT = "fit rows.npy -k 3 -o model.npz"
PREDICT = "predict fitted.npz rows.npy -o labels.zarr"


@pytest.fixture(autouse=True)
def _bad_files(truth):
    rows = np.load("rows.npy")
    np.save("narrow.npy", rows[:, :5])
    np.save("flat.npy", rows[0])
    np.save("column.npy", rows[:, :1])
    np.save("empty.npy", rows[:0])
    np.save("nan.npy", np.vstack([rows, rows[:1] * np.nan]))
    Path("cut.npy").write_bytes(Path("rows.npy").read_bytes()[:-9])
    Path("cut.npz").write_bytes(Path("fitted.npz").read_bytes()[:-99])
    Path("notes.txt").write_text("these are\nno vectors\n")
    Path("folder").mkdir()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.npy -k 3 -o model.npz", "absent.npy"),
        ("fit 'absent-*.npy' -k 3 -o model.npz", "absent-*.npy"),
        ("fit folder -k 3 -o model.npz", "folder"),
        ("fit notes.txt -k 1 -o model.npz", "notes.txt"),
        ("fit flat.npy -k 3 -o model.npz", "2-D"),
        ("fit column.npy -k 3 -o model.npz", "2 columns"),
        ("fit empty.npy -k 3 -o model.npz", "empty.npy"),
        ("fit cut.npy -k 3 -o model.npz", "cut.npy"),
        ("fit fitted.npz -k 3 -o model.npz", "fitted.npz"),
        ("fit nan.npy -k 3 -o model.npz --labels labels.zarr", "row 300"),
        ("fit rows.npy narrow.npy -k 3 -o model.npz", "5 columns"),
        ("fit rows.npy -k 301 -o model.npz", "too few"),
        ("fit rows.npy -k 3 -o folder --force", "is a folder"),
        ("fit rows.npy -k 3 -o rows.npy --force", "holds the input"),
        ("fit rows.npy -k 3 -o rows.npy/model.npz", "not a writable folder"),
        ("fit rows.npy -k 3 -o nosuchscheme://model.npz", "nosuchscheme"),
        (f"{FIT} --labels rows.npy --force", "holds the input"),
        (f"{FIT} --labels model.npz", "a path each"),
        (f"{FIT} --labels labels.xlsx", ".parquet"),
        (f"{FIT} --labels labels.npy --top 2", ".npy"),
        (f"{FIT} --labels labels.csv --outliers 2", "--outliers"),
        (f"{FIT} --top 2", "--labels"),
        (f"{FIT} --memory lots", "'1GB'"),
        (f"{FIT} --threads 0", "threads"),
        (f"{FIT} --concentration some", "'separate'"),
        (f"{FIT} --concentration nan", "concentration"),
        (f"{FIT} --assignment firm", "'hard'"),
        (f"{FIT} --model geodesic-kmeans --assignment soft", "mixtures"),
        (f"{FIT} --init best", "'kmeans'"),
        (f"{FIT} --max-iter 0", "at least 1"),
        (f"{FIT} --tol -1", "at least 0"),
        (f"{FIT} --column vector", "column"),
        (f"{FIT} --storage-options anon", "JSON"),
        (f"{FIT} --checkpoint notes.txt", "notes.txt"),
        ("predict absent.npz rows.npy -o labels.zarr", "absent.npz"),
        ("predict rows.npy fitted.npz -o labels.zarr", "not a whole snstream model"),
        ("predict folder rows.npy -o labels.zarr", "folder"),
        ("predict cut.npz rows.npy -o labels.zarr", "not a whole snstream model"),
        ("predict fitted.npz narrow.npy -o labels.zarr", "expecting 12"),
        ("predict fitted.npz nan.npy -o labels.zarr", "--skip-invalid"),
        ("predict fitted.npz nan.npy -o labels.csv", "--skip-invalid"),
        ("predict fitted.npz rows.npy -o fitted.npz --force", ".parquet"),
        ("predict fitted.npz rows.npy -o rows.npy/labels.zarr", "rows.npy"),
        (f"{PREDICT} --id-column key", "column"),
        ("info absent.npz", "absent.npz"),
        ("info cut.npz", "cut.npz"),
        ("convert rows.npy rows.parquet", ".zarr"),
        ("convert rows.npy rows.zarr --dtype half-float", "float16"),
        ("convert absent.npy rows.zarr", "absent.npy"),
        ("merge fitted.npz rows.npy -o model.npz", "not a whole snstream model"),
        ("merge fitted.npz fitted.npz -o model.npz -k 0", "at least 1"),
        ("merge fitted.npz -o model.npz -k 50", "50"),
        ("merge fitted.npz fitted.npz -o model.npz", "would count twice"),
    ],
)
def test_a_mistake_gives_one_message(line, cause):
    before = set(Path().rglob("*"))
    status, stdout, stderr = attempt(line)
    *progress, message = stderr.splitlines()
    assert (status, stdout) == (1, "")
    assert message.startswith("error: ")
    assert cause in message
    assert "Errno" not in message
    assert all(line.endswith("rows/s") for line in progress)
    assert set(Path().rglob("*")) == before


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fitt", "No such command"),
        ("fit rows.npy -o model.npz", "-k"),
        ("fit rows.npy -k 3", "--output"),
        ("fit rows.npy -k 0 -o model.npz", "-k"),
        (f"{FIT} --seed -1", "--seed"),
        (f"{FIT} --model gaussian", "spherical-normal"),
        (f"{PREDICT} --top 0", "--top"),
        ("demo --rows 3", "--rows"),
    ],
)
def test_bad_usage_points_to_the_help(line, cause):
    status, stdout, stderr = attempt(line)
    assert (status, stdout) == (2, "")
    assert "for help" in stderr
    assert cause in stderr.splitlines()[-1]


def test_an_interrupt_says_what_was_left(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("snstream.execution.gather.Gather.add", interrupt)
    status, stdout, stderr = attempt(f"{FIT} --labels labels.zarr")
    assert (status, stdout) == (130, "")
    assert "interrupted: no output is half written" in stderr
    assert not [*Path().glob("*model*"), *Path().glob("*labels*")]

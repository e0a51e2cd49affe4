"""The command as a real process."""

import json

import numpy as np
import pytest
from sklearn.metrics import normalized_mutual_info_score

from snstream import __version__
from tests.cases import output_of, start_python
from tests.cli.shell import succeed

HEAVY = {"dask", "fsspec", "numba", "numpy", "pyarrow", "scipy", "sklearn", "zarr"}


@pytest.mark.parametrize(
    ("line", "expected"),
    [("--help", "predict"), ("fit -h", "--memory"), ("--version", f"snstream {__version__}")],
)
def test_help_imports_nothing_heavy(line, expected):
    process = start_python("-X", "importtime", "-m", "snstream", *line.split())
    stdout, stderr = process.communicate()
    imported = {entry.rpartition("|")[2].strip() for entry in stderr.splitlines()}
    assert process.returncode == 0
    assert expected in stdout
    assert "typer" in imported
    assert not HEAVY & imported


@pytest.mark.usefixtures("truth")
def test_fitting_labelling_and_updating_do_without_scikit_learn(tmp_path):
    rows, model = tmp_path / "rows.npy", tmp_path / "quick.npz"
    for line in [
        ("fit", rows, "-k", 3, "-o", model),
        ("update", model, rows, "--labels", tmp_path / "quick.npy"),
    ]:
        process = start_python("-X", "importtime", "-m", "snstream", *line)
        imported = {
            entry.rpartition("|")[2].strip() for entry in process.communicate()[1].split("\n")
        }
        assert process.returncode == 0
        assert "numba" in imported
        assert "sklearn" not in imported


KILLED_BEFORE_TIDYING = """
import os, sys
from snstream import cli
sys.addaudithook(lambda event, details: event == "os.rmdir" and os._exit(9))
cli.main()
"""


@pytest.mark.usefixtures("truth")
def test_an_update_that_was_killed_after_its_save_leaves_nothing_once_run_again(tmp_path):
    rows, model = np.load(tmp_path / "rows.npy"), tmp_path / "saved" / "model.npz"
    np.save(tmp_path / "new.npy", rows + 0.01)
    succeed(f"fit {tmp_path}/rows.npy -k 3 -o {model}")
    killed = start_python("-c", KILLED_BEFORE_TIDYING, "update", model, tmp_path / "new.npy")
    killed.communicate()
    assert killed.returncode == 9
    assert model.with_name(".model.npz.partial").exists()
    saved = model.read_bytes()
    assert "nothing new" in succeed(f"update {model} {tmp_path}/new.npy").stdout
    assert model.read_bytes() == saved
    assert not model.with_name(".model.npz.partial").exists()


def test_a_mistake_ends_without_a_traceback(tmp_path):
    process = start_python("-m", "snstream", "info", tmp_path / "absent.npy")
    stdout, stderr = process.communicate()
    assert (process.returncode, stdout) == (1, "")
    assert stderr.startswith("error: ")
    assert stderr.count("\n") == 1


def test_a_reader_that_leaves_early_causes_no_complaint(truth, tmp_path):
    process = start_python("-m", "snstream", "info", tmp_path / "rows.npy", PYTHONUNBUFFERED="")
    process.stdout.close()
    with process:
        assert process.stderr.read() == ""


def test_one_command_clusters_real_embeddings(shared_data, tmp_path):
    folder, labels = shared_data / "minilm" / "clinc150", tmp_path / "labels.npy"
    flags = ["-k", 150, "-o", tmp_path / "model.npz", "--labels", labels, "--json"]
    stdout = output_of(start_python("-m", "snstream", "fit", folder / "embeddings.npy", *flags))
    assert json.loads(stdout)["n_samples_seen"] == 22_500
    truth = (folder / "labels.txt").read_text().splitlines()
    assert normalized_mutual_info_score(truth, np.load(labels)) >= 0.88

"""What each command writes, and where."""

import json
from pathlib import Path

import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

from snstream import SphericalNormalMixture, load
from snstream.kernels.sweeps.packing import screen_instructions
from tests.cli.shell import attempt, facts_in, succeed

pytestmark = pytest.mark.usefixtures("truth")


def test_fit_gives_the_librarys_model_with_results_and_progress_apart(truth):
    _, stdout, stderr = succeed("fit rows.npy -k 3 -o model.npz --labels labels.zarr --seed 4")
    expected = SphericalNormalMixture(3, random_state=4).fit("rows.npy")
    assert_array_equal(load("model.npz").means_, expected.means_)
    assert adjusted_rand_score(zarr.open_group("labels.zarr")["label"][:], truth) == 1
    assert {"clusters": "3", "rows": "300", "columns": "12"}.items() <= facts_in(stdout).items()
    assert "rows/s" in stderr
    assert "rows/s" not in stdout


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--concentration 25 --assignment hard", {"concentration": 25, "assignment": "hard"}),
        ("--model von-mises-fisher --concentration separate", {"concentration": "separate"}),
        ("--model geodesic-kmeans --init kmeans", {"n_clusters": 3, "init": "kmeans"}),
        ("--model spherical-kmeans --max-iter 2 --tol 0", {"max_iter": 2, "tol": 0}),
        ("--memory 1GB --threads 1 --skip-invalid", {"on_invalid": "skip"}),
    ],
)
def test_fit_passes_its_flags_on_and_prints_json(flags, settings):
    _, stdout, stderr = succeed(f"fit rows.npy -k 3 -o model.npz --json --quiet {flags}")
    assert settings.items() <= load("model.npz").get_params().items()
    assert json.loads(stdout)["sizes"] == pytest.approx([100] * 3, abs=0.01)
    assert stderr == ""


def test_warnings_are_plain_lines_on_standard_error():
    _, stdout, stderr = succeed("fit rows.npy -k 3 -o model.npz -q --max-iter 1 --tol 1e-9 --json")
    assert stderr.startswith("warning: the fit did not reach tol")
    assert stderr.count("\n") == 1
    assert json.loads(stdout)["converged"] is False


@pytest.mark.parametrize(
    ("line", "output"),
    [
        ("fit rows.npy -k 2 -o {}", "model.npz"),
        ("fit rows.npy -k 2 -o other.npz --labels {}", "labels.npy"),
        ("predict fitted.npz rows.npy -o {}", "labels.csv"),
        ("predict fitted.npz rows.npy -o {}", "labels.zarr"),
        ("merge fitted.npz -k 2 -o {}", "model.npz"),
        ("convert rows.npy {}", "rows.zarr"),
    ],
)
def test_an_output_is_replaced_only_with_force(line, output):
    def written_at():
        return {path: path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}

    succeed(line.format(output))
    Path("other.npz").unlink(missing_ok=True)
    before = written_at()
    status, stdout, stderr = attempt(line.format(output))
    assert (status, stdout, written_at()) == (1, "", before)
    assert f"{output} exists already" in stderr
    assert "--force" in stderr
    contents = {path: path.read_bytes() for path in before}
    for path in Path(output).rglob("0") if Path(output).is_dir() else [Path(output)]:
        if path.is_file():
            path.write_bytes(b"spoilt")
    succeed(f"{line.format(output)} --force")
    assert {path: path.read_bytes() for path in before} == contents


def test_predict_writes_the_top_clusters(truth):
    _, stdout, stderr = succeed("predict fitted.npz rows.npy -o labels.zarr --top 2")
    labels = zarr.open_group("labels.zarr")
    assert_array_equal(labels["label"][:], truth)
    assert_array_equal(
        labels["label_2"][:], load("fitted.npz").transform("rows.npy").argsort()[:, 1]
    )
    assert facts_in(stdout)["rows"] == "300"
    assert "labelling" in stderr


def test_invalid_rows_are_skipped_on_request(truth):
    np.save("holed.npy", np.load("rows.npy") * (np.arange(300) != 7)[:, None])
    stdout = succeed("fit holed.npy -k 3 -o model.npz --skip-invalid").stdout
    assert facts_in(stdout)["rows"] == "299 (1 skipped)"
    succeed("predict fitted.npz holed.npy -o labels.npy --skip-invalid")
    assert_array_equal(np.load("labels.npy"), np.where(np.arange(300) == 7, -1, truth))


def test_info_names_this_machines_path(monkeypatch):
    assert (screen_instructions() or "float") in facts_in(succeed("info").stdout)["kernel path"]
    monkeypatch.setenv("SNSTREAM_KERNEL", "float")
    assert json.loads(succeed("info --json").stdout)["kernel_path"] == "float"


def test_info_tells_a_model_from_data():
    np.savez("rows.npz", embeddings=np.load("rows.npy"))
    for data in ("rows.npy", "rows.npz"):
        described = json.loads(succeed(f"info {data} --json").stdout)
        assert {"rows": 300, "columns": 12, "dtype": "float32"}.items() <= described.items()
    assert facts_in(succeed("info rows.npy rows.npz").stdout)["rows"] == "600"
    assert facts_in(succeed("info fitted.npz").stdout)["model"] == "spherical-normal"
    assert json.loads(succeed("info fitted.npz --json").stdout)["n_components"] == 3


def test_convert_narrows_and_appends():
    succeed("convert rows.npy rows.zarr --dtype float16")
    _, stdout, stderr = succeed("convert rows.npy rows.zarr --append")
    assert {"rows written": "300", "rows in all": "600"}.items() <= facts_in(stdout).items()
    assert "converting" in stderr
    described = json.loads(succeed("info rows.zarr --json").stdout)
    assert (described["rows"], described["dtype"]) == (600, "float16")


def test_merge_maps_each_inputs_ids_to_the_new_ones(truth):
    np.save("few.npy", np.load("rows.npy")[:90] + 0.01)
    succeed("fit few.npy -k 3 -o few.npz")
    result = json.loads(succeed("merge fitted.npz few.npz -o model.npz --json").stdout)
    assert result["n_samples_seen"] == 390
    merged = load("model.npz").predict("rows.npy")
    for entry in result["id_maps"]:
        own = load(entry["model"]).predict("rows.npy")
        assert_array_equal(np.array(entry["new_ids"])[own], merged)
    assert "0->" in succeed("merge fitted.npz few.npz -o two.npz -k 2").stdout
    assert len(load("two.npz").means_) == 2


def test_the_demo_leaves_a_folder_of_other_things_alone(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert "holds other things" in attempt(f"demo -o {tmp_path}").stderr
    assert (tmp_path / "report.html").read_text() == "mine"

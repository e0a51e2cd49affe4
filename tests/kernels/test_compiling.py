"""The kernels on other processors, and their cache."""

import pytest

from snstream.kernels.compiling.accelerate import FEATURES, HAS_HALF
from snstream.kernels.sweeps.packing import screen_instructions
from tests.cases import output_of, start_python

_CHECK_PROCESSOR = """
import sys, pytest
from snstream.kernels.compiling.accelerate import HAS_HALF
from snstream.kernels.sweeps.packing import screen_instructions
print("path:", screen_instructions(), HAS_HALF)
files = [f"tests/kernels/test_{name}.py" for name in sys.argv[1:]]
sys.exit(pytest.main([*files, "-q", "-k", "not csr", "-p", "no:cacheprovider"]))
"""

_SMALLEST_KERNEL = """
import numpy as np
from snstream.kernels.standalone.axes import _project_sparse as kernel
index, one, along = np.zeros(1, np.int32), np.ones((1, 1), np.float32), np.zeros(1)
kernel(np.arange(2), index, 3 * one[0], index, np.ones(1), 2 * one, np.zeros((1, 1)), along)
print(along[0], len(kernel.stats.cache_hits))
"""

_NOTHING_WRITABLE = """
import tempfile
def refuse(*args, **kwargs):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = refuse  # Numba's probe of a folder; permissions do not stop root
"""

_WORK_OF_EVERY_KIND = """
import warnings
import numpy as np
from numba.core.dispatcher import Dispatcher
from scipy import sparse
from snstream import GeodesicKMeans, SphericalNormalMixture
from snstream.kernels.standalone import axes, unit
from snstream.kernels.sweeps import dense, packing, sparse as csr, sums
from tests.cases import planted

warnings.simplefilter("ignore")
for shape in [(60, 2, 1), (60, 16, 3), (300, 50, 34)]:
    rows = 100 * planted(*shape)[0]
    frozen, wide = rows.copy(), sparse.csr_array(rows)
    frozen.flags.writeable = False
    wide.indices, wide.indptr = wide.indices.astype("i8"), wide.indptr.astype("i8")
    inputs = [frozen, np.asfortranarray(rows), wide, sparse.coo_matrix(rows.astype("i8"))]
    for X in [*inputs, *(rows.astype(kind) for kind in ("f2", ">f8", "i1"))]:
        weights = np.arange(1, 2 * len(rows), dtype="f4")[::2]
        GeodesicKMeans(shape[2], init="k-means++", random_state=0).fit(X, None, weights)
        model = SphericalNormalMixture(np.int32(shape[2]), random_state=0).fit(X)
        model.predict_proba(X), model.predict_proba(X, top=np.int8(2))
    model.set_params(concentration=1, assignment="stochastic").fit(frozen, None, weights)
    model.update(frozen).partial_fit(frozen).predict(frozen[:1])
for module in (axes, dense, packing, csr, sums, unit):
    for name, kernel in vars(module).items():
        if isinstance(kernel, Dispatcher) and not kernel.targetoptions.get("no_cpython_wrapper"):
            print(name, len(kernel.signatures), len(kernel.stats.cache_misses))
"""


@pytest.mark.parametrize(
    ("name", "features", "path", "files"),
    [
        ("haswell", "avx avx2 fma f16c", "AVX2 True", ["kernel_paths", "screen", "routed"]),
        pytest.param(
            "generic", "sse2", "None False", ["kernel_paths", "screen"], marks=pytest.mark.slow
        ),
    ],
)
def test_older_processors_give_the_reference_results(name, features, path, files):
    if not set(features.split()) <= FEATURES:
        pytest.skip(f"this processor cannot run code for {features}")
    if path == f"{screen_instructions()} {HAS_HALF}":
        pytest.skip("all other tests take this path here")
    listed = ",".join(f"+{feature}" for feature in features.split())
    settings = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": listed, "SNSTREAM_KERNEL": ""}
    assert f"path: {path}" in output_of(start_python("-c", _CHECK_PROCESSOR, *files, **settings))


def test_each_kernel_has_one_signature_and_a_second_run_compiles_nothing():
    for _ in range(2):
        lines = [
            line.split() for line in output_of(start_python("-c", _WORK_OF_EVERY_KIND)).splitlines()
        ]
        signatures = {name: int(count) for name, count, _ in lines}
        assert signatures["sweep_dense"] == signatures["sweep_sparse"] == 1
        assert max(signatures.values()) == 1, signatures
        if not (compiled := [name for name, _, misses in lines if int(misses)]):
            break
    assert not compiled


@pytest.mark.slow
def test_six_cold_processes_share_one_cache(tmp_path):
    def start():
        return start_python("-c", _SMALLEST_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))

    processes = [start() for _ in range(6)]
    assert [output_of(process).split()[0] for process in processes] == ["6.0"] * 6
    assert output_of(start()).split() == ["6.0", "1"]


def test_kernels_run_where_no_cache_folder_is_writable(tmp_path):
    script = _NOTHING_WRITABLE + _SMALLEST_KERNEL
    process = start_python("-c", script, NUMBA_CACHE_DIR=str(tmp_path))
    assert output_of(process).split() == ["6.0", "0"]
    assert not list(tmp_path.rglob("*.nb?"))

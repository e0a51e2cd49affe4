"""Kill the commands that write at each of their stages, and check each rerun's result.

A run is killed as soon as it has made a file of one kind, for each kind that an unbroken run makes;
and at three further moments. It is forked from a process that has the libraries loaded.
"""

import multiprocessing
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, redirect_stdout

import numpy as np
import zarr
from distributed import Client

from benchmarks import common, harness
from snstream import SphericalKMeans, cli, find_duplicates

COLUMNS = 32
_POLL_SECONDS = 0.005
forking = multiprocessing.get_context("forkserver")
forking.set_forkserver_preload(["benchmarks.kills"])
warnings.filterwarnings("ignore", ".benchmarks.kills. found in sys.modules")  # it is, by the above
# On import, so that the fork server loads the kernels once for all runs.
SphericalKMeans(2, init="k-means++", n_jobs=1).fit(np.eye(2, dtype=np.float32))
find_duplicates(np.eye(2, dtype=np.float32), n_jobs=1)


def _command(arguments):
    sys.argv[1:] = [*map(str, arguments), "--quiet"]
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere):
        cli.main()


def start(arguments):
    process = forking.Process(target=_command, args=(arguments,))
    process.start()
    return process


def finish(arguments):
    process = start(arguments)
    process.join()
    if process.exitcode:
        sys.exit(f"snstream {' '.join(map(str, arguments))} failed")


def stages_in(folder):
    """The kinds of file that a running command has made: their paths without the numbers."""
    found = (os.path.join(root, name) for root, _, names in os.walk(folder) for name in names)
    paths = (os.path.relpath(path, folder) for path in found if not path.endswith(".partial"))
    return {re.sub(r"[0-9a-f]{24}|[-./]*\d+", "", path) for path in paths if "receipts" not in path}


def watched(arguments, folder):
    """Run the command to its end. Return what tells each of its moments, as a test of the time."""
    before, seen = stages_in(folder), set()
    process, began = start(arguments), time.perf_counter()
    while process.is_alive():
        seen |= stages_in(folder)
        process.join(_POLL_SECONDS)
    if process.exitcode:
        sys.exit(f"snstream {' '.join(map(str, arguments))} failed")
    seconds = time.perf_counter() - began
    moments = [lambda _, stage=stage: stage in stages_in(folder) for stage in sorted(seen - before)]
    return moments + [lambda now, at=share * seconds: now > at for share in (0.2, 0.5, 0.8)]


def killed_at(moment, arguments, cluster):
    """Whether the kill found the command still running. It is then brought to its end."""
    if cluster:
        cluster.client.wait_for_workers(2, timeout=600)
    process, began = start(arguments), time.perf_counter()
    while process.is_alive() and not moment(time.perf_counter() - began):
        process.join(_POLL_SECONDS)
    if not process.is_alive():
        return False
    cluster.kill_worker() if cluster else process.kill()
    process.join()
    if cluster and process.exitcode:
        sys.exit(f"snstream {arguments[0]} failed after the loss of a worker")
    if process.exitcode:
        finish(arguments)
    return True


def outcome(folder):
    """The bytes of the outputs, and the names of all that is left beside them."""
    files = sorted(path for path in folder.glob("**/*") if path.name != "at.npz")
    return [path.read_bytes() for path in files if path.is_file()], sorted(os.listdir(folder))


def trial(arguments, folder, template, most_kills, cluster=None):
    """For runs that are each hit by one kill, whether they end in the unbroken result; and that.

    With a cluster, a worker is killed and the run must go on. Else it is the driver, and is rerun.
    """

    def reset():
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(template, folder)

    reset()
    moments, expected = watched(arguments, folder), outcome(folder)
    same = []
    for moment in moments[:most_kills]:
        reset()
        if killed_at(moment, arguments, cluster):
            same.append(outcome(folder) == expected)
    return same, expected


class Cluster:
    """`dask scheduler` and two `dask worker`s on loopback. A killed worker is replaced."""

    def __init__(self, stack):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.stack, self.address = stack, f"tcp://127.0.0.1:{port}"
        self._start("scheduler", "--port", str(port))
        self.workers = [self._start_worker() for _ in range(2)]
        self.client = stack.enter_context(Client(self.address, timeout=600, set_as_default=False))
        self.client.wait_for_workers(2, timeout=600)

    def kill_worker(self):
        self.workers.pop(0).kill()
        self.workers.append(self._start_worker())

    def _start_worker(self):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny")

    def _start(self, *words):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *loopback]
        process = self.stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.stack.callback(process.terminate)
        return process


def reruns(args):
    (n_rows, n_kills), rng = args.pick((1_000_000, None), (20_000, 1)), np.random.default_rng(0)
    centres = rng.standard_normal((16, COLUMNS))
    rows = centres[rng.integers(16, size=n_rows)] + rng.standard_normal((n_rows, COLUMNS))
    title = f"Runs on {n_rows:,} rows that end in the bytes of an unbroken one, after a SIGKILL"
    table = harness.Table(title, "command", "on threads", "Dask's driver", "a worker")
    with common.scratch_folder(args.scratch, rows.nbytes) as scratch, ExitStack() as stack:
        store = common.write_store(scratch / "rows.zarr", [rows], *rows.shape)
        folder, empty, fitted = (scratch / name for name in ("run", "empty", "fitted"))
        empty.mkdir()
        model, labels = folder / "model.npz", ["--labels", folder / "labels.zarr"]
        fit = [store, "-k", 16, "-o", model, *labels, "--checkpoint", folder / "at.npz"]
        fit += ["--init", "k-means++", "--max-iter", 4, "--tol", 0, "--assignment", "stochastic"]
        known = fitted / model.name
        commands = {
            "fit": fit,
            "predict": [known, store, "-o", folder / "labels", "--resume", "--force"],
            "dedup": [
                store,
                "-o",
                folder / "marks",
                "--threshold",
                0.9,
                "--kept",
                folder / "kept",
                "--force",
            ],
            "sample": [known, store, "-n", 1000, "--kept", folder / "sample", "--force"],
            "split": [known, store, "-o", folder / "shards", "--force"],
        }
        cluster, counts = Cluster(stack), []
        for name, words in commands.items():
            same, local = trial([name, *words], folder, empty, n_kills)
            if name == "fit":
                shutil.copytree(folder, fitted)
            joined = [name, *words, "--scheduler", cluster.address]
            found = [trial(joined, folder, empty, n_kills, each) for each in (None, cluster)]
            counts += [same, *([each and result == local for each in own] for own, result in found)]
            table.row(name, *map(_share, counts[-3:]))
        zarr.open_array(store, mode="r+").append(rows[: n_rows // 2] + 0.1)
        counts.append(trial(["update", model, store, *labels], folder, fitted, n_kills)[0])
        table.row("update", _share(counts[-1]), "", "")
    if not all(map(all, counts)):
        sys.exit("a result differs")


def _share(same):
    return f"{sum(same)} of {len(same)}"


if __name__ == "__main__":
    harness.run_parts(__doc__, reruns)

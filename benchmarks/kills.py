"""Kill the commands that write at random moments, and check each rerun's result.

A run is forked from a process that has the libraries loaded, so that kills land in the work and
not in Python's start. Every third kill waits for a save to be under way.
"""

import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import warnings
from contextlib import ExitStack, redirect_stdout

import numpy as np
import zarr
from distributed import Client

from benchmarks import common, harness
from snstream import SphericalKMeans, cli, find_duplicates

COLUMNS = 32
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
    """The seconds that the command's work takes."""
    process = start(arguments)
    seconds, _ = common.timed(process.join)
    if process.exitcode:
        sys.exit(f"snstream {' '.join(map(str, arguments))} failed")
    return seconds


def kill(arguments, folder, delay, in_save):
    """Whether the kill found the command still running."""
    process = start(arguments)
    process.join(delay)
    while in_save and process.is_alive() and not any(folder.glob(".*.npz.partial")):
        os.sched_yield()
    process.kill()
    process.join()
    return process.exitcode != 0


def outcome(folder):
    """The bytes of the outputs, and the names of all that is left beside them."""
    files = sorted(path for path in folder.glob("**/*") if path.name != "at.npz")
    return [path.read_bytes() for path in files if path.is_file()], sorted(os.listdir(folder))


def trial(arguments, folder, template, n_kills, cluster=None):
    """How many runs from the start, each hit by one kill, end in the unbroken result; and that.

    With a cluster, a worker is killed and the run must go on. Else it is the driver, and is rerun.
    """

    def reset():
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(template, folder)

    reset()
    seconds, expected = finish(arguments), outcome(folder)
    saves = (folder / "model.npz").exists()
    rng, landed, same = np.random.default_rng(0), 0, 0
    while landed < n_kills:
        reset()
        delay, in_save = rng.uniform(0, seconds), landed % 3 == 2 and saves
        if cluster:
            hit = kill_worker(arguments, delay, cluster)
        elif hit := kill(arguments, folder, delay, in_save):
            finish(arguments)
        if not hit:
            seconds *= 0.8
            continue
        landed, same = landed + 1, same + ((found := outcome(folder)) == expected)
        if found != expected:
            print(f"same bytes: {found[0] == expected[0]}; files: {found[1]}", file=sys.stderr)
    return same, expected


def kill_worker(arguments, delay, cluster):
    """Whether the kill found the command still running."""
    cluster.client.wait_for_workers(2, timeout=600)
    process = start(arguments)
    process.join(delay)
    if running := process.is_alive():
        cluster.kill_worker()
    process.join()
    if process.exitcode:
        sys.exit(f"snstream {arguments[0]} failed after the loss of a worker")
    return running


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
    (n_rows, n_kills), rng = args.pick((100_000, 10), (20_000, 1)), np.random.default_rng(0)
    centres = rng.standard_normal((16, COLUMNS))
    rows = centres[rng.integers(16, size=n_rows)] + rng.standard_normal((n_rows, COLUMNS))
    title = (
        f"Of {n_kills} runs with a SIGKILL, those that end in the bytes of an unbroken local run"
    )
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
            "dedup": [store, "-o", folder / "marks", "--threshold", 0.85, "--force"],
            "sample": [known, store, "-n", 1000, "-o", folder / "sample", "--force"],
            "split": [known, store, "-o", folder / "shards", "--force"],
        }
        cluster, counts = Cluster(stack), []
        for name, words in commands.items():
            same, local = trial([name, *words], folder, empty, n_kills)
            if name == "fit":
                shutil.copytree(folder, fitted)
            joined = [name, *words, "--scheduler", cluster.address]
            found = [trial(joined, folder, empty, n_kills, each) for each in (None, cluster)]
            counts += [same, *(count * (result == local) for count, result in found)]
            table.row(name, *counts[-3:])
        zarr.open_array(store, mode="r+").append(rows[: n_rows // 2] + 0.1)
        counts.append(trial(["update", model, store, *labels], folder, fitted, n_kills)[0])
        table.row("update", counts[-1], "", "")
    if min(counts) < n_kills:
        sys.exit("a result differs")


if __name__ == "__main__":
    harness.run_parts(__doc__, reruns)

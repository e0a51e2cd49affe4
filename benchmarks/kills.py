"""Kill the commands that write at each of their stages, and check what they end in.

One job is killed again and again: as soon as it has made a file of a new kind, and at three further
moments. It is forked from a process that has the libraries loaded.
"""

import multiprocessing
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from distributed import Client

from benchmarks import common, harness
from snstream import SphericalKMeans, cli, find_duplicates

COLUMNS = 32
_POLL_SECONDS = 0.005
_MOST_SECONDS = 600
_MOST_KILLS = 100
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


def stages_in(folder):
    """The outputs, and the kinds of file that are made for each in its hidden folder."""
    stages = {name for name in os.listdir(folder) if not name.startswith(".")}
    for root, _, names in os.walk(folder):
        for name in names:
            hidden, *rest = Path(root, name).relative_to(folder).parts
            if hidden.endswith(".partial") and len(rest) > 1 and not name.startswith("."):
                stages.add(f"{hidden}/{_kind_of(*rest[1:])}")  # without the job's identity
    return stages


def _kind_of(first, *rest):
    """A receipt tells which step has finished a part. Other files go by their first folder.

    Numbers and random tokens are left out, or each run would seem to reach a new stage.
    """
    name = "/".join([first, *rest]) if first == "receipts" else first
    return re.sub(r"-[0-9a-f]{16}|[-./]*\d+", "", name)


class Run(NamedTuple):
    seconds: float
    stages: set[str]
    n_kills: int
    outcome: set[tuple[str, bytes | None]]


def watched(arguments, folder, template, kill=None, moments=()):
    """Bring the command to its end, in a copy of the template.

    `kill` is called at each new stage, and after each of the `moments`, in seconds. It takes the
    command's process, and returns the one that goes on.
    """
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(template, folder)
    before, seen, moments, n_kills = stages_in(folder), set(), list(moments), 0
    process, began = start(arguments), time.perf_counter()
    while True:
        new = stages_in(folder) - before - seen
        if not process.is_alive():
            break
        seen |= new
        is_due = moments and time.perf_counter() - began > moments[0]
        if kill and (new or is_due):
            moments = moments[1:] if is_due else moments
            pause, process = common.timed(partial(kill, process))
            began += pause
            if (n_kills := n_kills + 1) > _MOST_KILLS:
                process.kill()
                sys.exit(f"{arguments[0]} keeps making new kinds of file, such as {sorted(new)}")
        process.join(_POLL_SECONDS)
    if process.exitcode:
        sys.exit(f"snstream {' '.join(map(str, arguments))} failed after {n_kills} kills")
    return Run(time.perf_counter() - began, seen, n_kills, outcome(folder))


def outcome(folder):
    """The bytes of the outputs, and the names of all that is left beside them."""
    files = (path for path in folder.glob("**/*") if path.is_file() and path.name != "at.npz")
    contents = {(str(path.relative_to(folder)), path.read_bytes()) for path in files}
    return contents | {(name, None) for name in os.listdir(folder)}


def run_again(arguments, process):
    process.kill()
    process.join()
    return start(arguments)


class Cluster:
    """`dask scheduler` and two `dask worker`s on loopback. A killed worker is replaced."""

    def __init__(self, stack):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        self.stack, self.address = stack, f"tcp://127.0.0.1:{port}"
        self._start("scheduler", "--port", str(port))
        self.workers = [self._start_worker() for _ in range(2)]
        client = Client(self.address, timeout=_MOST_SECONDS, set_as_default=False)
        self.client = stack.enter_context(client)
        self.client.wait_for_workers(2, timeout=_MOST_SECONDS)

    def kill_worker(self, driver):
        """The driver is held until there are two again, so that no stage passes meanwhile."""
        with suppress(ProcessLookupError):
            os.kill(driver.pid, signal.SIGSTOP)
        before = set(self.client.nthreads())
        self.workers.pop(0).kill()
        self.workers.append(self._start_worker())
        deadline = time.monotonic() + _MOST_SECONDS
        while not set(self.client.nthreads()) - before:
            if time.monotonic() > deadline:
                raise TimeoutError("no new worker joined")
            time.sleep(0.1)
        with suppress(ProcessLookupError):
            os.kill(driver.pid, signal.SIGCONT)
        return driver

    def _start_worker(self):
        return self._start("worker", self.address, "--nthreads", "1", "--no-nanny")

    def _start(self, *words):
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *words, *loopback]
        process = self.stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self.stack.callback(process.terminate)
        return process


def command_lines(store, folder, known):
    """`update` comes last, and takes the model and labels of `fit`."""
    model, labels = folder / "model.npz", ["--labels", folder / "labels.zarr"]
    resumable = [store, "-o", model, *labels, "--checkpoint", folder / "at.npz"]
    passes = ["--init", "k-means++", "--max-iter", 4, "--tol", 0, "--assignment", "stochastic"]
    kept = ["--kept", folder / "kept", "--force"]
    return {
        "fit": [*resumable, "-k", 16, *passes],
        "topics": resumable,
        "predict": [known, store, "-o", folder / "labels", "--resume", "--force"],
        "dedup": [store, "-o", folder / "marks", "--threshold", 0.9, *kept],
        "sample": [known, store, "-n", 1000, *kept],
        "split": [known, store, "-o", folder / "shards", "--force"],
        "update": [model, store, *labels],
    }


def reruns(args):
    """Of 1,200,000 rows, `topics` makes enough components to search in files."""
    n_rows, rng = args.pick(1_200_000, 20_000), np.random.default_rng(0)
    centres = rng.standard_normal((16, COLUMNS))
    rows = centres[rng.integers(16, size=n_rows)] + rng.standard_normal((n_rows, COLUMNS))
    title = f"SIGKILLs in one job on {n_rows:,} rows, which ends in the bytes of an unbroken one"
    table = harness.Table(title, "command", "stages", "on threads", "Dask's driver", "a worker")
    with common.scratch_folder(args.scratch, 3 * rows.nbytes) as scratch, ExitStack() as stack:
        store = common.write_store(scratch / "rows.zarr", [rows], *rows.shape)
        folder, template, fitted = (scratch / name for name in ("run", "empty", "fitted"))
        template.mkdir()
        cluster = Cluster(stack)
        for name, words in command_lines(store, folder, fitted / "model.npz").items():
            if name == "update":
                zarr.open_array(store, mode="r+").append(rows[: n_rows // 2] + 0.1)
                template = fitted
            local = [name, *words]
            joined = [*local, "--scheduler", cluster.address]
            unbroken = watched(local, folder, template)
            if name == "fit":
                shutil.copytree(folder, fitted)
            moments = [share * unbroken.seconds for share in (0.2, 0.5, 0.8)]
            runs = [
                watched(local, folder, template, partial(run_again, local), moments),
                watched(joined, folder, template, partial(run_again, joined), moments),
                watched(joined, folder, template, cluster.kill_worker, moments),
            ]
            if differing := {path for run in runs for path, _ in run.outcome ^ unbroken.outcome}:
                sys.exit(f"the result of {name} differs after kills, in {sorted(differing)}")
            table.row(f"`{name}`", len(unbroken.stages), *(_cell(run, unbroken) for run in runs))


def _cell(run, unbroken):
    """A stage that lasts for less than a poll can be missed."""
    n_missed = len(unbroken.stages - run.stages)
    return f"{run.n_kills}, with {n_missed} missed" if n_missed else run.n_kills


if __name__ == "__main__":
    harness.run_parts(__doc__, reruns)

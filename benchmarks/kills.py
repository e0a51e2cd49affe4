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
from contextlib import ExitStack, contextmanager, redirect_stdout

import numpy as np
import zarr
from distributed import Client

from benchmarks import common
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
    while in_save and process.is_alive() and not any(folder.glob(".*.npz.*.partial")):
        os.sched_yield()
    process.kill()
    process.join()
    return process.exitcode != 0


def outcome(folder):
    """The bytes of the outputs, and the names of all that is left beside them."""
    files = sorted(path for path in folder.glob("**/*") if path.name != "at.npz")
    return [path.read_bytes() for path in files if path.is_file()], sorted(os.listdir(folder))


def trial(name, arguments, folder, template, n_kills, table):
    """Each kill hits a run from the start; a rerun must then give the unbroken result."""

    def reset():
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(template, folder)

    reset()
    seconds, expected = finish(arguments), outcome(folder)
    saves = (folder / "model.npz").exists()
    rng, landed, in_saves, same = np.random.default_rng(0), 0, 0, 0
    while landed < n_kills:
        reset()
        if not kill(arguments, folder, rng.uniform(0, seconds), in_save=landed % 3 == 2 and saves):
            seconds *= 0.8
            continue
        in_saves += any(folder.glob(".*.npz.*.partial"))
        finish(arguments)
        found = outcome(folder)
        landed, same = landed + 1, same + (found == expected)
        if found != expected:
            print(f"same bytes: {found[0] == expected[0]}; files: {found[1]}", file=sys.stderr)
    table.row(name, landed, in_saves, same)
    return same == landed


@contextmanager
def dask_cluster():
    """`dask scheduler` and two `dask worker`s on loopback. Yields the address."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
    with ExitStack() as stack:
        for command in (["scheduler", "--port", str(port)], worker, worker):
            command = [sys.executable, "-m", "dask", *command, *loopback]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.terminate)
        with Client(address, timeout=600) as client:
            client.wait_for_workers(2, timeout=600)
        yield address


def curating(model, store, scratch, address, n_kills, table):
    """Whether each command gives the unbroken local result after kills, also on the cluster."""
    folder, empty = scratch / "curated", scratch / "empty"
    commands = {
        "dedup": [store, "-o", folder / "marks.parquet", "--threshold", 0.85],
        "sample": [model, store, "-n", 1000, "-o", folder / "rows.parquet"],
        "split": [model, store, "-o", folder / "shards"],
    }
    for name, words in commands.items():
        results = []
        for where in ([], ["--scheduler", address]):
            title, arguments = " ".join([name, *where[:1]]), [name, *words, "--force", *where]
            yield trial(title, arguments, folder, empty, n_kills, table)
            results.append(outcome(folder))
        yield results[0] == results[1]


def main(args):
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((16, COLUMNS))
    rows = centres[rng.integers(16, size=args.rows)] + rng.standard_normal((args.rows, COLUMNS))
    table = common.Table("SIGKILL and rerun", "command", "kills", "during a save", "same result")
    with common.scratch_folder(args.scratch, rows.nbytes) as scratch:
        store = common.write_store(scratch / "rows.zarr", [rows], *rows.shape)
        folder, empty, fitted = (scratch / name for name in ("run", "empty", "fitted"))
        empty.mkdir()
        model, labels = folder / "model.npz", ["--labels", folder / "labels.zarr"]
        fit = ["fit", store, "-k", 16, "-o", model, *labels, "--checkpoint", folder / "at.npz"]
        fit += ["--init", args.init, "--max-iter", 4, "--tol", 0, "--assignment", "stochastic"]
        passed = [trial("fit", fit, folder, empty, args.kills, table)]
        shutil.copytree(folder, fitted)
        with dask_cluster() as address:
            joined = [*fit, "--scheduler", address]
            passed.append(trial("fit --scheduler", joined, folder, empty, args.kills, table))
            passed.append(outcome(folder) == outcome(fitted))
            passed += curating(fitted / "model.npz", store, scratch, address, args.kills, table)
        zarr.open_array(store, mode="r+").append(rows[: args.rows // 2] + 0.1)
        update = ["update", model, store, *labels]
        passed.append(trial("update", update, folder, fitted, args.kills, table))
    print(f"\nAll reruns, and the cluster's files, equal the local ones: {all(passed)}")
    sys.exit(not all(passed))


if __name__ == "__main__":
    options = common.parser(__doc__, needs_data=False)
    options.add_argument("--rows", type=int, default=100_000)
    options.add_argument("--kills", type=int, default=20)
    options.add_argument("--init", default="k-means++", help="auto adds the search to each run")
    main(options.parse_args())

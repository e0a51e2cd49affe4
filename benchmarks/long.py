"""The long set on two Dask workers: what each command costs as the rows grow tenfold."""

import resource
import shutil
import time
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from benchmarks import common, harness
from benchmarks.cluster import workers

COLUMNS, CENTRES, FILE_ROWS = 32, 256, 500_000
_ROW_BYTES = 110
_WORDS = pa.array(
    [f"{a}{b}{c}" for a in "bdfgklmnprst" for b in ("al", "em", "ir", "on") for c in "aeiouy"]
)


def write_long_set(folder, n_rows):
    """Each row has a text id, a weight and a few words. One in 100 is a near-copy of another."""
    rng = np.random.default_rng(0)
    centres = rng.standard_normal((CENTRES, COLUMNS), np.float32)
    labels = rng.integers(CENTRES, size=n_rows, dtype=np.int16)
    rows = np.empty((n_rows, COLUMNS), np.float16)
    files = [slice(low, min(low + FILE_ROWS, n_rows)) for low in range(0, n_rows, FILE_ROWS)]
    for own in files:
        rows[own] = centres[labels[own]] + rng.standard_normal(rows[own].shape, np.float32)
    copies, originals = rng.integers(n_rows, size=(2, n_rows // 100))
    rows[copies] = rows[originals] + rng.normal(0, 0.05, (len(copies), COLUMNS))
    labels[copies] = labels[originals]
    folder.mkdir()
    for number, own in enumerate(files):
        numbers = pa.array(np.arange(own.start, own.stop)).cast(pa.string())
        words = [labels[own], *rng.integers(len(_WORDS), size=(4, len(numbers)))]
        table = {
            "id": pc.binary_join_element_wise("doc", numbers, "-"),
            "weight": rng.exponential(size=len(numbers)).astype(np.float32),
            "text": pc.binary_join_element_wise(*map(_WORDS.take, words), " "),
            "embedding": pa.FixedSizeListArray.from_arrays(rows[own].ravel(), COLUMNS),
        }
        pq.write_table(pa.table(table), folder / f"part-{number:04}.parquet")


@contextmanager
def long_set(args, n_rows):
    """It stays in `--stores`, for the next run."""
    with common.scratch_folder(args.stores or args.scratch, _ROW_BYTES * n_rows) as scratch:
        folder = (args.stores or scratch) / f"long-{n_rows}"
        if not folder.exists():
            write_long_set(scratch / "draft", n_rows)
            (scratch / "draft").rename(folder)
        yield folder


class Cost(NamedTuple):
    seconds: float
    central_seconds: float
    """Of the processor, in the driver and the scheduler."""
    worker_seconds: float
    driver_bytes: int
    worker_bytes: int


def peak_bytes():
    with open("/proc/self/status") as lines:  # `getrusage` also counts the parent
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024


def _children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def cost_of(line, warming):
    """On new workers, which first load their kernels. The scheduler runs in this process."""
    with workers(2) as client:
        flags = "--scheduler", client.scheduler.address, "--force", "--quiet"
        common.run_command(*warming, *flags)

        def used():
            central = time.process_time() + _children_seconds()
            return np.array([central, sum(client.run(time.process_time).values())])

        before = used()
        seconds, peak = common.run_command(*line, *flags)
        return Cost(seconds, *(used() - before), peak, max(client.run(peak_bytes).values()))


def command_lines(data, out):
    model = out / "model.npz"
    fit = "-k", CENTRES, "--weight-column", "weight", "--labels", out / "labels"
    return {
        "fit": ["fit", data, "-o", model, *fit],
        "predict": ["predict", model, data, "-o", out / "labels"],
        "dedup": ["dedup", data, "-o", out / "duplicates"],
        "sample": ["sample", model, data, "-n", 10_000, "-o", out / "sample"],
        "split": ["split", model, data, "-o", out / "split"],
        "report": ["report", model, data, "-o", out / "report.html"],
    }


def commands(args):
    sizes = args.pick((100_000, 2_000_000, 20_000_000), (12_000, 12_000, 24_000))
    title = f"From {sizes[1]:,} to {sizes[2]:,} rows of the long set, on 2 workers"
    columns = "seconds", "times", "the driver's MB", "a worker's MB"
    table = harness.Table(title, "command", *columns, "driver and scheduler, of the further time")
    with (
        long_set(args, sizes[0]) as tiny,
        long_set(args, sizes[1]) as small,
        long_set(args, sizes[2]) as large,
        common.scratch_folder(args.scratch, 5 * _ROW_BYTES * sizes[2]) as out,
    ):
        lines = [command_lines(data, out / str(i)) for i, data in enumerate((tiny, small, large))]
        for name in args.pick(lines[0], ["fit"]):
            less, more = (cost_of(each[name], lines[0][name]) for each in lines[1:])
            central = more.central_seconds - less.central_seconds
            table.row(
                f"`{name}`",
                f"{less.seconds:.1f} to {more.seconds:.1f}",
                f"{more.seconds / less.seconds:.1f}",
                f"{less.driver_bytes / 1e6:,.0f} to {more.driver_bytes / 1e6:,.0f}",
                f"{less.worker_bytes / 1e6:,.0f} to {more.worker_bytes / 1e6:,.0f}",
                f"{central / (central + more.worker_seconds - less.worker_seconds):.1%}",
            )
            shutil.rmtree(out / "2" / "split", ignore_errors=True)


if __name__ == "__main__":
    harness.run_parts(__doc__, commands)

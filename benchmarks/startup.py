"""Start-up: help, compiling, a small fit as a whole process, and predicting one row."""

import numpy as np

from benchmarks import common, harness
from snstream import SphericalNormalMixture, load


def startup(args):
    rows, table = common.speed_set(args.data), harness.Table("Start-up", "what", "time")
    with common.scratch_folder(args.scratch, 1e8) as folder:
        np.save(folder / "small.npy", rows[:2000])
        fit = "fit", folder / "small.npy", "-k", 40, "-o", folder / "model.npz", "--force"
        fit += "--labels", folder / "labels.npy"
        cache = args.pick({"NUMBA_CACHE_DIR": str(folder / "cache")}, {})
        first, *later = (common.run_command(*fit, env=cache)[0] for _ in range(args.pick(4, 2)))
        SphericalNormalMixture(1024, means_init=rows[:1024], max_iter=2).fit(rows).save(
            folder / "large.npz"
        )
        model = load(folder / "large.npz")
    helps = [common.run_command("--help")[0] for _ in range(5)]
    singles = [common.timed(lambda: model.predict(row[None]))[0] for row in rows[:2000]]  # noqa: B023
    table.row("`snstream --help`", f"{np.median(helps):.2f} s")
    table.row("Compiling, on the first run", f"{first - np.median(later):.1f} s")
    table.row("A later `fit --labels` of 2,000 rows at K=40", f"{np.median(later):.1f} s")
    table.row("`predict` of one row at K=1,024", f"{1e3 * np.median(singles):.2f} ms")


if __name__ == "__main__":
    harness.run_parts(__doc__, startup)

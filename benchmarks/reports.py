"""The time and peak memory of `snstream report` with many clusters."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common
from snstream import SphericalNormalMixture

WORDS = {"short": 12, "long": 200}
GROUP_ROWS = 8192


def texts_of(n_rows, n_words, rng):
    """Words by Zipf's law from an open vocabulary, so that the counts of terms fill up.

    The emoji makes Python hold each text at four bytes a character.
    """
    ranks = rng.zipf(1.15, (n_rows, n_words)) % 10**7
    return ["🙂 " + " ".join(map("w{:x}".format, row)) for row in ranks.tolist()]


def write_table(path, rows, n_words):
    rng = np.random.default_rng(0)
    vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
    texts = texts_of(len(rows), n_words, rng)
    table = pa.table({"id": np.arange(len(rows)), "text": texts, "embedding": vectors})
    pq.write_table(table, path, row_group_size=GROUP_ROWS)


def main():
    options = common.parser(__doc__)
    options.add_argument("--rows", type=int, default=120_000)
    options.add_argument("--columns", type=int, nargs="+", default=[384, 768])
    options.add_argument("--clusters", type=int, default=10_000)
    options.add_argument("--memory", default="1GB")
    args = options.parse_args()
    title = f"The page for {args.rows:,} rows, K={args.clusters:,}, --memory {args.memory}"
    table = common.Table(title, "columns", "texts", "seconds", "peak MB", "page MB")
    for width in args.columns:
        rows = common.speed_set(args.data, args.rows, width)
        with common.scratch_folder(args.scratch, 2 * rows.nbytes) as folder:
            model, data, page = (folder / name for name in ("m.npz", "x.parquet", "page.html"))
            start = rows[: args.clusters]
            SphericalNormalMixture(len(start), means_init=start, max_iter=1).fit(rows).save(model)
            for name, n_words in WORDS.items():
                write_table(data, rows, n_words)
                limits = "--memory", args.memory, "--threads", args.threads
                seconds, peak = common.run_command(
                    "report", model, data, "-o", page, "--force", *limits
                )
                sizes = (f"{size / 1e6:,.0f}" for size in (peak, page.stat().st_size))
                table.row(width, name, f"{seconds:.0f}", *sizes)


if __name__ == "__main__":
    main()

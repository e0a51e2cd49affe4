"""The time and peak memory of `snstream report` with many clusters, and how its page answers."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common, corpora, harness
from snstream import SphericalNormalMixture, TopicMixture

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
    days = np.datetime64("2024-01-01") + rng.integers(365, size=len(rows))
    sides = {"text": texts, "source": rng.zipf(2, len(rows)).astype(str), "day": days}
    table = pa.table({"id": np.arange(len(rows)), **sides, "embedding": vectors})
    pq.write_table(table, path, row_group_size=GROUP_ROWS)


def many_clusters(args):
    n_rows, count = args.pick((60_000, 10_000), (2000, 50))
    title = f"`report --memory 1GB` for {n_rows:,} x 768 at K={count:,}"
    table = harness.Table(title, "words a text", "seconds", "peak MB", "page MB")
    rows = common.speed_set(args.data, n_rows, 768)
    with common.scratch_folder(args.scratch, 2 * rows.nbytes) as folder:
        model, data, page = (folder / name for name in ("m.npz", "x.parquet", "page.html"))
        SphericalNormalMixture(count, means_init=rows[:count], max_iter=1).fit(rows).save(model)
        for n_words in args.pick((12, 200), (12,)):
            write_table(data, rows, n_words)
            flags = "-o", page, "--force", "--memory", "1GB", "--threads", args.threads
            seconds, peak = common.run_command("report", model, data, *flags)
            sizes = (f"{size / 1e6:,.0f}" for size in (peak, page.stat().st_size))
            table.row(n_words, f"{seconds:.0f}", *sizes)


def large_page(args):
    """Each time runs until the browser has drawn the answer."""
    from playwright.sync_api import sync_playwright

    rows, count = corpora.corpus(args.data)[0], args.pick(5000, 20)
    columns = "finest topics", "page MB", "with five texts", "opening", "a search", "a topic"
    table = harness.Table(f"The page for {count:,} topics, in seconds", *columns, "a column")
    with (
        common.scratch_folder(args.scratch, 2 * rows.nbytes) as folder,
        sync_playwright() as driver,
    ):
        model, data, report = (folder / name for name in ("m.npz", "x.parquet", "page.html"))
        TopicMixture(count, random_state=0).fit(rows).save(model)
        write_table(data, rows, 100)
        common.run_command("report", model, data, "-o", report, "--by=source", "--by=day:week")
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        steps = (
            lambda: page.goto(report.as_uri()),
            lambda: page.fill("#search", "w2a"),
            lambda: page.keyboard.press("Enter"),
            lambda: page.select_option("#choose-by", "0"),
        )
        drawn = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
        seconds = [common.timed(lambda s=step: (s(), page.evaluate(drawn)))[0] for step in steps]
        shown = list(map(len, json.loads(page.text_content("#data"))["examples"]))
        sizes = f"{len(shown):,}", f"{report.stat().st_size / 1e6:.1f}"
        table.row(*sizes, f"{np.mean(np.equal(shown, 5)):.0%}", *(f"{x:.1f}" for x in seconds))


if __name__ == "__main__":
    harness.run_parts(__doc__, many_clusters, large_page)

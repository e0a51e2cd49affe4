"""Topics through twelve weeks of updates, beside a fresh fit; and what an update costs."""

import copy
import warnings
from functools import partial

import numpy as np
import pyarrow.parquet as pq
import zarr

from benchmarks import common, corpora, harness
from benchmarks.topics import topic_set
from snstream import SphericalNormalMixture, TopicMixture, load

_WEEKS = 12
STEADY, BURST, TRICKLE = range(3)
_STARTS = {"mature": 0.5, "young": 0.1}
"""The chance that a steady row is there from the start."""
_WATCHED_ROWS = 20_000  # of the old ones, whose ids are compared each week


def schedule(classes, share_at_start, seed=0):
    """Each row's week, and each class's kind. The rows that are not scored are steady."""
    rng, count = np.random.default_rng([1, seed]), classes.max() + 1
    kinds = rng.choice(3, count, p=[0.4, 0.3, 0.3])
    kind = np.where(classes >= 0, kinds[classes], STEADY)
    weeks = rng.integers(1, _WEEKS + 1, len(classes))
    weeks = np.where(kind == BURST, rng.integers(1, _WEEKS + 1, count)[classes], weeks)
    weeks[(kind == STEADY) & (rng.random(len(classes)) < share_at_start)] = 0
    return weeks, kinds


def by_level(args, model, rows):
    with common.scratch_folder(args.scratch, 100 * len(rows)) as folder:
        model.predict(rows, folder / "labels.parquet", levels=True)
        table = pq.read_table(folder / "labels.parquet")
    return [table[f"level_{level + 1}"].to_numpy() for level in range(len(model.levels_))]


def scores(args, model, rows, classes, kinds):
    labels = by_level(args, model, rows)
    in_use = labels[model.levels_.index(model.n_topics_)]
    found = corpora.classes_found(classes, *labels)
    shares = found.mean(), found[kinds == TRICKLE].mean()
    shares += (corpora.classes_found(classes, in_use).mean(),)
    return *(f"{share:.3f}" for share in shares), f"{len(np.unique(in_use)):,}"


def through_the_weeks(args, model, rows, weeks):
    """Returns the share of old rows that kept their id, for each week and level."""
    kept = []
    for week in range(1, _WEEKS + 1):
        old = rows[np.flatnonzero(weeks < week)[:_WATCHED_ROWS]]
        before = by_level(args, model, old)
        after = by_level(args, model.update(rows[weeks == week]), old)
        kept.append(np.mean(np.equal(before, after), axis=1))
    return np.array(kept)


def found(args):
    columns = "corpus", "start", "updates", "by all levels", "of the trickles", "by the default cut"
    table = harness.Table("Share of the classes found", *columns, "its topics")
    all_kept = {}
    cases = {"weeks": corpora.WEEKS_OTHERS, "mixed": corpora.OTHERS}
    for name, others in list(cases.items())[: args.pick(None, 1)]:
        rows, classes = corpora.corpus(args.data, others=others)
        kinds = schedule(classes, 0)[1]
        fresh = TopicMixture(random_state=0, n_jobs=args.threads).fit(rows)
        table.row(name, "a fresh fit", 0, *scores(args, fresh, rows, classes, kinds))
        for start, share in list(_STARTS.items())[: args.pick(None, 1)]:
            weeks = schedule(classes, share)[0]
            first = TopicMixture(random_state=0, n_jobs=args.threads).fit(rows[weeks == 0])
            later = np.argsort(weeks, kind="stable")[np.sum(weeks == 0) :]
            for n_updates in args.pick([_WEEKS, 1, 120], [_WEEKS, 1]):
                model = copy.deepcopy(first)
                if n_updates == _WEEKS:
                    kept = through_the_weeks(args, model, rows, weeks)
                    all_kept[name, start] = kept, model.levels_.index(model.n_topics_)
                else:
                    for batch in np.array_split(later, n_updates):
                        model.update(rows[batch])
                table.row(name, start, n_updates, *scores(args, model, rows, classes, kinds))
    columns = "corpus", "start", "the cut in use", "its worst week", "its level", "levels 1, 2, ..."
    table = harness.Table("Old rows that keep their id, week on week", *columns)
    for case, (kept, in_use) in all_kept.items():
        shares = f"{kept[:, in_use].mean():.1%}", f"{kept[:, in_use].min():.1%}"
        table.row(*case, *shares, in_use + 1, ", ".join(f"{x:.0%}" for x in kept.mean(axis=0)))


def unchanging(args):
    """A fifth of the rows is there from the start, and the others come in random order."""
    n_updates = args.pick(100, 3)
    columns = "set", "a fresh fit's topics", "topics after the updates", "their ids"
    table = harness.Table(f"{n_updates} updates from an unchanging source", *columns)
    names = "stackoverflow", "banking77", "clinc150"
    sets = {name: topic_set(args.data, f"minilm/{name}")[0] for name in names}
    sets["weeks"] = corpora.corpus(args.data, others=corpora.WEEKS_OTHERS)[0]
    for name, rows in list(sets.items())[: args.pick(None, 1)]:
        rows = np.random.default_rng(0).permutation(rows)
        model = TopicMixture(random_state=0).fit(rows[: len(rows) // 5])
        for batch in np.array_split(rows[len(rows) // 5 :], n_updates):
            model.update(batch)
        fresh = TopicMixture(random_state=0).fit(rows)
        table.row(name, fresh.n_topics_, len(set(model.topic_of_)), model.n_topics_)


def changed_rows(args):
    """The model has followed a folder through the twelve weeks, from the mature start."""
    rows, classes = corpora.corpus(args.data, others=corpora.WEEKS_OTHERS)
    weeks = schedule(classes, _STARTS["mature"])[0]
    left = np.random.default_rng(0).random(len(rows)) >= 0.01
    cases = {
        "`--full`": (np.ones(len(rows), bool), weeks, True),
        "1% erased": (left, weeks, False),
        "compacted into two files": (np.ones(len(rows), bool), 100 + weeks // 7, False),
    }
    count = args.pick(1024, 40)
    models = {"topics": TopicMixture(), f"plain, K={count:,}": SphericalNormalMixture(count)}
    columns = "model", "update", "seconds", "ids kept", "mean cosine", "classes found"
    table = harness.Table("Fitting all rows again", *columns)

    def write(folder, chosen, files):
        for old in folder.iterdir():
            old.unlink()
        for number in np.unique(files[chosen]):
            np.save(folder / f"part-{number}.npy", rows[chosen & (files == number)])
        return folder

    def report(name, case, model, seconds, kept):
        labels = by_level(args, model, rows) if name == "topics" else [model.predict(rows)]
        cosine = np.cos(model.outlier_scores(rows)).mean()
        cells = f"{cosine:.4f}", corpora.share_found(classes, *labels)
        table.row(name, case, seconds and f"{seconds:.1f}", kept and f"{kept:.1%}", *cells)

    for name, model in models.items():
        model.set_params(random_state=0, n_jobs=args.threads)
        with common.scratch_folder(args.scratch, 2 * rows.nbytes) as folder:
            warnings.simplefilter("ignore", UserWarning)  # each such update says what it does
            model.fit(write(folder, weeks == 0, weeks))
            for week in range(1, _WEEKS + 1):
                model.update(write(folder, weeks <= week, weeks))
            before, fresh = model.predict(rows), copy.deepcopy(model)
            report(name, "a fresh fit", fresh, common.timed(lambda: fresh.fit(folder))[0], "")  # noqa: B023
            report(name, "twelve weeks", model, "", "")
            for case, (chosen, files, full) in cases.items():
                after = copy.deepcopy(model)
                update = partial(after.update, write(folder, chosen, files), full=full)
                seconds = common.timed(update)[0]
                report(name, case, after, seconds, np.mean((after.predict(rows) == before)[chosen]))


def one_percent(args):
    """Through the commands, so with reading and saving the model."""
    rows = corpora.corpus(args.data, n_tokens=args.pick(800_000, 0))[0]
    columns = "command", "rows read", "seconds", "model, MB"
    table = harness.Table("1% more rows for the million corpus", *columns)
    with common.scratch_folder(args.scratch, 3 * rows.nbytes) as folder:
        (data := folder / "data").mkdir()
        old, new = np.split(rows, [len(rows) * 100 // 101])
        np.save(data / "part-0.npy", old)
        common.run_command("topics", data, "-o", folder / "updated.npz")
        np.save(data / "part-1.npy", new)
        runs = {
            "topics": (len(rows), [data, "-o", folder / "fresh.npz"], "fresh.npz"),
            "update": (len(new), [folder / "updated.npz", data], "updated.npz"),
        }
        for command, (n_rows, words, model) in runs.items():
            seconds, _ = common.run_command(command, *words, "--threads", args.threads)
            size = (folder / model).stat().st_size
            table.row(f"`{command}`", f"{n_rows:,}", f"{seconds:.1f}", f"{size / 1e6:.0f}")


def doubling(args):
    """The second half ends in the glosses, of which the first has none."""
    half = args.pick(5_000_000, 10_000)
    glosses = topic_set(args.data, "wordnet")[0][: half // 10]
    columns = "command", "components", "seconds", "peak MB", "the glosses in new topics"
    table = harness.Table(f"{half:,} rows from disk, and as many again, in 2 GB", *columns)
    with common.scratch_folder(args.scratch, 2 * half * 384 * 4) as folder:
        model_file, limits = folder / "model.npz", ("--memory", "2GB", "--threads", args.threads)
        n_old = None
        for seed, command in enumerate(["topics", "update"]):
            blocks = common.large_blocks(args.data, half, seed)
            store = common.write_store(folder / f"{seed}.zarr", blocks, half)
            words = [store, "-o", model_file]
            if command == "update":
                zarr.open_array(store)[-len(glosses) :] = glosses
                words = [model_file, store]
            common.forget_cached(store)
            seconds, peak = common.run_command(command, *words, *limits)
            model = load(model_file)
            in_new = f"{np.mean(model.predict(glosses) >= n_old):.0%}" if n_old else ""
            n_old = model.n_topics_
            cells = f"{len(model.means_):,}", f"{seconds:.0f}", f"{peak / 1e6:,.0f}", in_new
            table.row(f"`{command}`", *cells)


if __name__ == "__main__":
    harness.run_parts(__doc__, found, unchanging, changed_rows, one_percent, doubling)

"""The two commands of the weekly job, through twelve weeks; and the labels of a single row."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import common, corpora, harness, weeks
from benchmarks.curation import best_earlier
from snstream import TopicMixture, load

_EMPTY_WEEK, _WEEK_OF_COPIES = 4, 9
_N_STOPPING, _STOP = 10, 8
"""So many steady classes have no rows from that week on."""


def texts_of(data, n_rows):
    """Only the scored rows have any."""
    files = (data / "minilm" / name / "texts.txt" for name in ("banking77", "clinc150"))
    texts = [line for file in files for line in file.read_text(encoding="utf-8").splitlines()]
    return np.array(texts + [None] * (n_rows - len(texts)), object)


def arrivals(data):
    """A table of the weeks corpus with 5% of copies; each class's kind, and those that stop."""
    rng = np.random.default_rng(0)
    rows, classes, origins = corpora.shuffled_corpus(data, others=corpora.WEEKS_OTHERS)
    week, kinds = weeks.schedule(classes, 0.5)
    week[np.isin(week, [_EMPTY_WEEK, _WEEK_OF_COPIES])] += 1
    stopping = np.flatnonzero(kinds == weeks.STEADY)[:_N_STOPPING]
    late = np.isin(classes, stopping) & (week >= _STOP)
    week[late] = 0
    copied = rng.choice(np.flatnonzero(week < _WEEK_OF_COPIES), len(rows) // 20, replace=False)
    copied = copied[~np.isin(classes[copied], stopping)]
    later = np.maximum(week[copied], rng.integers(1, 13, len(copied)))
    picks = np.append(np.arange(len(rows)), copied)
    rows = np.vstack([rows, common.with_noise(rows[copied], rng, 0.05)])
    columns = {
        "id": np.arange(len(rows)),
        "embedding": pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1]),
        "text": pa.array(texts_of(data, len(classes))[origins][picks], pa.string()),
        "week": np.append(week, later + (later == _EMPTY_WEEK)),
        "class": classes[picks],
    }
    return pa.table(columns), kinds, stopping


def in_use(model, table):
    level = model.levels_.index(model.n_topics_) + 1
    return table.to_pandas().query(f"level == {level}")


def titles_of(model):
    table = model.clusters_.to_pydict()
    return dict(zip(zip(table["level"], table["label"], strict=True), table["title"], strict=True))


def topics_of(labels, wanted):
    """For those of the wanted classes that a topic finds: that topic."""
    classes, own = labels["class"].to_numpy(), labels["label"].to_numpy()
    found = {}
    for each in np.intersect1d(wanted, classes):
        topic, n_shared = Counter(own[classes == each]).most_common(1)[0]
        if 2 * n_shared / (np.sum(classes == each) + np.sum(own == topic)) >= 0.7:
            found[each] = topic
    return found


def twelve_weeks(args):
    table, kinds, stopping = arrivals(args.data)
    week_of, classes = table["week"].to_numpy(), table["class"].to_numpy()
    tally, seconds, titles, faded = Counter(), [], {}, set()
    with common.scratch_folder(args.scratch, 4 * table.nbytes) as folder:
        raw, clean, labels, file = (folder / x for x in ("raw", "clean", "labels", "topics.npz"))
        flags = "--labels", labels, "--titles", "--with", "text", "--with", "class"
        raw.mkdir()
        for week in range(args.pick(13, 2)):
            pq.write_table(table.filter(week_of == week), raw / f"week-{week}.parquet")
            fitting = ["update", file, clean] if week else ["topics", clean, "-o", file]
            lines = ["dedup", raw, "--kept", clean, "--append"], [*fitting, *flags]
            seconds.append([common.run_command(*line)[0] for line in lines])
            model, before = load(file), titles
            titles = titles_of(model)
            tally["titles"] += len(before.keys() & titles.keys())
            tally["changed"] += sum(titles.get(key, old) != old for key, old in before.items())
            now = model.label(clean, columns="class")
            changes = in_use(model, model.changes_)
            changes = changes[changes["update"] == changes["update"].max()]
            born = set(changes[changes["event"].isin(["new", "split"])]["label"])
            bursts = [
                c
                for c in np.flatnonzero(kinds == weeks.BURST)
                if week == week_of[classes == c].min()
            ]
            tally.update(f"burst {topic in born}" for topic in topics_of(now, bursts).values())
            if week == _STOP - 1:
                stopped = topics_of(now, stopping)
            if week >= _STOP:
                faded |= set(changes[changes["event"] == "faded"]["label"]) & {*stopped.values()}
        kept, labelled = (
            pq.read_table(x, columns=["id"])["id"].to_numpy() for x in (clean, labels)
        )
    rows = common.unit(np.stack(table["embedding"].to_numpy()))
    gone = np.setdiff1d(np.flatnonzero(week_of <= week), kept)
    least = min((rows[some] @ rows[kept].T).max(axis=1).min() for some in np.array_split(gone, 8))
    n_doubled = np.sum(best_earlier(rows[kept], np.arange(len(kept))) > least)
    figures = {
        "rows removed": f"{len(gone):,} of {len(gone) + len(kept):,}",
        "least cosine of one to a kept row": f"{least:.4f}",
        "kept rows with a closer kept one": f"{n_doubled / len(kept):.2%}",
        "the labels hold just the kept ids": "yes" if np.array_equal(kept, labelled) else "no",
        "titles that changed, week on week": f"{tally['changed']:,} of {tally['titles']:,}",
        "found bursts that were listed in their week": "{} of {}".format(
            tally["burst True"], tally["burst True"] + tally["burst False"]
        ),
        "found classes that stopped and were listed as fading": (
            f"{len(faded)} of {len(stopped)}" if week >= _STOP else ""
        ),
        "seconds a week for `dedup`, and for `update`": "{:.1f}, {:.1f}".format(
            *np.median(seconds[1:], axis=0)
        ),
    }
    result = harness.Table("The weekly job", "", "figure")
    for cells in figures.items():
        result.row(*cells)


def one_row(args):
    rows, _, origins = corpora.shuffled_corpus(args.data, 0, others=corpora.WEEKS_OTHERS)
    texts = texts_of(args.data, len(rows))[origins]
    model = TopicMixture(random_state=0).fit(rows, titles=True, texts=texts)
    options = {"levels": True, "titles": True, "outliers": 0.02}
    actions = {"`label`": lambda: model.label(rows[0], **options)}
    actions["`predict`"] = lambda: model.predict(rows[:1])
    table = harness.Table(f"One row, with {len(model.means_):,} components", "call", "ms")
    for name, seconds in common.race(actions, 500).items():
        table.row(name, f"{1000 * seconds:.2f}")


if __name__ == "__main__":
    harness.run_parts(__doc__, twelve_weeks, one_row)

"""Topics of large corpora, in which 227 known classes lie among many other rows."""

import numpy as np
import pyarrow.parquet as pq
from scipy import sparse
from sklearn.metrics import normalized_mutual_info_score as nmi

from benchmarks import common, harness
from benchmarks.topics import classes_in, topic_set
from snstream import SphericalNormalMixture, TopicMixture

_SCORED = "minilm/banking77", "minilm/clinc150"
WEEKS_OTHERS = "minilm/stackoverflow", "minilm/agnews"
OTHERS = "minilm/dblp", *WEEKS_OTHERS, "wordnet"
_LEAST_F1 = 0.7


def corpus(data, n_others=None, n_tokens=0, others=OTHERS):
    """Shuffled rows, and their classes: -1 where those are not scored."""
    return shuffled_corpus(data, n_others, n_tokens, others)[:2]


def shuffled_corpus(data, n_others=None, n_tokens=0, others=OTHERS):
    """Also each row's place before the shuffle, where the scored ones came first."""
    rng = np.random.default_rng(0)
    first, second = (classes_in(data / name / "labels.txt") for name in _SCORED)
    others = np.vstack([np.load(data / name / "embeddings.npy") for name in others])
    parts = [np.load(data / name / "embeddings.npy") for name in _SCORED]
    parts.append(rng.permutation(others)[:n_others])
    parts += [common.tokens(data)[:n_tokens]] if n_tokens else []
    rows = np.vstack(parts)
    classes = np.append(first, first.max() + 1 + second)
    classes = np.append(classes, np.full(len(rows) - len(classes), -1))
    order = rng.permutation(len(rows))
    return common.unit(rows[order]), classes[order], order


def share_found(classes, *labellings):
    return f"{classes_found(classes, *labellings).mean():.3f}"


def classes_found(classes, *labellings):
    """A class is found if a cluster of any labelling has that F1 with it, over all rows."""
    sizes = np.bincount(classes[classes >= 0])
    best = np.zeros(len(sizes))
    for labels in labellings:
        both = (classes >= 0) & (labels >= 0)
        shared = sparse.coo_array((np.ones(both.sum()), (classes[both], labels[both])))
        shared.sum_duplicates()
        scores = (
            2 * shared.data / (sizes[shared.row] + np.bincount(labels[labels >= 0])[shared.col])
        )
        np.maximum.at(best, shared.row, scores)
    return best >= _LEAST_F1


def with_all_levels(args, rows, seed=0, **options):
    """The seconds, the model, and its labels by level."""
    model = TopicMixture(random_state=seed, n_jobs=args.threads, **options)
    with common.scratch_folder(args.scratch, 100 * len(rows)) as folder:
        out = folder / "labels.parquet"
        seconds, _ = common.timed(lambda: model.fit(rows).predict(rows, out, levels=True))
        table = pq.read_table(out)
    return (
        seconds,
        model,
        {n: table[f"level_{i}"].to_numpy() for i, n in enumerate(model.levels_, 1)},
    )


def evoc_layers(rows):
    from evoc import EVoC

    return EVoC(random_state=0).fit(rows).cluster_layers_


def found(args):
    """Plain mixtures are fitted apart, at the number of each level. All times include labels."""
    columns = "rows", "topics", "found by them", "by all levels", "seconds", "EVoC", "seconds"
    table = harness.Table("Share of the classes found", *columns, "plain mixtures")
    few = corpus(args.data, args.pick(15_000, 100))[0]
    with_all_levels(args, few)  # compiles, as the next does
    peers = args.has("evoc") and not args.quick and evoc_layers(few[:5000])
    cases = [(0, 0), (15_000, 0), (65_000, 0), (None, 0), (None, 800_000)]
    for n_others, n_tokens in args.pick(cases, [(None, 0)]):
        rows, classes = corpus(args.data, n_others, n_tokens)
        seconds, model, labels = with_all_levels(args, rows)
        cells = [f"{len(rows):,}", f"{model.n_topics_:,}"]
        cells += [share_found(classes, labels[model.n_topics_])]
        cells += [share_found(classes, *labels.values()), f"{seconds:.0f}", "", "", ""]
        if peers and n_others is None:
            seconds, layers = common.timed(lambda: evoc_layers(rows))  # noqa: B023
            cells[5:7] = share_found(classes, *layers), f"{seconds:.0f}"
        if n_others is None and not n_tokens:
            plain = (SphericalNormalMixture(n, random_state=0).fit_predict(rows) for n in labels)
            cells[7] = share_found(classes, *plain)
        table.row(*cells)


def efforts(args):
    """The times include the labels of all levels."""
    rows, classes = corpus(args.data, None, args.pick(800_000, 0))
    title = f"The {len(rows):,} rows; means over 3 seeds"
    table = harness.Table(title, "`effort`", "components", "found by all levels", "seconds")
    with_all_levels(args, rows[:3000])  # compiles
    for effort in ("auto", "quick"):
        found = []
        for seed in range(args.pick(3, 1)):
            seconds, model, labels = with_all_levels(args, rows, seed, effort=effort)
            share = classes_found(classes, *labels.values()).mean()
            found.append([len(model.means_), share, seconds])
        count, share, seconds = np.mean(found, axis=0)
        table.row(effort, f"{count:,.0f}", f"{share:.3f}", f"{seconds:.0f}")


def broad(args):
    """Neither set had a part in choosing the defaults for small ones."""
    columns = "K given", "the default cut", "the best level"
    table = harness.Table("NMI with broad classes; means over 3 seeds", "set", *columns)
    for title, name in (("newsgroups", "more/newsgroups"), ("glosses", "wordnet")):
        (rows, classes), scores = topic_set(args.data, name), []
        for seed in range(args.pick(3, 1)):
            given = TopicMixture(classes.max() + 1, random_state=seed).fit_predict(rows)
            model = TopicMixture(random_state=seed).fit(rows)
            broadest = [n for n in model.levels_ if n <= model.n_topics_]
            levels = [nmi(classes, model.cut(n).predict(rows)) for n in broadest]
            scores.append([nmi(classes, given), levels[-1], max(levels)])
        table.row(title, *(f"{score:.3f}" for score in np.mean(scores, axis=0)))


if __name__ == "__main__":
    harness.run_parts(__doc__, found, efforts, broad)

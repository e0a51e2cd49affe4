"""What makes topics easy to read: titles beside c-TF-IDF, and the map beside UMAP's."""

import re

import numpy as np
import pyarrow.parquet as pq
from scipy import sparse, stats
from scipy.spatial import KDTree
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, CountVectorizer

from benchmarks import common, corpora, harness
from benchmarks.topics import SETS, topic_set
from snstream import TopicMixture, summarize


def words_in(text):
    """The first five letters of each, stop words aside."""
    return [
        word[:5] for word in re.findall(r"[a-z]+", text.lower()) if word not in ENGLISH_STOP_WORDS
    ]


def c_tf_idf(texts, labels):
    """Each topic's best words, by the formula of Grootendorst (2022)."""
    counter = CountVectorizer(stop_words="english")
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    counts = (members @ counter.fit_transform(texts)).toarray()
    scores = counts * np.log(1 + counts.sum(axis=1).mean() / counts.sum(axis=0))
    return counter.get_feature_names_out()[np.argsort(-scores, kind="stable")[:, :4]]


def naming(found, labels, texts, names):
    """The shares of the titles, and of as many words of c-TF-IDF, that name their main class."""
    hits = []
    for topic, (title, theirs) in enumerate(zip(found, c_tf_idf(texts, labels), strict=False)):
        own, counts = np.unique(names[labels == topic], return_counts=True)
        wanted = set(words_in(own[counts.argmax()])) if len(own) else set()
        ours = words_in(title)
        both = ours, words_in(" ".join(theirs[: max(len(ours), 1)]))
        hits.append([*(not wanted.isdisjoint(words) for words in both), len(ours)])
    return np.mean(hits, axis=0)


def titles(args):
    title = "Titles that share a word with the name of their main class; means over 3 seeds"
    table = harness.Table(title, "set", "snstream", "c-TF-IDF", "words")
    for name in ("banking77", "clinc150"):
        rows, classes = topic_set(args.data, f"minilm/{name}")
        files = (args.data / "minilm" / name / f"{each}.txt" for each in ("texts", "labels"))
        texts, names = (np.array(file.read_text("utf-8").splitlines()) for file in files)
        shares = []
        for seed in range(args.pick(3, 1)):
            model = TopicMixture(classes.max() + 1, random_state=seed).fit(rows)
            found = summarize(model, rows, texts=texts.tolist())["title"].to_pylist()
            shares.append(naming(found, model.predict(rows), texts, names))
        table.row(name, *(f"{share:.2f}" for share in np.mean(shares, axis=0)))


def voted_right(places, classes):
    """The share of the scored rows whose 10 neighbours on the map vote for their class."""
    scored = np.flatnonzero(classes >= 0)
    nearest = KDTree(places).query(places[scored], 11)[1][:, 1:]
    return np.mean(stats.mode(classes[nearest], axis=1).mode == classes[scored])


def maps(args):
    """UMAP has its defaults, and cosines."""
    found = {name: topic_set(args.data, name) for name in SETS[: args.pick(None, 1)]}
    found["mixed"] = corpora.corpus(args.data)
    names = [name.removeprefix("minilm/").removesuffix("/banking77") for name in found]
    table = harness.Table("A row's 10 neighbours on the map vote for its class", "map", *names)
    ours, theirs = [], []
    with common.scratch_folder(args.scratch, 1e8) as folder:
        for rows, classes in found.values():
            model, out = TopicMixture(random_state=0).fit(rows), folder / "map.parquet"
            model.predict(rows, out, map=True)
            places = pq.read_table(out, columns=["x", "y"])
            ours.append(voted_right(np.column_stack(places.columns), classes))
            theirs.append(np.nan if args.quick else voted_right(_umap(rows), classes))
    table.row("snstream", *(f"{share:.3f}" for share in ours))
    table.row("UMAP", *(f"{share:.3f}" for share in theirs))


def _umap(rows):
    from umap import UMAP

    return UMAP(metric="cosine").fit_transform(rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, titles, maps)

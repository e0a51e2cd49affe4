"""Twelve weeks of updates, beside BERTopic's `merge_models` and MiniBatchKMeans."""

from functools import partial

import numpy as np
from sklearn.cluster import MiniBatchKMeans

from benchmarks import common, corpora, harness
from benchmarks.weeks import schedule
from snstream import TopicMixture

_BATCH_ROWS = 1024


class Snstream:
    def __init__(self, rows):
        self.model = TopicMixture(random_state=0).fit(rows)

    def update(self, rows):
        self.model.update(rows)

    def labels(self, rows):
        return self.model.predict(rows)


class MiniBatch(Snstream):
    def __init__(self, rows, n_clusters):
        self.model = MiniBatchKMeans(n_clusters, random_state=0).fit(rows)

    def update(self, rows):
        for low in range(0, len(rows), _BATCH_ROWS):
            self.model.partial_fit(rows[low : low + _BATCH_ROWS])


class Bertopic:
    """Its topics follow from the vectors alone. The texts only name them, so any will do."""

    def __init__(self, rows):
        from bertopic import BERTopic

        self.model = BERTopic().fit(["some text"] * len(rows), rows)

    def update(self, rows):
        self.model = self.model.merge_models([self.model, Bertopic(rows).model])

    def labels(self, rows):
        return np.array(self.model.transform(["some text"] * len(rows), rows)[0])


def twelve_weeks(args):
    rows, classes = corpora.corpus(args.data, others=corpora.WEEKS_OTHERS)
    weeks = schedule(classes, 0.5)[0]
    n_topics = Snstream(rows).model.n_topics_
    methods = {"snstream": Snstream, "MiniBatchKMeans": partial(MiniBatch, n_clusters=n_topics)}
    methods |= {"BERTopic": Bertopic} if args.has("bertopic") else {}
    columns = "method", "run", "topics", "classes found", "ids kept, week on week", "seconds"
    table = harness.Table("Twelve weeks of updates beside a fresh fit", *columns)

    def report(name, run, model, kept, seconds):
        labels = model.labels(rows)
        found = len(np.unique(labels[labels >= 0])), corpora.share_found(classes, labels)
        table.row(name, run, *found, kept, seconds)

    for name, fit in methods.items():
        model, kept, seconds = fit(rows[weeks == 0]), [], []  # It also compiles.
        for week in range(1, weeks.max() + 1):
            old = rows[weeks < week]
            before = model.labels(old)
            seconds.append(common.timed(partial(model.update, rows[weeks == week]))[0])
            # A merged model of BERTopic labels by another rule, so its first week is left out.
            kept += [np.mean(model.labels(old) == before)] if week > 1 else []
        report(name, "updates", model, f"{np.mean(kept):.1%}", f"{np.mean(seconds):.2f} a week")
        took, fresh = common.timed(partial(fit, rows))
        report(name, "a fresh fit", fresh, "", f"{took:.1f}")


if __name__ == "__main__":
    harness.run_parts(__doc__, twelve_weeks)

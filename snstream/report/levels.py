"""From the tally of the finest clusters to every level of a model, each with its titles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from snstream.io.outputs.labels.columns import level_name
from snstream.model.titles import Names, all_titles, levels_of
from snstream.report.ranking import ranked, varied
from snstream.report.tally import Tally, most_central
from snstream.report.terms import first_of_each
from snstream.report.titles import Offers, offers_of, titles_of
from snstream.workflows.model import Model


class Level(NamedTuple):
    owner: np.ndarray
    """For each of the finest clusters, the one of this level in which it lies."""
    parents: np.ndarray
    """For each of its own, the one of the next broader level; 0 at the broadest."""
    sizes: np.ndarray
    titles: list[str]
    terms: list[list[str]]
    central: pa.Table
    name: str | None
    """Such as level_2. None for a plain model, and for a cut in use that is no level."""
    present: np.ndarray
    """False for the ids of topics that have merged into others."""

    @property
    def adding(self) -> sparse.csr_array:
        """The matrix that adds up the rows of the finest clusters."""
        each = np.ones(len(self.owner), np.int64), self.owner, np.arange(len(self.owner) + 1)
        return sparse.csc_array(each, (len(self.sizes), len(self.owner))).tocsr()


def cuts_of(model: Model) -> dict[int, str | None]:
    """From the broadest, the number of ids and the name of each level, and of the cut in use."""
    cuts = levels_of(model.fitted).items()
    return {n: level_name(level) if level and model.fitted.tree else None for n, level in cuts}


def finest_of(model: Model) -> Model:
    return model.cut(max(cuts_of(model))) if model.fitted.tree else model


def levels_from(
    model: Model, tally: Tally, n_examples: int, names: Names, distinct: bool = False
) -> Iterator[Level]:
    """From the broadest. With `distinct`, not even cousins get the same title."""
    names = all_titles(model.fitted) | names
    fitted = finest_of(model).fitted
    tree, going_on = fitted.tree, fitted.present
    sizes = tally.angle_counts.sum(axis=1)
    central = most_central(tally.central, n_examples)
    finest = central["cluster"].to_numpy()
    ranks = np.arange(len(finest)) - np.searchsorted(finest, finest)
    above, titles = np.zeros(len(sizes), np.int32), [""]
    for count, name in cuts_of(model).items():
        owner = np.arange(count, dtype=np.int32) if tree is None else tree.broader(count)
        parents = np.zeros(count, np.int32)
        parents[owner[going_on]] = above[going_on]
        present = np.bincount(owner[going_on], minlength=count) > 0
        terms: list[list[str]] = [[] for _ in range(count)]
        offers: list[Offers] = [[] for _ in range(count)]
        for cluster, own in ranked(tally.terms.summed(owner, count)):
            terms[cluster], offers[cluster] = varied(own), offers_of(own)
        given = {index: title for (cut, index), title in names.items() if cut == count}
        titles = titles_of(offers, parents, titles, fitted.noun.title(), given, distinct)
        clusters = pa.array(owner[finest])
        examples = central.set_column(central.column_names.index("cluster"), "cluster", clusters)
        if count == model.fitted.n_clusters:
            examples = most_central(examples, n_examples)
        else:  # The best of its largest parts tell more of a broad topic than its tightest rows do.
            examples = examples.take(
                first_of_each(owner[finest], [-sizes[finest], ranks], n_examples)
            )
        totals = np.bincount(owner, sizes, count).astype(np.int64)
        yield Level(owner, parents, totals, titles, terms, examples, name, present)
        above = owner

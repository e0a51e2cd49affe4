"""From the tally of the finest clusters to every level of a model, each with its titles."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from snstream.io.outputs.labels.columns import level_name
from snstream.model.fitted import Fitted
from snstream.model.titles import Names, all_titles, levels_of, stand_in
from snstream.report.ranking import ranked, varied
from snstream.report.spanning import Shares, spanning
from snstream.report.tally import Tally, most_central
from snstream.report.terms import first_of_each
from snstream.report.titles import (
    Offers,
    offers_of,
    stem_lifts,
    stem_shares,
    titles_of,
    with_second,
)
from snstream.report.words import stems_of
from snstream.workflows.model import Model

_LEAST_TEXTS = 1 / 3
"""A topic whose rows have a text less often than this, against all rows, is not named by those."""
_PHRASES_OF_PARTS = 24
"""Those of a topic's largest parts that may go into its title. Smaller ones could add little."""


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
    has_texts: np.ndarray
    """False for topics whose rows have been seen, and far more often lack a text than others."""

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
) -> list[Level]:
    """From the broadest. With `distinct`, not even cousins get the same title."""
    levels = list(_untitled(model, tally, n_examples))
    leaves = np.flatnonzero(levels[-1].present)
    offers = _read_terms(levels, tally, leaves)
    _give_titles(model.fitted, levels, offers, leaves, names, distinct)
    return levels


def _untitled(model: Model, tally: Tally, n_examples: int) -> Iterator[Level]:
    fitted = finest_of(model).fitted
    tree, going_on = fitted.tree, fitted.present
    sizes = tally.angle_counts.sum(axis=1)
    central = most_central(tally.central, n_examples)
    finest = central["cluster"].to_numpy()
    ranks = np.arange(len(finest)) - np.searchsorted(finest, finest)
    above = np.zeros(len(sizes), np.int32)
    for count, name in cuts_of(model).items():
        owner = np.arange(count, dtype=np.int32) if tree is None else tree.broader(count)
        parents = np.zeros(count, np.int32)
        parents[owner[going_on]] = above[going_on]
        present = np.bincount(owner[going_on], minlength=count) > 0
        clusters = pa.array(owner[finest])
        examples = central.set_column(central.column_names.index("cluster"), "cluster", clusters)
        if count == model.fitted.n_clusters:
            examples = most_central(examples, n_examples)
        else:  # The best of its largest parts tell more of a broad topic than its tightest rows do.
            examples = examples.take(
                first_of_each(owner[finest], [-sizes[finest], ranks], n_examples)
            )
        totals = np.bincount(owner, sizes, count).astype(np.int64)
        with_text = np.bincount(owner, tally.terms.rows, count)
        has_texts = with_text >= _LEAST_TEXTS * totals * with_text.sum() / totals.sum()
        terms: list[list[str]] = [[] for _ in totals]
        yield Level(owner, parents, totals, [], terms, examples, name, present, has_texts)
        above = owner


def _read_terms(levels: list[Level], tally: Tally, leaves: np.ndarray) -> list[list[Offers]]:
    """Fill in the terms of each topic, and return its offers of titles."""
    shares: dict[int, Shares] = defaultdict(dict)
    found: list[list[Offers]] = []
    with_text = tally.terms.rows
    for level, finer in zip(levels[::-1], [None, *levels[:0:-1]], strict=True):
        of_parts = {} if finer is None else _phrases_by_parent(finer, found[0])
        within = defaultdict(list)
        for leaf in leaves.tolist():
            within[int(level.owner[leaf])].append(leaf)
        offers: list[Offers] = [[] for _ in level.sizes]
        counts = tally.terms.summed(level.owner, len(offers))
        for topic, terms in ranked(counts):
            level.terms[topic], parts = varied(terms), within[topic]
            own = offers_of(terms) if level.has_texts[topic] else []
            if finer is None and levels[1:]:
                shares[topic] = stem_shares(terms)
            if len(parts) < 2 or not own:
                offers[topic] = with_second(own, terms)
            else:
                within_it = [shares[x] for x in parts], with_text[parts]
                more = of_parts.get(topic, [])[:_PHRASES_OF_PARTS]
                offers[topic] = spanning(own, more, stem_lifts(terms), *within_it)
        found.insert(0, offers)
    return found


def _phrases_by_parent(level: Level, offers: list[Offers]) -> dict[int, list[str]]:
    """Those of each topic's best title, from the largest topic on."""
    phrases: dict[int, list[str]] = defaultdict(list)
    for topic in np.argsort(-level.sizes, kind="stable").tolist():
        for _, title in offers[topic][:1]:
            phrases[int(level.parents[topic])] += title.split(", ")
    return phrases


def _give_titles(
    fitted: Fitted,
    levels: list[Level],
    offers: list[list[Offers]],
    leaves: np.ndarray,
    names: Names,
    distinct: bool,
) -> None:
    """The cut in use chooses first. A topic that several levels leave whole has one title in all.
    No other takes the title of one that holds it, or that it holds."""
    counts = [len(level.sizes) for level in levels]
    given: list[dict[int, str]] = [{} for _ in levels]
    for (count, topic), title in (all_titles(fitted) | names).items():
        if count in counts:
            given[counts.index(count)][topic] = title
    users = {*names.values(), *(x for own in fitted.record.names.values() for x in own.values())}
    owners = [level.owner[leaves] for level in levels]
    n_leaves = [np.bincount(own).tolist() for own in owners]
    in_use = counts.index(fitted.n_clusters)
    for at in (*range(in_use, -1, -1), *range(in_use + 1, len(levels))):
        on_path, taken = defaultdict(set), set(map(stems_of, given[at].values()))
        for other in (other for other in range(len(levels)) if other != at):
            for topic, kin in sorted(
                {*zip(owners[at].tolist(), owners[other].tolist(), strict=True)}
            ):
                if (title := given[other].get(kin, "")) in ("", stand_in(fitted, kin)):
                    continue
                if n_leaves[at][topic] != n_leaves[other][kin]:
                    on_path[topic].add(title)
                # Cousins may share a title, but on a broader level they can be siblings.
                elif title not in users and (other < at or stems_of(title) not in taken):
                    taken.add(stems_of(given[at].setdefault(topic, title)))
        given[at] = titles_of(offers[at], levels[at].parents, on_path, given[at], distinct)
        titles = (given[at].get(topic) or stand_in(fitted, topic) for topic in range(counts[at]))
        levels[at].titles.extend(titles)

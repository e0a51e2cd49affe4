"""A model in a few lines, for notebooks and for the commands."""

from html import escape

import numpy as np

from snstream.model.angles import mean_angle
from snstream.model.fitted import Fitted
from snstream.model.titles import levels_of, stand_in, titles_at


def facts_of(fitted: Fitted) -> dict[str, str]:
    record, parameters, tree = fitted.record, fitted.parameters, fitted.tree
    counts = fitted.by_cluster(fitted.estimate.counts)[fitted.present]
    n_merged = fitted.n_clusters - len(counts)
    noun = fitted.noun
    skipped = f" ({record.n_skipped:,} skipped)" if record.n_skipped else ""
    # They are summed memberships of components, and from before the last step: not counted labels.
    sizes = "sizes" if record.row_weight == 1 else "weights"
    facts = {
        f"{noun}s": f"{len(counts):,}"
        + (f" (and {n_merged:,} ids without rows)" if n_merged else ""),
        "rows": f"{record.n_rows:,}{skipped}",
        "columns": f"{parameters.p + 1:,}",
        f"{noun} {sizes}": "about " + _range_of(counts, ",.0f"),
        "mean angle": f"{mean_angle(fitted.angles):.3f} rad",
    }
    level = levels_of(fitted)[fitted.n_clusters]
    titles, labels = titles_at(fitted, level), np.flatnonzero(fitted.present).tolist()
    if n_numbered := sum(titles.get(label) == stand_in(fitted, label) for label in labels):
        facts["titles"] = f"{n_numbered:,} {noun}s have too few texts, and go by their numbers"
    if tree:
        facts["levels"] = ", ".join(str(len(np.unique(tree.topics_at(n)))) for n in tree.levels)
        facts["level of the labels"] = str(level or "none of those")
        if tree.min_topic_size:
            facts["min topic size"] = f"{tree.min_topic_size:,}"
        facts["components"] = f"{parameters.n_components:,}"
    elif parameters.family.mixture:
        facts["concentration"] = _range_of(parameters.concentrations, ",.6g")
    if not tree and any(entry["log_likelihood"] is not None for entry in record.history):
        ending = "converged" if record.converged else "stopped at the limit"
        facts["full passes"] = f"{record.n_iter}, {ending}"
    if record.recall < 1:
        facts["recall"] = f"{record.recall:.2%} measured"
    elif tree:
        facts["recall"] = "exact"
    return facts


def _range_of(values: np.ndarray, style: str) -> str:
    low, middle, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return low if low == high else f"{low} to {high}, median {middle}"


def summary_html(title: str, fitted: Fitted) -> str:
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts_of(fitted).items()
    )
    return f"<table><caption {cell}><b>{escape(title)}</b></caption>{rows}</table>"

"""Topics and their components from a sample that holds about all the distinct rows."""

from dataclasses import replace

import numpy as np

from snstream.execution.progress import Advance
from snstream.execution.sample import Sample
from snstream.fitting.options import FitOptions
from snstream.model.geometry import normalize
from snstream.model.tree import Tree
from snstream.search.partition import Partition
from snstream.topics.arranging import default_size
from snstream.topics.broad import clustered, merges_of_topics
from snstream.topics.choosing import Cuts, choose_number
from snstream.topics.components import ROWS_PER_COMPONENT, components_of, vote_concentration
from snstream.topics.graph import graph_of
from snstream.topics.smoothing import MOST_TOPICS_IN_CELLS, smoothed
from snstream.topics.versions import Originals

_FEWEST = 512
"""Components of a small sample, if it has 8 rows for each. Updates cannot split them later."""
_MOST_ENTRIES = 1 << 24
"""Very wide means are dense however sparse their rows are, so there are fewer."""


def topics_in_sample(
    sample: Sample,
    originals: Originals,
    n_rows: int,
    options: FitOptions,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[np.ndarray, Tree]:
    """The sample holds the originals, and stands for `n_rows`. The tree is arbitrary within the
    topics, until the pass has linked their components. Its levels are good broader cuts, the best
    first."""
    graph = graph_of(originals.neighbours)
    rows = smoothed(sample, graph, rng)
    advance(1)
    count = options.n_components or choose_number(rows, graph, rng)
    points = rows.points if count <= MOST_TOPICS_IN_CELLS else rows.positions
    topics = clustered(points, options.variant, count, rng)
    advance(1)
    found = components_of(sample, topics, _rows_per_component(sample, count, options), rng)
    sizes = np.bincount(found.of_row)
    across = merges_of_topics(found.means, found.topic_of, sizes)
    tree = replace(
        Tree.above(found.topic_of, across, count),
        levels=Cuts(Partition(points, topics, count), graph, across).broader(),
        concentration=vote_concentration(sample, found, originals.neighbours.rows),
        min_topic_size=options.min_topic_size or default_size(n_rows, len(sizes), count),
    )
    advance(1)
    return normalize(found.means), tree


def _rows_per_component(sample: Sample, n_topics: int, options: FitOptions) -> float:
    """Fewer in a small sample, so that there are finer cuts to make."""
    most = min(_MOST_ENTRIES, sample.resources.memory // 128) / sample.n_columns
    wanted = float(np.clip(len(sample) / max(4 * n_topics, _FEWEST), 8, ROWS_PER_COMPONENT))
    return max(min(wanted, options.min_topic_size or wanted), len(sample) / most)

"""The cuts that make a tree's levels: the default one, and a ladder from there to the finest."""

import math

import numpy as np

from snstream.kernels.standalone.communities import Price
from snstream.model.tree import MOST_LEVELS
from snstream.topics.linkage import Merges
from snstream.topics.moves import numbered

_DETAIL, _DETAIL_POWER = 0.0268, 0.18
"""The default cut's r is the first times the components to the power of the second: 0.08 for 7,000
rows, and 0.17 for a million. A tenth more breaks up the few broad classes of a small corpus, and a
fifth less merges many classes of a large one."""
_DETAIL_FROM = 400  # fewer components get the same r, or a small corpus would be one topic
_HAS_PARTS, _FINEST = 0.36, 0.41
"""A finer cut keeps less of the links' strength within its topics. These are the most that may be
lost when the effective number of topics grows e-fold: for the topics to have parts at all, and for
the finest of those. Splitting round clusters loses 0.38 in 16 columns, and 0.6 or more in many."""
_LEAST_LEFT = 0.8  # of the topics; where links can judge them, far fewer merge at once
_FALL = 0.03  # of all strength, behind a peak; far above the steps of single merges

_STEPS = (1.3, 1.4, 1.6, 2.0, 4.0)
"""The most from each level to the next broader one. Most classes lie near the finest, and a class
is whole over a short range of cuts only."""
_APART = 1.2  # levels that are closer than this would say the same
_SHORT_LADDER = 2.5  # four levels span it closely enough, which leaves room for one more broad one
_STEP_UP = 1.7  # from a fine cut, for the classes that it has split
_WIDEST_STEP = 10  # about the most parts of a topic that a reader takes in


def default_price(n_components: float) -> Price:
    """The price r v log v of the default cut. It weighs a topic against its own parts alone, so the
    cut is fine where the corpus is and broad elsewhere. A larger corpus bears a little more detail.
    """
    return Price(entropy=_DETAIL * max(n_components, _DETAIL_FROM) ** _DETAIL_POWER)


def has_collapsed(topic_of: np.ndarray, n_before: int) -> bool:
    """Topics of one or two components have nearly all their links to others, however distinct they
    are. So in a small corpus, moves by merit can run many of them together."""
    return int(topic_of.max()) + 1 < _LEAST_LEFT * n_before


def best_cut(merges: Merges, volumes: np.ndarray, price: Price) -> np.ndarray:
    """Each component's topic, in the cut that has the highest merit, chosen branch by branch."""
    shares = (volumes / volumes.sum()).tolist()
    # By how much the best cut of each branch so far exceeds the branch as one topic.
    excess = [0.0] * len(shares)
    gains = np.where(merges.forced, np.inf, merges.joined).tolist()
    pairs, whole = merges.pairs.tolist(), []
    for (kept, gone), gain in zip(pairs, gains, strict=True):
        one, other = shares[kept], shares[gone]
        entropy = one * math.log1p(other / one) + other * math.log1p(one / other)
        gain -= price.entropy * entropy + excess[kept] + excess[gone]
        shares[kept], excess[kept] = one + other, max(-gain, 0)
        whole.append(gain >= 0)
    topic_of, in_topic = list(range(len(shares))), [False] * len(shares)
    for (kept, gone), is_whole in zip(pairs[::-1], whole[::-1], strict=True):
        if is_whole or in_topic[kept]:
            in_topic[kept] = in_topic[gone] = True
            topic_of[gone] = topic_of[kept]
    return numbered(np.array(topic_of))


def price_at(merges: Merges, volumes: np.ndarray, n_topics: int) -> Price:
    """The price v² of the modularity at whose resolution the merges leave that many topics."""
    paying = merges.resolution[~merges.forced]
    if not len(paying):
        return Price()
    n_made = len(volumes) - n_topics - int(merges.forced.sum())
    around = paying[np.clip([n_made - 1, n_made], 0, len(paying) - 1)]
    return Price(modularity=float(around.mean() / volumes.sum()))


def finest_supported(merges: Merges, volumes: np.ndarray) -> int:
    """The number of topics up to which splitting them loses little."""
    n_topics = len(volumes) - len(merges.pairs)
    has_parts = _supported(merges, volumes, _HAS_PARTS) >= _APART * n_topics
    return _supported(merges, volumes, _FINEST) if has_parts else n_topics


def _supported(merges: Merges, volumes: np.ndarray, most_lost: float) -> int:
    shares = volumes / volumes.sum()
    within = np.cumsum(np.append(0, merges.joined))
    by_chance = np.cumsum(np.append(np.sum(shares**2) + 1e-12, merges.expected))
    merits = (within - most_lost * np.log(by_chance))[int(merges.forced.sum()) :][::-1]
    # Once nearly all strength is lost, further splits are free. So the first peak counts.
    fallen = np.flatnonzero(merits < np.maximum.accumulate(merits) - _FALL)
    n_unmerged = len(shares) - len(merges.pairs)
    return n_unmerged + int(merits[: fallen[0] if len(fallen) else None].argmax())


def count_finer(n_topics: int, finest: int) -> int:
    """How many levels a fit puts below its cut. They may lie close, as a corpus can grow."""
    if finest == n_topics:
        return 0
    return 4 if finest <= _SHORT_LADDER * n_topics else 5


def finer_rungs(n_topics: int, finest: int, count: int) -> list[int]:
    """That many numbers of topics, evenly up to `finest`, but never far apart near it."""
    rungs = [float(finest)]
    for step in (*_STEPS, *[np.inf] * count)[: max(count - 1, 0)]:
        even = (rungs[-1] / n_topics) ** (1 / (count + 1 - len(rungs)))
        rungs.append(rungs[-1] / min(step, even))
    return [round(rung) for rung in rungs[::-1]][:count]


def broader_rungs(n_topics: int, good_cuts: tuple[int, ...], n_others: int) -> list[int]:
    """Of the `good_cuts`, the best first, as many as there is room for beside the other levels."""
    rungs = [count for count in good_cuts if _APART * count <= n_topics]
    if rungs and n_topics > 2 * (broad := max(rungs)):
        near = max(n_topics / _STEP_UP, math.sqrt(n_topics * broad))
        between = [near, math.sqrt(near * broad)] if near > _WIDEST_STEP * broad else [near]
        rungs[1:1] = map(round, between)
    return rungs[: MOST_LEVELS - n_others]

"""The texts of the finest topics that a page shows: as many, and as long, as it has room for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_LENGTHS = 1600, 800, 400, 300, 200, 150, 100
"""The bytes at which texts may be cut. Rather than go below a line, the page has fewer."""
_FRAME_BYTES = 24  # a row's number, the brackets and the quotes


def examples_within(central: pa.Table, n_clusters: int, room: int) -> Iterator[list[list[Any]]]:
    """For each cluster, from its `central` rows. It has one even where there is no room."""
    clusters = central["cluster"].to_numpy()
    starts = np.searchsorted(clusters, np.arange(n_clusters + 1))
    count, length = _largest_choice(central, np.arange(len(clusters)) - starts[clusters], room)
    for start, size in zip(starts.tolist(), np.diff(starts).tolist(), strict=False):
        yield [shown(row, length) for row in central.slice(start, min(size, count)).to_pylist()]


def shown(row: dict[str, Any], n_bytes: int) -> list[Any]:
    """Its number, id and text. Ids go as text, since JavaScript rounds numbers above 2^53."""
    text = row["text"]
    if text is not None and len(encoded := text.encode()) > n_bytes:
        text = encoded[:n_bytes].decode(errors="ignore") + "…"
    return [row["row"], None if row["id"] is None else str(row["id"]), text]


def _largest_choice(central: pa.Table, ranks: np.ndarray, room: int) -> tuple[int, int]:
    texts, ids = (central[name].cast(pa.large_string()).fill_null("") for name in ("text", "id"))
    sizes, frames = pc.binary_length(texts).to_numpy(), pc.binary_length(ids).to_numpy()
    # These signs take up to six bytes on the page.
    n_escaped = pc.sum(pc.count_substring_regex(texts, r'[<"\\\x00-\x1f]')).as_py()
    swelling = 1 + 5 * n_escaped / max(sizes.sum(), 1)
    for count in range(ranks.max() + 1, 0, -1):
        for length in _LENGTHS:
            each = swelling * np.minimum(sizes, length) + frames + _FRAME_BYTES
            if each[ranks < count].sum() <= room:
                return count, length
    return 1, _LENGTHS[-1]

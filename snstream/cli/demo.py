"""snstream demo"""

from __future__ import annotations

import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.info import print_model
from snstream.cli.running import on_interrupt

if TYPE_CHECKING:
    import numpy as np

_COLUMNS, _CLUSTERS, _CONCENTRATION, _CHUNK_ROWS = 256, 50, 200.0, 4096


def run(
    rows: Annotated[int, Option("--rows", min=5000, metavar="N", help="Rows to plant.")] = 200_000,
    seed: o.Seed = 0,
    quiet: o.Quiet = False,
) -> None:
    """Plant clusters in a temporary store, and find them again out of core."""
    import numpy as np
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    from snstream import open_source
    from snstream.workflows.fit import fit
    from snstream.workflows.label import labels_of
    from snstream.workflows.settings import Settings

    size = rows * _COLUMNS * 4
    with on_interrupt("the store is removed"), tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "planted.zarr")
        planted = _write_store(store, rows, np.random.default_rng(seed), quiet)
        began = time.perf_counter()
        settings = Settings(
            n_components=_CLUSTERS, random_state=seed, memory_limit=size // 4, verbose=not quiet
        )
        model, executor = fit(open_source(store), settings)
        found, seconds = labels_of(model, executor), time.perf_counter() - began
    results = {
        "store": f"{size / 1e6:,.0f} MB, clustered within {size / 4e6:,.0f} MB for its rows",
        "planted": f"{_CLUSTERS} clusters of concentration {_CONCENTRATION:g}, sorted by cluster",
        "time": f"{seconds:,.1f} s (a first run also compiles the kernels)",
        "adjusted Rand index": f"{adjusted_rand_score(planted, found):.4f} (1 is perfect)",
        "NMI": f"{normalized_mutual_info_score(planted, found):.4f}",
    }
    print_model(model.fitted, model.fitted.record.history, results)


def _write_store(path: Path, n_rows: int, rng: np.random.Generator, quiet: bool) -> np.ndarray:
    """Write clusters of uneven sizes, one after the other, and return the rows' labels."""
    import numpy as np
    import zarr

    from snstream.execution.progress import showing
    from snstream.model.family import SPHERICAL_NORMAL
    from snstream.model.geometry import normalize
    from snstream.model.sampling import draw_points

    means = normalize(rng.standard_normal((_CLUSTERS, _COLUMNS)))
    shares = np.geomspace(1, 10, _CLUSTERS)
    labels = np.repeat(np.arange(_CLUSTERS), rng.multinomial(n_rows, shares / shares.sum()))
    shape, chunks = (n_rows, _COLUMNS), (_CHUNK_ROWS, _COLUMNS)
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="float32", compressors=None)
    with showing("writing", n_rows, not quiet) as advance:
        for low in range(0, n_rows, _CHUNK_ROWS):
            present, counts = np.unique(labels[low : low + _CHUNK_ROWS], return_counts=True)
            drawn = [
                draw_points(SPHERICAL_NORMAL, means[label], _CONCENTRATION, count, rng)
                for label, count in zip(present, counts, strict=True)
            ]
            array[low : low + _CHUNK_ROWS] = np.vstack(drawn)
            advance(int(counts.sum()))
    return labels

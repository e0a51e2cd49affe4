"""The demo's two sets: planted clusters, and real texts that every Python has."""

import ast
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, TfidfVectorizer

from snstream.errors import DataError
from snstream.execution.progress import showing
from snstream.model.family import SPHERICAL_NORMAL
from snstream.model.geometry import lengths, normalize
from snstream.model.sampling import draw_points

# None of these is tuned: they only keep the demo short.
COLUMNS, CLUSTERS, CONCENTRATION = 256, 50, 200.0
_CHUNK_ROWS = 4096
_LEAST_WORDS, _LEAST_TEXTS, _TEXT_COLUMNS = 8, 500, 128
_DOCUMENTED = ast.ClassDef, ast.FunctionDef, ast.AsyncFunctionDef


def write_planted(path: Path, n_rows: int, seed: int, quiet: bool) -> np.ndarray:
    """Write clusters of uneven sizes, one after the other, and return the rows' labels."""
    rng = np.random.default_rng(seed)
    means = normalize(rng.standard_normal((CLUSTERS, COLUMNS)))
    shares = np.geomspace(1, 10, CLUSTERS)
    labels = np.repeat(np.arange(CLUSTERS), rng.multinomial(n_rows, shares / shares.sum()))
    shape, chunks = (n_rows, COLUMNS), (_CHUNK_ROWS, COLUMNS)
    array = zarr.create_array(
        path, shape=shape, chunks=chunks, dtype="float32", compressors=None, overwrite=True
    )
    with showing("writing", n_rows, not quiet) as advance:
        for low in range(0, n_rows, _CHUNK_ROWS):
            present, counts = np.unique(labels[low : low + _CHUNK_ROWS], return_counts=True)
            drawn = [
                draw_points(SPHERICAL_NORMAL, means[label], CONCENTRATION, count, rng)
                for label, count in zip(present, counts, strict=True)
            ]
            array[low : low + _CHUNK_ROWS] = np.vstack(drawn)
            advance(int(counts.sum()))
    return labels


def write_docstrings(path: Path) -> None:
    """The standard library's, embedded by TF-IDF and a truncated SVD, which need no download."""
    library = Path(sysconfig.get_path("stdlib"))
    modules = ((file.stem, ast.parse(file.read_bytes())) for file in sorted(library.glob("*.py")))
    found = [each for module in modules for each in _docstrings(*module)]
    if len(found) < _LEAST_TEXTS:
        raise DataError(f"the demo's texts come from Python's sources, which {library} lacks")
    ids, texts = map(list, zip(*found, strict=True))
    common = [*ENGLISH_STOP_WORDS, "self", "return", "returns"]
    terms = TfidfVectorizer(stop_words=common, min_df=2, sublinear_tf=True)
    weights = terms.fit_transform(map(" ".join, found))  # a function's name tells of its topic too
    vectors = TruncatedSVD(_TEXT_COLUMNS, random_state=0).fit_transform(weights).astype(np.float32)
    table = pa.table({"id": ids, "text": texts, "embedding": list(vectors)})
    pq.write_table(table.filter(lengths(vectors) > 0), path)


def _docstrings(name: str, node: Any) -> Iterator[tuple[str, str]]:
    if len(words := (ast.get_docstring(node) or "").split()) >= _LEAST_WORDS:
        yield name, " ".join(words)
    for inner in node.body:
        if isinstance(inner, _DOCUMENTED):
            yield from _docstrings(f"{name}.{inner.name}", inner)

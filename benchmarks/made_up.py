"""Small planted sets in the layout of the real ones, for a quick run."""

import numpy as np
from scipy import sparse

from benchmarks import common

_CLASSES, _ROWS_EACH = 15, 40


def write_sets(data):
    rng, classes = np.random.default_rng(0), np.repeat(np.arange(_CLASSES), _ROWS_EACH)
    names = [f"minilm/{name}" for name in common.SPEED_PARTS]
    for name in (
        *names,
        "mpnet/banking77",
        "e5/banking77",
        "classic3",
        "more/newsgroups",
        "wordnet",
    ):
        (folder := data / name).mkdir(parents=True, exist_ok=True)
        centres = common.unit(rng.standard_normal((_CLASSES, 768 if "mpnet" in name else 384)))
        rows = common.with_noise(centres[classes], rng, 0.8)
        rows[1::20] = common.with_noise(rows[::20].copy(), rng, 0.1)  # near-duplicates
        np.savetxt(folder / "labels.txt", classes, "%d")
        np.savetxt(folder / "domains.txt", classes % 10, "%d")
        np.savetxt(folder / "texts.txt", classes, "about subject%d")
        np.save(folder / "embeddings.npy", rows)
        sparse.save_npz(folder / "counts.npz", sparse.csr_array(1 * (rows > 0.08)))
    for name, n_columns in (("wordnet", 384), ("wordnet-wide", 768)):
        (data / name).mkdir(exist_ok=True)
        np.save(data / name / "tokens.npy", common.speed_rows(data, n_columns).astype(np.float16))
    return data

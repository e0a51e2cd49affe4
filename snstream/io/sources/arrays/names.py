"""What the names of arrays and of their axes say about them."""

import re

_VECTORS = re.compile(
    r"(emb|embed|.*embedding|vec|vector|feat|feature|latent|rep|representation|encoding)s?|hidden"
)
_PICTURE = re.compile(r"umap|t?sne|pacmap|phate|layout|xy|2d|3d|spatial|draw|coord.*|pos(itions?)?")
_DERIVED = re.compile(r"pca|svd|reduced|proj.*|mask|ids|labels?|logits|scores?|neighbou?rs|dist.*")
_NOTES = re.compile(
    r"(id|key|name|text|label|title|word|sentence|doc|document|caption|path|file|filename|url)s?"
    r"|meta.*|config|args|info|model|type|dtype"
)
_DIMENSION = re.compile(
    r"(dim|dimension|feature|feat|component|channel|band)s?|ndims?|hidden|latent"
)
_ROW = re.compile(r"(id|sample|row|doc|document|item|cell|text|sentence|word|observation)s?|obs")


def names_vectors(name: str) -> bool:
    return _has(_VECTORS, name) and not names_lesser(name)


def names_picture(name: str) -> bool:
    return _has(_PICTURE, name)


def names_lesser(name: str) -> bool:
    """Whether it names something that is made from vectors, or that goes with them."""
    return names_picture(name) or _has(_DERIVED, name)


def names_notes(name: str) -> bool:
    """By its last word: `doc_embeddings` are vectors, and `feature_names` are not."""
    return any(map(_NOTES.fullmatch, _words(name)[-1:]))


def rows_come_second(axes: tuple[str, ...], id_axis: str | None) -> bool:
    """Whether a matrix with these axes holds a vector in each column."""

    def like_rows(axis: str) -> int:
        if re.fullmatch(r"(phony_)?dim_?\d+", axis):  # What xarray and netCDF call nameless axes.
            return int(axis == id_axis)
        if _has(_DIMENSION, axis):
            return -1
        return int(axis == id_axis or (_has(_ROW, axis) and not _has(_VECTORS, axis)))

    return len(axes) == 2 and like_rows(axes[1]) > like_rows(axes[0])


def _has(pattern: re.Pattern[str], name: str) -> bool:
    return any(map(pattern.fullmatch, _words(name)))


def _words(name: str) -> list[str]:
    return re.findall(r"[23]d\b|[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())

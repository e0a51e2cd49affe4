"""What a column's name says of its content."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

MANY = 8
"""So many like numbers are no accident: they are a vector, and the odd one out is not of it.
A safe guess."""

_KEYS = (
    *("id", "ids", "uuid", "uid", "guid", "docid", "documentid", "chunkid"),
    *("key", "slug", "word"),
)
_LOOSE_KEYS = _KEYS[-3:]
# Batch services give back the caller's own id under these names, beside their answer.
_CALLERS_KEYS = ("customid", "recordid")
_ANSWER = re.compile(r"(response|result|modelOutput)(\..*)?")
_INDEX = re.compile(r"|index|idx|row|rowid|rownames?|rownumber|level0|unnamed0|indexlevel\d+")
_FOREIGN_KEY = re.compile(r".*([_ .-](?i:id|idx|index)|[a-z]I[dD])|Unnamed: \d+.*")

_WORD = re.compile(r"[23][dD]\b|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_WRAPPER = re.compile(r"(\.(values?|data|array|float|u?int8|u?binary|base64|default|dense))+$")
_VECTOR = re.compile(r"\w*embeddings?|emb(ed)?s?|embd|vec(tor)?s?")
_ABOUT = re.compile(
    r"id|model|name|type|version|status|error|dims?|dimensions?|size|length|count|norm|at|time"
    r"|date|source|provider|method|format|path|file|url|text|input|hash"
)
_LESSER = re.compile(
    r"ids|tokens?|masks?|offsets?|indices|shape|labels?|tags|b?box|spans?"
    r"|umap|tsne|sne|pca|projection|proj|coords?|coordinates|xyz?|[23]d"
)


def id_candidates(names: Sequence[str]) -> list[str]:
    """The columns whose names say that they are the key, the likeliest first."""
    bare = {_bare(name): name for name in reversed(names)}
    callers = [bare[key] for key in _CALLERS_KEYS if key in bare]
    if callers and any(map(_ANSWER.fullmatch, names)):
        return callers
    keys = [key for key in _KEYS if key in bare and not ("id" in bare and key in _LOOSE_KEYS)]
    return [bare[key] for key in keys] + (callers if keys else [])


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(_bare(name)))


def is_id_name(name: str) -> bool:
    return _bare(name) in _KEYS or is_index_name(name) or bool(_FOREIGN_KEY.fullmatch(name))


def is_vector_name(name: str) -> bool:
    """True of "text_embedding" and "embedding.values", but not of "embedding_model"."""
    words = _words(name)
    if not any(map(_VECTOR.fullmatch, words)):
        return False
    return words[0] not in ("has", "is", "n", "num") and not _ABOUT.fullmatch(words[-1])


def is_lesser_name(name: str) -> bool:
    """Whether a name is that of tokens, positions or a projection for plotting."""
    words = _words(name)
    if words and _VECTOR.fullmatch(words[-1]) and words[0] in ("token", "label", "tags", "span"):
        return False
    return any(map(_LESSER.fullmatch, words))


def numbered_runs(names: Iterable[str], least: int = MANY) -> list[list[str]]:
    """Families such as dim_0, dim_1, ..., in the table's order."""
    families: dict[str, dict[str, int]] = defaultdict(dict)
    for name in names:
        if name != (stem := stem_of(name)) and len(name) - len(stem) < 19:
            families[stem][name] = int(name[len(stem) :])
    return [
        list(family)
        for family in families.values()
        if len(family) >= least and max(family.values()) - min(family.values()) < 1.1 * len(family)
    ]


def stem_of(name: str) -> str:
    return name.rstrip("0123456789")


def unique_names(names: Iterable[str]) -> list[str]:
    """Name blank and repeated columns as pandas does."""
    unique: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or f"Unnamed: {position}"
        while name in unique:
            name = f"{name}.{position}"
        unique[name] = None
    return list(unique)


def _bare(name: str) -> str:
    return re.sub(r"[\s_.:#-]", "", name.lower())


def _words(name: str) -> list[str]:
    field = _WRAPPER.sub("", name).rpartition(".")[2]
    return [word.lower() for word in _WORD.findall(field)]

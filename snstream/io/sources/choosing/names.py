"""What the name of a column or an array says of its content."""

import re
from collections import defaultdict
from collections.abc import Iterable

MANY = 8
"""So many like numbers are no accident: they are a vector, and the odd one out is not of it."""

KEYS = "id", "ids", "uuid", "uid", "guid", "docid", "documentid", "chunkid", "key", "slug", "word"
TEXTS = (
    *("text", "texts", "content", "pagecontent", "chunktext", "chunk", "passage", "sentence"),
    *("document", "documents", "body", "abstract", "summary", "description", "question"),
    *("query", "title"),
)
"""The bare names of ids and of texts, the likeliest first."""

_INDEX = re.compile(r"|index|idx|row|rowid|rownames?|rownumber|level0|unnamed0|indexlevel\d+")
_FOREIGN_KEY = re.compile(r".*([_ .-](?i:id|idx|index)|[a-z]I[dD])|Unnamed: \d+.*")
_WORD = re.compile(r"[23][dD]\b|[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_WRAPPER = re.compile(r"(\.(values?|data|array|float|u?int8|u?binary|base64|default|dense))+$")
_VECTOR = re.compile(r"\w*embeddings?|emb(ed)?s?|embd|vec(tor)?s?")
_FEATURES = re.compile(r"(feat|feature|latent|rep|representation|encoding)s?|hidden")
_DIMENSION = re.compile(r"(n?dim|dimension|feat|feature|component|channel|band)s?|hidden|latent")
_ABOUT = re.compile(
    r"id|model|names?|type|version|status|error|dims?|dimensions?|size|length|count|norm|at|time"
    r"|date|source|provider|method|format|path|file|url|text|input|hash"
)
_TOKENS = re.compile(r"ids|tokens?|masks?|offsets?|indices|shape|labels?|tags|b?box|spans?")
_PROJECTION = re.compile(r"umap|t?sne|pca|proj(ection)?|coords?|coordinates|layout|xyz?|[23]d")


def bare(name: str) -> str:
    """A name without the case and marks that tools change."""
    return re.sub(r"[\W_]", "", name.lower())


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(bare(name)))


def is_id_name(name: str) -> bool:
    return bare(name) in KEYS or is_index_name(name) or bool(_FOREIGN_KEY.fullmatch(name))


def is_vector_name(name: str) -> bool:
    """True of "text_embedding" and "embedding.values", but not of "embedding_model"."""
    return _is_name_of(_VECTOR, name)


def is_feature_name(name: str) -> bool:
    """Such a name suits vectors, but other things too."""
    return _is_name_of(_FEATURES, name)


def is_dimension_name(name: str) -> bool:
    return any(map(_DIMENSION.fullmatch, _words(name)))


def is_token_name(name: str) -> bool:
    """True of "input_ids" and "attention_mask", but not of "label_embedding"."""
    words = _words(name)
    return any(map(_TOKENS.fullmatch, words)) and not _VECTOR.fullmatch(words[-1])


def is_projection_name(name: str) -> bool:
    return any(map(_PROJECTION.fullmatch, _words(name)))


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


def _is_name_of(pattern: re.Pattern[str], name: str) -> bool:
    words = _words(name)
    if not any(map(pattern.fullmatch, words)):
        return False
    return words[0] not in ("has", "is", "n", "num") and not _ABOUT.fullmatch(words[-1])


def _words(name: str) -> list[str]:
    """Those of the innermost field that is more than a wrapper."""
    field = _WRAPPER.sub("", name).rpartition(".")[2]
    return [word.lower() for word in _WORD.findall(field)]

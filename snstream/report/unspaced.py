"""Words of the scripts that are written without spaces."""

import re
import unicodedata
from functools import cache
from importlib.util import find_spec

# Thai and Lao, Myanmar, Khmer, kana and Han.
SCRIPTS = "\u0e01-\u0eff\u1000-\u109f\u1780-\u17d3\u3005\u3041-\u30fa\u30fc\u3400-\u9fff"
RUN = re.compile(f"[{SCRIPTS}]+")
_KATAKANA = re.compile("([\u30a1-\u30fa\u30fc]+)")
"""A run of it is a loanword or a name. A dictionary would shred those that it does not know."""
_PARTICLE = re.compile("[\u3041-\u309f]{1,4}")
"""A short word in hiragana alone is nearly always grammar."""

ADVICE = (
    "some texts are in a script without spaces, and their terms are only pairs of characters. "
    "For whole words, install snstream's `words` extra wherever the rows are read"
)


@cache
def has_segmenter() -> bool:
    return find_spec("icu4py") is not None


def words_of(run: str) -> list[str]:
    """In order. Without the segmenter they overlap, and full stops keep them from pairing."""
    words = []
    for index, part in enumerate(_KATAKANA.split(run)):
        if index % 2:
            words.append(part)
        elif part and has_segmenter():
            from icu4py.breakers import WordBreaker

            words += WordBreaker(part, "und")
        elif part:
            words += [token for pair in _character_pairs(part) for token in (".", pair, ".")]
    return words


def is_particle(word: str) -> bool:
    return _PARTICLE.fullmatch(word) is not None


def _character_pairs(run: str) -> list[str]:
    """Without a dictionary, overlapping pairs are the usual stand-in for words."""
    letters: list[str] = []
    for character in run:
        if letters and unicodedata.category(character).startswith("M"):
            letters[-1] += character
        else:
            letters.append(character)
    return list(map(str.__add__, letters, letters[1:])) or letters

"""From a text to its terms: words, and pairs of neighbouring words."""

import re
import unicodedata
from functools import cache

_LONGEST_WORD = 30  # a safe guess: longer tokens are mostly hashes and addresses

# Only words that never name a topic. scikit-learn's list also drops "bill", "interest" and "top".
# Those of other languages need no list: they are as common in one cluster as in the next.
_ENGLISH = """
a about after again all already also am an and another any anyone anything anywhere are as at be
because been before being between both but by can could did do does doing each even ever for from
get gets getting go goes going gone got had has have having he her here hers him his how i i'd i'll
i'm i've if in into is it its just know let like many may me might more most much must my myself
now of on one only onto or other our ours please shall she should so some someone something
somewhere still such than that the their theirs them then there these they they're think this those
through to too tried try trying until us very via want was we we're we've were what when where
whether which while who whom whose why will with without would yet you you're you've your yours
"""
_STOP_WORDS = frozenset(_ENGLISH.split())
_NEGATIONS = frozenset(["no", "not", "cannot"])
_PARTICLES = frozenset(["up", "down", "out", "off", "over"])
_ENDING = re.compile(r"(?<=\w{3})(ing|ed|ies|es|s|e|y)$")
"""Enough of English inflection to tell that two words of one list are the same."""

# Thai and Lao, Myanmar, Khmer, kana and Han are written without spaces.
_UNSPACED = "\u0e01-\u0eff\u1000-\u109f\u1780-\u17d3\u3041-\u30fa\u30fc\u3400-\u9fff"
_UNSPACED_RUN = re.compile(f"[{_UNSPACED}]+")


def terms_of(text: str) -> list[str]:
    """Each term once, in the order of the text."""
    text = unicodedata.normalize("NFKC", text).lower().replace("’", "'")
    terms = []
    if not text.isascii():
        for run in _UNSPACED_RUN.findall(text):
            terms += _character_pairs(run)
        text = _UNSPACED_RUN.sub(".", text)
    opener = ""
    for token in _token_pattern().findall(text):
        word = token.removesuffix("'s")
        if word in _STOP_WORDS or word.isdigit() or not 1 < len(word) <= _LONGEST_WORD:
            opener = ""
        elif word in _NEGATIONS or word.endswith("n't"):
            opener = "no" if word == "no" else "not"
        else:
            if opener:
                terms.append(f"{opener} {word}")
            opener = "" if word in _PARTICLES else word
            if opener:
                terms.append(word)
    return list(dict.fromkeys(terms))


def stems_of(term: str) -> frozenset[str]:
    return frozenset(_ENDING.sub("", word) for word in term.split())


def _character_pairs(run: str) -> list[str]:
    """Without a dictionary, overlapping pairs are the usual stand-in for words."""
    letters: list[str] = []
    for character in run:
        if letters and unicodedata.category(character).startswith("M"):
            letters[-1] += character
        else:
            letters.append(character)
    return list(map(str.__add__, letters, letters[1:])) or letters


@cache
def _token_pattern() -> re.Pattern[str]:
    """A word, or one mark of punctuation, which parts the words on its two sides."""
    # Python's \w leaves out combining marks, and so cuts Hindi or Tamil words apart.
    characters = map(chr, range(0x300, 0x2000))
    marks = "".join(c for c in characters if unicodedata.category(c).startswith("M"))
    return re.compile(rf"\w[\w{marks}\u200c]*(?:'\w+)?|[^\w\s-]")

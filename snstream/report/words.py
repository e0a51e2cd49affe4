"""From a text to its terms, which are words and pairs of them; and to phrases for titles."""

import re
import unicodedata
from functools import cache, lru_cache

from snstream.report import unspaced
from snstream.report.languages import ENGLISH, language_of

PHRASE = " "
"""What the phrases among a text's terms begin with."""

LANGUAGE = "\0"
"""Begins a mark among the terms of a sentence, which names its language if that is known."""
_SENTENCE = 5  # fewer words need have no little one

_LONGEST_WORD = 30  # longer tokens are mostly hashes and addresses
_PHRASE_TOKENS, _PHRASES_WITHIN = 4, 32
"""The longest phrase; and the tokens at the start of a text that are searched for them. That is
where most texts name their subject, and the rest would double the counts."""

_NEGATIONS = frozenset(["no", "not", "cannot"])
_PARTICLES = frozenset(["up", "down", "out", "off", "over"])
_ENDING = re.compile(r"(?<=\w{3})(ing|ed|ies|es|s|e|y)$")
"""Enough of English inflection to tell that two words of one list are the same."""

_ABBREVIATION = re.compile(r"\b(?:US|IT|WHO|(?<=[a-z] )Go)\b")
_CAPITALS = re.compile(r"\b[A-Z]{2,}\b")
_NEEDLESS_SPACE = re.compile(f"(?<=[{unspaced.SCRIPTS}]) (?=[{unspaced.SCRIPTS}])")
_INVISIBLE = re.compile("[\u00ad\u2060\ufeff]")  # a soft hyphen and word joiners


def terms_of(text: str, marked: bool = False) -> list[str]:
    """Each term once, in the order of the text; then its phrases; and if `marked`, its language."""
    tokens = _tokens(text)
    language, little = language_of(tokens)
    if language != "English" and not text.isupper():  # MIT is a name even in German.
        little -= set(map(str.lower, _CAPITALS.findall(text)))
    terms, content = [], []
    opener = ""
    for place, token in enumerate(tokens):
        word = token.removesuffix("'s")
        if word in little or not _is_word(word):
            opener = ""
        elif word in _NEGATIONS or word.endswith("n't"):
            opener = "no" if word == "no" else "not"
            content.append(place)
        else:
            if opener:
                terms.append(f"{opener} {word}")
            if opener or word not in _PARTICLES:
                content.append(place)
            opener = "" if word in _PARTICLES else token
            if opener:
                terms.append(word)
    terms += _phrases(tokens, content)
    if marked and len(tokens) >= _SENTENCE:
        terms.append(LANGUAGE + language)
    return list(dict.fromkeys(terms))


def shown(term: str) -> str:
    """As it stands in a text, in lower case. Terms have spaces between words of any script."""
    return _NEEDLESS_SPACE.sub("", term.strip().lower())


def is_literal(term: str) -> bool:
    """Every way to say "not" makes the same pair."""
    return not term.startswith("not ")


def ends_in_particle(term: str) -> bool:
    """Of a pair."""
    return term.partition(" ")[2] in _PARTICLES


@lru_cache(maxsize=1 << 16)  # some MB
def stems_of(term: str) -> frozenset[str]:
    words = (word.removesuffix("'s") for word in term.replace(",", "").split())
    return frozenset(_ENDING.sub("", word) for word in words if _is_word(word))


def _tokens(text: str) -> list[str]:
    """In lower case, but for abbreviations that would then be stop words, such as US and IT."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("’", "'")
        text = unspaced.RUN.sub(lambda run: f" {' '.join(unspaced.words_of(run[0]))} ", text)
    if text.isupper() or not _ABBREVIATION.search(text):
        return _token_pattern().findall(text.lower())
    names = {found.span() for found in _ABBREVIATION.finditer(text)}
    tokens = _token_pattern().finditer(text)
    return [found[0] if found.span() in names else found[0].lower() for found in tokens]


@lru_cache(maxsize=1 << 16)
def _is_word(token: str) -> bool:
    """One that can name a topic."""
    if token in ENGLISH or len(token) > _LONGEST_WORD or unspaced.is_particle(token):
        return False
    return any(character.isalpha() for character in token)


def _phrases(tokens: list[str], content: list[int]) -> list[str]:
    """Stretches of one clause from a word to a later one, unless they are pairs already."""
    phrases = []
    content = [place for place in content if place < _PHRASES_WITHIN]
    for index, first in enumerate(content):
        for last in content[index + 1 : index + 3]:
            own = tokens[first : last + 1]
            if len(own) > _PHRASE_TOKENS or not all(
                token[-1].isalnum() or token[1:] for token in own
            ):
                break
            dangles = own[0] in _PARTICLES or own[-1] in _NEGATIONS or own[-1].endswith("n't")
            negated = own[0] in ("not", "cannot") or own[0].endswith("n't")
            if (len(own) > 2 or negated) and not dangles:
                phrases.append(PHRASE + " ".join(own))
    return phrases


@cache
def _token_pattern() -> re.Pattern[str]:
    """A word, or one mark of punctuation, which parts the words on its two sides."""
    # Python's \w leaves out combining marks and joiners, and so cuts Hindi or Sinhala words apart.
    characters = map(chr, range(0x300, 0x12000))
    marks = "".join(c for c in characters if unicodedata.category(c).startswith("M"))
    word = rf"\w[\w{marks}\u200c\u200d]*"
    # Names such as C++, C#, AT&T, Node.js and .NET keep their signs.
    ending = r"(?:['&·]\w+)?(?:\+\+|#(?!\w)|\.(?:js|net)\b)?"
    return re.compile(rf"{word}{ending}|(?<!\S)\.net\b|[^\w\s-]", re.IGNORECASE)

"""The little words of a text, which depend on its language."""

from collections import defaultdict
from collections.abc import Sequence
from importlib.resources import files


def _read_lists() -> tuple[dict[str, frozenset[str]], dict[str, list[str]]]:
    """Each language's words; and for each word that tells a language, those that it may be."""
    content = (files("snstream.report") / "assets" / "little_words.txt").read_text("utf-8")
    lists, telling = {}, defaultdict(list)
    for paragraph in content.split("\n\n")[1:]:
        language, _, words = paragraph.partition(":")
        lists[language] = frozenset(words.replace("*", "").split())
        for word in words.split() if language != "English" else ():
            telling[word].append(language)
    return lists, dict(telling)


_LISTS, _TELLING = _read_lists()
ENGLISH = _LISTS["English"]
"""They count as little in every text. scikit-learn's list would also drop "bill" and "interest"."""


def language_of(tokens: Sequence[str]) -> tuple[str, frozenset[str]]:
    """The one that has the most of these tokens, or "" if none has any; and those tokens.

    So "die" and "war" are little words in a German text alone.
    """
    words = frozenset(tokens)
    likely = {language for word in words & _TELLING.keys() for language in _TELLING[word]}
    language = max(["English", *sorted(likely)], key=lambda name: len(words & _LISTS[name]))
    own = words & _LISTS[language]
    return language if own else "", own

"""Words, and the counts that rank them."""

import numpy as np
import pyarrow as pa
import pytest

from snstream.report import terms, unspaced
from snstream.report.ranking import ranked, varied
from snstream.report.terms import TermCounts
from snstream.report.titles import offers_of, titles_of
from snstream.report.words import PHRASE, shown, terms_of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("The card’s PIN, 1234, card", ["card", "card's pin", "pin"]),
        ("My top-up didn't work", ["top", "top up", "not work", "work"]),
        ("Cafe\u0301 ＡＢＣ", ["café", "café abc", "abc"]),
        ("Новая карта", ["новая", "новая карта", "карта"]),
        ("हिन्दी भाषा", ["हिन्दी", "हिन्दी भाषा", "भाषा"]),
        ("ක්\u200dරිකට්", ["ක්\u200dරිකට්"]),
        ("Bank\u00adkonto", ["bankkonto"]),
        ("C++, C#, R, .NET, Node.js, AT&T", ["c++", "c#", "r", ".net", "node.js", "at&t"]),
        ("Tell us, the US, in Go", ["tell", "us", "go"]),
        ("私の クレジットカード", ["私", "クレジットカード"]),
        ("信用卡, PIN", ["信用卡", "pin"]),
        ("ร้านอาหาร", ["ร้าน", "ร้านอาหาร", "อาหาร"]),
        (" ?! ", []),
    ],
)
def test_terms_of_a_text(text, expected):
    found = [shown(term) for term in terms_of(text) if not term.startswith(PHRASE)]
    assert sorted(found) == sorted(expected)


def test_phrases_stand_in_the_text_and_within_one_clause():
    found = terms_of("How do I change my PIN? The card didn't arrive")
    phrases = {shown(term) for term in found if term.startswith(PHRASE)}
    assert phrases == {"change my pin", "card didn't arrive", "didn't arrive"}


def test_without_the_segmenter_there_are_pairs_of_characters(monkeypatch):
    monkeypatch.setattr(unspaced, "has_segmenter", lambda: False)
    assert terms_of("信用卡のカード") == ["信用", "用卡", "卡の", "カード"]
    assert TermCounts(1).merge(counted(1, [0], ["信用卡"])).shredded


def distinctive(counts, n_terms):
    found = dict(ranked(counts))
    return [varied(found.get(cluster, []))[:n_terms] for cluster in range(counts.n_clusters)]


def counted(n_clusters, labels, texts):
    counts = TermCounts(n_clusters)
    counts.add(np.asarray(labels), pa.array(texts), np.ones(len(texts)), np.arange(len(texts)))
    return counts


def test_common_words_of_other_languages_need_no_list():
    counts = counted(2, np.repeat([0, 1], 5), ["das ist, Fahrrad"] * 5 + ["das ist, Gemüse"] * 5)
    assert distinctive(counts, 5) == [["fahrrad"], ["gemüse"]]


def test_a_pair_replaces_only_a_word_that_it_mostly_holds():
    texts = ["exchange rate"] * 10 + ["refund"] * 8 + ["refund policy"] * 2
    counts = counted(2, np.repeat([0, 1], 10), texts)
    assert distinctive(counts, 5) == [["exchange rate"], ["refund", "policy"]]


LETTER = "automatic reply office closed during public holidays support team answers every ticket"


def test_copies_of_a_row_count_once_across_batches():
    counts = TermCounts(2)
    for batch in range(10):
        texts = pa.array([LETTER] * 6 + ["card", "card", "stolen", "refund"])
        angles = np.append(np.zeros(6), batch + np.arange(4) / 10)
        counts.add(np.arange(10) // 9, texts, np.ones(10), angles)
    assert distinctive(counts, 2)[0] == ["card", "stolen"]


def test_versions_of_one_text_leave_room_for_other_terms():
    texts = [f"{LETTER}, case{i}" for i in range(60)] + ["card", "stolen"] * 20 + ["refund"] * 100
    found = distinctive(counted(2, np.arange(200) // 100, texts), 5)[0]
    assert {"card", "stolen"} < set(found)


def test_counts_stay_bounded_and_late_rows_weigh_in_full(monkeypatch):
    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    counts, labels = TermCounts(2), np.arange(200) % 2
    for batch in range(100):
        words = ["early" if batch < 30 else "late", "steady"]
        texts = [f"{words[k]}, rare{batch}x{i}" for i, k in enumerate(labels)]
        counts.merge(counted(2, labels, texts))
        assert max(len(counts._counts), len(counts._overall)) <= 600
    assert distinctive(counts, 2)[0] == ["late", "early"]
    assert counts._counts["rows"].to_pylist()[:2] == [7000, 3000]


def test_terms_do_not_depend_on_how_many_are_sorted_at_once(monkeypatch):
    def found(at_once):
        monkeypatch.setattr(terms, "_COUNTS_AT_ONCE", at_once)
        rng = np.random.default_rng(0)
        labels = rng.choice([1, 2, 3, 7, 10], 1200)
        texts = [f"w{k + rng.zipf(1.3)} v{rng.zipf(1.3)}" for k in labels]
        return distinctive(counted(12, labels, texts), 5)

    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    assert found(50) == found(10**6)
    assert [k for k, own in enumerate(found(50)) if own] == [1, 2, 3, 7, 10]


def test_texts_without_terms():
    assert distinctive(counted(2, [0, 1], ["?", "the"]), 5) == [[], []]


def titled(*subjects):
    texts = [text for own in subjects for text in own * 10]
    labels = np.repeat(np.arange(len(subjects)), [10 * len(own) for own in subjects])
    found = dict(ranked(counted(len(subjects), labels, texts)))
    offers = [offers_of(found.get(index, [])) for index in range(len(subjects))]
    titles = titles_of(offers, np.zeros(len(subjects), int), {}, {}, False)
    return list(map(titles.get, range(len(subjects))))


def test_a_title_is_a_phrase_of_the_texts_that_covers_most():
    pin = ["how do I change my PIN", "change my PIN, today", "forgot it, change my PIN", "a PIN"]
    rate = ["the exchange rate", "exchange rate, please", "a bad exchange rate", "my tank"]
    assert titled(pin, rate, ["?"]) == ["change my pin", "exchange rate", None]


def test_no_two_siblings_share_a_title():
    titles = titled(["refund"], ["refund"], ["refund", "a late refund"], ["fee"] * 9)
    assert len(set(titles)) == 4
    assert all("refund" in title for title in titles[:3])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Die Rechnung ist für das MIT", ["rechnung", "mit"]),
        ("They die in the war", ["die", "war"]),
        ("MIT license", ["mit", "mit license", "license"]),
        ("Le colis est dans la voiture", ["colis", "voiture"]),
        ("Что с моей картой?", ["картой"]),
    ],
)
def test_little_words_depend_on_the_language_of_their_text(text, expected):
    assert [term for term in terms_of(text) if not term.startswith(PHRASE)] == expected


def test_the_little_words_of_an_unknown_minority_do_not_lead():
    random, labels = np.random.default_rng(0), np.arange(2000) % 20
    english = ["the", "and", "with", "for", "is", "of"]
    unknown = ["ka", "lum", "zo", "ith", "pe", "nu"]
    texts = []
    for label in labels:
        own = [f"w{label}x{word}" for word in random.choice(6, 2, replace=False)]
        little = random.choice(english if label < 17 else unknown, 5, replace=False)
        texts.append(" ".join(random.permutation([*own, *little])))
    for label, found in enumerate(distinctive(counted(20, labels, texts), 5)):
        assert len(found) == 5
        assert all(f"w{label}x" in term for term in found), found

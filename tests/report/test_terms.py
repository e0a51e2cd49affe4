"""Words, and the counts that rank them."""

import numpy as np
import pytest

from snstream.report import terms
from snstream.report.terms import TermCounts
from snstream.report.titles import titled
from snstream.report.words import terms_of


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("The card’s PIN, 1234, card", ["card", "card pin", "pin"]),
        ("My top-up didn't work", ["top", "top up", "not work", "work"]),
        ("Cafe\u0301 ＡＢＣ", ["café", "café abc", "abc"]),
        ("Новая карта", ["новая", "новая карта", "карта"]),
        ("हिन्दी भाषा", ["हिन्दी", "हिन्दी भाषा", "भाषा"]),
        ("信用卡PIN", ["信用", "用卡", "pin"]),
        (" ?! ", []),
    ],
)
def test_terms_of_a_text(text, expected):
    assert sorted(terms_of(text)) == sorted(expected)


def test_common_words_of_other_languages_need_no_list():
    counts = TermCounts(2)
    counts.add(np.repeat([0, 1], 5), ["das ist, Fahrrad"] * 5 + ["das ist, Gemüse"] * 5)
    assert counts.distinctive(5) == [["fahrrad"], ["gemüse"]]


def test_a_pair_replaces_only_a_word_that_it_mostly_holds():
    counts = TermCounts(2)
    texts = ["exchange rate"] * 10 + ["refund"] * 8 + ["refund policy"] * 2
    counts.add(np.repeat([0, 1], 10), texts)
    assert counts.distinctive(5) == [["exchange rate"], ["refund", "policy"]]


def test_counts_stay_bounded_and_late_rows_weigh_in_full(monkeypatch):
    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    monkeypatch.setattr(terms, "FULLY_READ_ROWS", 600)
    counts, labels = TermCounts(2), np.arange(200) % 2
    for batch in range(100):
        words = ["early" if batch < 30 else "late", "steady"]
        counts.add(labels, [f"{words[k]}, rare{batch}x{i}" for i, k in enumerate(labels)])
        assert sum(map(len, [counts._counts, counts._overall, *counts._pending])) <= 900
    assert counts.distinctive(2)[0] == ["late", "early"]
    np.testing.assert_allclose(counts.rows, 10_000, rtol=0.15)


def test_terms_do_not_depend_on_how_many_are_sorted_at_once(monkeypatch):
    def found(at_once):
        monkeypatch.setattr(terms, "_COUNTS_AT_ONCE", at_once)
        counts, rng = TermCounts(12), np.random.default_rng(0)
        for labels in rng.choice([1, 2, 3, 7, 10], (4, 300)):
            counts.add(labels, [f"w{k + rng.zipf(1.3)} v{rng.zipf(1.3)}" for k in labels])
        return counts.distinctive(5)

    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    assert found(50) == found(10**6)
    assert [k for k, own in enumerate(found(50)) if own] == [1, 2, 3, 7, 10]


def test_texts_without_terms():
    counts = TermCounts(2)
    counts.add(np.arange(2), ["?", "the"])
    assert counts.distinctive(5) == [[], []]


def test_a_title_sets_a_cluster_apart_from_its_siblings():
    terms = [["top up", "failed"], ["top up", "pending"], ["pending", "transfer"], ["fee"], []]
    titles = [own[:1] for own in titled(terms, np.array([0, 0, 1, 1, 1]))]
    assert titles == [["failed"], ["pending, top up"], ["pending, transfer"], ["fee"], []]

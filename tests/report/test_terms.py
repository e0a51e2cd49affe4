"""Words, and the counts that rank them."""

import numpy as np
import pyarrow as pa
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


def counted(n_clusters, labels, texts):
    counts = TermCounts(n_clusters)
    counts.add(np.asarray(labels), pa.array(texts), np.ones(len(texts)), np.arange(len(texts)))
    return counts


def test_common_words_of_other_languages_need_no_list():
    counts = counted(2, np.repeat([0, 1], 5), ["das ist, Fahrrad"] * 5 + ["das ist, Gemüse"] * 5)
    assert counts.distinctive(5) == [["fahrrad"], ["gemüse"]]


def test_a_pair_replaces_only_a_word_that_it_mostly_holds():
    texts = ["exchange rate"] * 10 + ["refund"] * 8 + ["refund policy"] * 2
    counts = counted(2, np.repeat([0, 1], 10), texts)
    assert counts.distinctive(5) == [["exchange rate"], ["refund", "policy"]]


LETTER = "automatic reply office closed during public holidays support team answers every ticket"


def test_copies_of_a_row_count_once_across_batches():
    counts = TermCounts(2)
    for batch in range(10):
        texts = pa.array([LETTER] * 6 + ["card", "card", "stolen", "refund"])
        angles = np.append(np.zeros(6), batch + np.arange(4) / 10)
        counts.add(np.arange(10) // 9, texts, np.ones(10), angles)
    assert counts.distinctive(2)[0] == ["card", "stolen"]


def test_versions_of_one_text_leave_room_for_other_terms():
    texts = [f"{LETTER}, case{i}" for i in range(60)] + ["card", "stolen"] * 20 + ["refund"] * 100
    found = counted(2, np.arange(200) // 100, texts).distinctive(5)[0]
    assert {"card", "stolen"} < set(found)


def test_counts_stay_bounded_and_late_rows_weigh_in_full(monkeypatch):
    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    counts, labels = TermCounts(2), np.arange(200) % 2
    for batch in range(100):
        words = ["early" if batch < 30 else "late", "steady"]
        texts = [f"{words[k]}, rare{batch}x{i}" for i, k in enumerate(labels)]
        counts.merge(counted(2, labels, texts))
        assert max(len(counts._counts), len(counts._overall)) <= 600
    assert counts.distinctive(2)[0] == ["late", "early"]
    assert counts._counts["rows"].to_pylist()[:2] == [7000, 3000]


def test_terms_do_not_depend_on_how_many_are_sorted_at_once(monkeypatch):
    def found(at_once):
        monkeypatch.setattr(terms, "_COUNTS_AT_ONCE", at_once)
        rng = np.random.default_rng(0)
        labels = rng.choice([1, 2, 3, 7, 10], 1200)
        texts = [f"w{k + rng.zipf(1.3)} v{rng.zipf(1.3)}" for k in labels]
        return counted(12, labels, texts).distinctive(5)

    monkeypatch.setattr(terms, "KEPT_COUNTS", 300)
    assert found(50) == found(10**6)
    assert [k for k, own in enumerate(found(50)) if own] == [1, 2, 3, 7, 10]


def test_texts_without_terms():
    assert counted(2, [0, 1], ["?", "the"]).distinctive(5) == [[], []]


def test_a_title_sets_a_cluster_apart_from_its_siblings():
    terms = [["top up", "failed"], ["top up", "pending"], ["pending", "transfer"], ["fee"], []]
    titles = [own[:1] for own in titled(terms, np.array([0, 0, 1, 1, 1]))]
    assert titles == [["failed"], ["pending, top up"], ["pending, transfer"], ["fee"], []]

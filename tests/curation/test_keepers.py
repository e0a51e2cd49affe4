"""Which rows stay, against the greedy rule done the slow way."""

import datetime
import json
import os

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from snstream import find_duplicates
from snstream.curation import duplicates, keepers
from snstream.execution import shuffle
from snstream.kernels.standalone.greedy import Fates, decide
from tests import reference
from tests.cli.shell import attempt, succeed
from tests.curation.test_duplicates import ROWS, facts_of

RNG = np.random.default_rng(0)
WORDS = RNG.normal(size=(3040, 64))
CHAIN = np.array([WORDS[start : start + 40].sum(axis=0) for start in range(3000)], np.float32)
BLOB = (np.eye(24)[0] + RNG.normal(0, 0.055, (1500, 24))).astype(np.float32)
CROWDED = RNG.permutation(np.vstack([BLOB, RNG.normal(size=(2500, 24)).astype(np.float32)]))


def checked_survivors(table, rows, threshold=0.95, merits=None):
    """After seeing that each keeper stays, lies within the threshold and ranks no lower."""
    kept_as, unit = table["kept_as"].to_numpy(), reference.unit(rows.astype(float))
    stays = kept_as == np.arange(len(rows))
    merits = -np.arange(len(rows)) if merits is None else merits
    assert stays[kept_as].all()
    assert_array_equal(table["keep"], stays)
    assert_array_equal(table["duplicate_of"], np.where(stays, -1, kept_as))
    assert np.sum(unit * unit[kept_as], axis=1).min() >= threshold - 1e-6
    assert np.all(merits[kept_as] >= merits)
    assert facts_of(table)["removed"][str(threshold)] == np.sum(~stays)
    return stays


def share_with_a_duplicate(rows, threshold=0.95):
    unit = reference.unit(rows.astype(float))
    return np.mean(np.tril(unit @ unit.T, -1).max(axis=1) >= threshold + 1e-6)


def ranked(rows, merits):
    return pa.table({"embedding": list(rows), "merit": merits})


@pytest.mark.parametrize("rows", [ROWS, CHAIN, CROWDED], ids=["copies", "chain", "crowded"])
def test_a_small_set_follows_the_greedy_rule_exactly(rows):
    table = find_duplicates(rows, 0.95)
    assert_array_equal(checked_survivors(table, rows), reference.greedy_survivors(rows, 0.95))
    stricter = np.sum(~reference.greedy_survivors(rows, 0.98))
    assert facts_of(table)["removed"]["0.98"] == pytest.approx(stricter, rel=0.02, abs=2)
    merits = np.random.default_rng(1).integers(50, size=len(rows))
    table = find_duplicates(ranked(rows, merits), 0.95, keep_by="merit")
    expected = reference.greedy_survivors(rows, 0.95, np.argsort(-merits, kind="stable"))
    assert_array_equal(checked_survivors(table, rows, merits=merits), expected)
    assert facts_of(table)["doubtful"] == 0


@pytest.mark.usefixtures("many_cells")
@pytest.mark.parametrize("rows", [ROWS, CHAIN, CROWDED], ids=["copies", "chain", "crowded"])
@pytest.mark.parametrize("ranks", ["by row", "random", "backwards"])
@pytest.mark.slow_but_first
def test_across_cells_and_stretches_few_duplicates_stay(rows, ranks, monkeypatch):
    for module in (duplicates, keepers):
        monkeypatch.setattr(module, "STRETCH_ROWS", 200)
    monkeypatch.setattr(keepers, "_JOINED_BYTES", 20_000)
    monkeypatch.setattr(shuffle, "FILE_BYTES", 60_000)
    numbers = np.arange(len(rows))
    merits = {"by row": -numbers, "random": numbers * 7919 % 1009, "backwards": numbers}[ranks]
    table = find_duplicates(ranked(rows, merits), 0.95, keep_by="merit")
    # The cells part 1% of the pairs that lie just at the threshold, as the chain's all do.
    assert share_with_a_duplicate(rows[checked_survivors(table, rows, merits=merits)]) <= 0.015


@pytest.mark.usefixtures("many_cells")
def test_rows_that_still_wait_after_the_last_walk_stay_and_are_counted(monkeypatch):
    for module in (duplicates, keepers):
        monkeypatch.setattr(module, "STRETCH_ROWS", 200)
    monkeypatch.setattr(keepers, "_JOINED_BYTES", 0)
    monkeypatch.setattr(shuffle, "FILE_BYTES", 30_000)
    merits = np.random.default_rng(0).permutation(len(CHAIN))
    with pytest.warns(UserWarning, match="may still have a duplicate"):
        table = find_duplicates(ranked(CHAIN[merits], merits), 0.95, keep_by="merit")
    staying = CHAIN[merits][checked_survivors(table, CHAIN[merits], merits=merits)]
    twins = share_with_a_duplicate(staying) * len(staying)
    assert 100 < twins <= 1.05 * facts_of(table)["doubtful"]


@pytest.mark.usefixtures("many_cells")
def test_of_many_copies_the_best_stays(monkeypatch):
    monkeypatch.setattr(shuffle, "FILE_BYTES", 40_000)
    monkeypatch.setattr("snstream.io.sources.base.PIECE_BYTES", 50_000)
    rows = np.vstack([ROWS[:1000], ROWS[[1500] * 3000]])
    merits = np.random.default_rng(0).random(len(rows))
    stays = checked_survivors(
        find_duplicates(ranked(rows, merits), 0.95, keep_by="merit"), rows, 0.95, merits
    )
    assert np.flatnonzero(stays[1000:]).tolist() == [merits[1000:].argmax()]


def test_copies_that_missed_why_their_original_went_do_not_all_stay():
    rows, partners = np.array([1, 2, 3, 4]), np.array([0, 1, 1, 1])
    gaps, keepers_ = np.array([0.04, 0, 0, 0]), np.empty(4, np.int64)
    decide(
        np.arange(5),
        rows,
        0 * rows,
        partners,
        gaps,
        0.05,
        5,
        False,
        Fates.of(5),
        keepers_,
        np.zeros(4),
    )
    assert keepers_.tolist() == [0, 2, 2, 2]


@pytest.mark.parametrize(
    "merits",
    [
        pa.array([None, 2**62, 2**62 + 1, -5]),
        pa.array([0, 2**63, 2**63 + 1, 7], pa.uint64()),
        pa.array([np.nan, -2.5, -1e-300, None]),
        pa.array([False, None, True, True]),
        pa.array([datetime.date(2000 + year, 1, 1) for year in (1, 2, 9, 3)]),
        pa.array([5, 2**60, 2**60 + 1, None], pa.timestamp("ns", "UTC")),
        pa.array(["9", "", "10.5", "n/a"]),
    ],
    ids=lambda merits: str(merits.type),
)
def test_any_numbers_or_times_rank_the_rows(merits):
    table = find_duplicates(ranked(ROWS[[0] * 4], merits), keep_by="merit")
    assert table["kept_as"].to_pylist() == [2] * 4


def test_what_cannot_rank_the_rows_is_refused():
    table = ranked(ROWS[:2], ["good", "bad"])
    for message, options in [
        ("'merit' of X cannot rank the rows: it holds string", {"keep_by": "merit"}),
        ("no column 'score' to rank the rows by. Beside .* 'merit'", {"keep_by": "score"}),
        ("both rank the rows", {"keep_by": "merit", "keep": "far"}),
        ("keep_by does not go with against", {"keep_by": "merit", "against": ROWS}),
        ("must be the name of a column", {"keep_by": [1, 2]}),
    ]:
        with pytest.raises(ValueError, match=message):
            find_duplicates(table, **options)


def test_against_another_set_the_rows_that_match_go(tmp_path):
    table = find_duplicates(ROWS[:400], against=ROWS[400:], kept=tmp_path / "clean")
    matched = table["duplicate_of"].to_numpy() >= 0
    assert_array_equal(table["kept_as"], np.where(matched, -1, np.arange(400)))
    clean = pq.read_table(tmp_path / "clean")["embedding"]
    assert clean.to_pylist() == ROWS[:400][~matched].tolist()
    find_duplicates(ROWS[:50], against=ROWS, kept=tmp_path / "clean")
    assert pl.read_parquet(tmp_path / "clean").shape == (0, 1)


def test_a_filter_by_cosine_gives_only_duplicates_in_polars():
    marks = pl.from_arrow(find_duplicates(ROWS))
    assert marks.filter(pl.col("cosine") >= 0.95).height == (marks["duplicate_of"] >= 0).sum()


@pytest.mark.parametrize("spelled", [int, "doc {}".format])
def test_ids_that_a_filter_would_drop_twice_are_warned_of(spelled, recwarn):
    rows = np.vstack([CROWDED[CROWDED[:, 0] < 0][:500]] * 2)[:600]
    ids = [spelled(row) for row in range(600)]
    find_duplicates(pa.table({"id": ids, "embedding": list(rows)}))
    assert not recwarn
    ids[500:] = [*ids[300:330], *[None] * 60, *[ids[599]] * 10]
    with pytest.warns(UserWarning, match="^30 ids in 'id' belong both"):
        find_duplicates(pa.table({"id": ids, "embedding": list(rows)}))


def test_a_threshold_that_unrelated_rows_come_close_to_is_warned_of(recwarn):
    narrow = np.ones(64) + np.random.default_rng(0).normal(0, 0.42, (400, 64))
    assert facts_of(find_duplicates(narrow, 0.98))["unrelated"] == pytest.approx(0.85, abs=0.01)
    find_duplicates(np.vstack([ROWS[:100], ROWS[[0] * 900]]), 0.9)
    assert not recwarn
    with pytest.warns(
        UserWarning, match="come close to the threshold of 0.9: .* Try the default, 0.997"
    ):
        find_duplicates(narrow, 0.9)


def test_the_command_writes_marks_or_rows_or_only_tells(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    merits = np.random.default_rng(0).random(len(ROWS))
    pq.write_table(table := ranked(ROWS, merits), "rows.parquet", row_group_size=500)
    stays = reference.greedy_survivors(ROWS, 0.95, np.argsort(-merits))
    line = "dedup rows.parquet --keep-by merit --threshold 0.95"
    assert f"rows that stay   {stays.sum():,}\n" in succeed(line).stdout
    assert os.listdir() == ["rows.parquet"]
    facts = json.loads(succeed(f"{line} --kept clean --json").stdout)
    assert (facts["kept"], facts["removed"]["0.95"]) == ("clean", np.sum(~stays))
    assert pq.read_table("clean").to_pydict() == table.filter(stays).to_pydict()
    assert "use --force" in attempt(f"{line} --kept clean").stderr
    assert "neither may hold" in attempt(f"{line} --kept new -o new/marks.parquet").stderr
    assert "holds the input" in attempt("dedup clean --kept clean --force").stderr
    succeed(f"{line} --kept clean -o marks/ --force")
    assert_array_equal(
        pl.read_parquet("marks").select(pl.col("kept_as") == pl.col("row"))[:, 0], stays
    )
    assert sorted(os.listdir()) == ["clean", "marks", "rows.parquet"]

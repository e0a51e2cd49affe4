"""Breakdowns by a column, against pandas."""

import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from snstream import SphericalKMeans, TopicMixture, summarize
from snstream.report import breakdowns
from tests.report.samples import table_of, topical

X, TEXTS, _ = topical(9000)
RANDOM = np.random.default_rng(0)
GAPS = RANDOM.random(len(X)) < 0.1


def times(hours, zone=None):
    since = pd.to_timedelta(RANDOM.random(len(X)) * hours, "h")
    return pd.Series(pd.Timestamp("2023-12-30", tz="UTC") + since).dt.tz_convert(zone).mask(GAPS)


FRAME = pd.DataFrame(
    {
        "source": pd.Series(RANDOM.choice(["web", "", "(other)", "書"], len(X))).mask(GAPS),
        "kind": pd.Categorical(RANDOM.choice(["a", "b"], len(X))),
        "score": pd.Series(RANDOM.normal(size=len(X))).mask(GAPS),
        "size": pd.array(RANDOM.integers(2**60, size=len(X)), "Int64"),
        "hour": times(100, "Asia/Kolkata"),
        "day": times(24 * 100, "America/New_York"),
        "month": times(24 * 900, "+09:00"),
        "year": times(24 * 9000),
        "date": times(24 * 900).dt.date,
        "blank": pd.array([None] * len(X), "string"),
        "text": TEXTS,
        "embedding": list(X),
    }
)
STYLES = {"hour": "%Y-%m-%dT%H", "day": "%Y-%m-%d", "month": "%Y-%m", "year": "%Y"}


@pytest.fixture(scope="module")
def model():
    """Its finest level is finer than the labels, so that these are sums."""
    return TopicMixture(4, random_state=0).fit(X[:400]).cut(3)


def counts_in(column):
    listed = enumerate(column.to_pylist())
    return {(topic, each["value"]): each["rows"] for topic, own in listed for each in own}


def grouped(labels, values):
    sizes = values.groupby([labels, values], dropna=False, observed=True).size()
    return {(k, None if pd.isna(value) else value): n for (k, value), n in sizes.items()}


def test_agrees_with_a_groupby(model, tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet", row_group_size=2000)
    summary, labels = summarize(model, path, by=FRAME.columns[:-2]), model.predict(X)
    for name in ("source", "kind", "blank"):
        assert counts_in(summary[name]) == grouped(labels, FRAME[name])
    for name, style in STYLES.items():
        assert counts_in(summary[name]) == grouped(labels, FRAME[name].dt.strftime(style))
    months = pd.to_datetime(FRAME["date"]).dt.strftime("%Y-%m")
    assert counts_in(summary["date"]) == grouped(labels, months)
    for key, name in (("score", "score"), ("by_size", "size")):
        means = FRAME[name].astype(float).groupby(labels).mean()
        assert summary[key].to_pylist() == pytest.approx(means.tolist())
    assert summary["size"].to_pylist() == np.bincount(labels).tolist()
    assert json.loads(summary.schema.metadata[b"by"])["month"]["kind"] == "month"


def test_many_values_are_cut_to_the_commonest(model, monkeypatch):
    monkeypatch.setattr(breakdowns, "MOST_VALUES", 5)
    monkeypatch.setattr(breakdowns, "_COUNTED", 20)
    monkeypatch.setattr(breakdowns, "_WATCHED", 200)
    values = pd.Series([f"v{n}" for n in np.random.default_rng(0).zipf(1.1, len(X))]).mask(GAPS)
    kept = values.isin(values.value_counts().index[:5]) | values.isna()
    summary = summarize(model, FRAME.assign(url=values), by="url")
    assert counts_in(summary["url"]) == grouped(model.predict(X), values.where(kept, "(other)"))


def test_a_text_file_has_numbers_and_dates_too(model, tmp_path):
    rows = FRAME[["kind", "score", "date", "year"]][:300].assign(embedding=X[:300].tolist())
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    by = ["kind", "score", "date", "year"]
    from_text, typed = (summarize(model, each, by=by).select(by) for each in (path, rows))
    assert from_text.drop(["score"]).equals(typed.drop(["score"]))
    assert from_text["score"].to_pylist() == pytest.approx(typed["score"].to_pylist())


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("origin", "no column 'origin'"),
        (3, "by must be"),
        ("day:fortnight", "must follow the colon"),
        ("score:week", "score:value"),
        ("year:hour", "more than 20,000 hours"),
    ],
)
def test_a_wrong_column_is_named(by, message):
    with pytest.raises(ValueError, match=message):
        summarize(SphericalKMeans(2).fit(X[:50]), FRAME, by=by)


def test_periods_of_ones_own_and_numbers_as_values(model):
    labels, day = model.predict(X), FRAME["day"].dt.tz_localize(None)
    by = ["day:Week", "day:quarter", "month:year", "size:value", "date:day"]
    frame = FRAME.assign(size=2**60 + FRAME["size"] % 3)
    summary = summarize(model, frame, by=by)
    mondays = day.dt.to_period("W").dt.start_time.dt.strftime("%Y-%m-%d")
    assert counts_in(summary["day:week"]) == grouped(labels, mondays)
    quarters = day.dt.to_period("Q").dt.strftime("%Y-Q%q")
    assert counts_in(summary["day:quarter"]) == grouped(labels, quarters)
    assert counts_in(summary["month"]) == grouped(labels, FRAME["month"].dt.strftime("%Y"))
    assert counts_in(summary["by_size"]) == grouped(labels, frame["size"].astype(str))
    assert counts_in(summary["date"]) == grouped(labels, FRAME["date"].map(str, "ignore"))


def test_tags_count_once_for_a_row(model):
    tags = pd.Series([["a", "b", "a"], [], None, ["b", None]] * (len(X) // 4))
    once = pd.Series([["a", "b"], [None], [None], ["b"]] * (len(X) // 4)).explode()
    summary = summarize(model, FRAME.assign(tags=tags), by="tags")
    expected = grouped(model.predict(X)[once.index], once.reset_index(drop=True))
    assert counts_in(summary["tags"]) == expected


def test_hugging_faces_class_names_stand_for_their_codes(model, tmp_path):
    codes = np.arange(len(X)) % 3 - 1
    for part, names in enumerate([["bad", "good"], ["good", "bad"]]):
        label = {"_type": "ClassLabel", "names": names}
        features = {"mood": label, "moods": {"_type": "List", "feature": label}}
        own = slice(4500 * part, 4500 * part + 4500)
        table = table_of(X[own], mood=codes[own], moods=codes[own, None].tolist())
        metadata = {"huggingface": json.dumps({"info": {"features": features}})}
        pq.write_table(table.replace_schema_metadata(metadata), tmp_path / f"{part}.parquet")
    moods = np.array([["bad", "good", None], ["good", "bad", None]])[np.arange(9000) // 4500, codes]
    summary = summarize(model, tmp_path, by=["mood", "moods"])
    expected = grouped(model.predict(X), pd.Series(moods))
    assert counts_in(summary["mood"]) == counts_in(summary["moods"]) == expected

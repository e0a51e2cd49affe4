"""Stores, models, checkpoints and labels on S3."""

import io
import json
import logging
import pickle
import uuid

import numpy as np
import pytest

from snstream import load
from snstream.io.outputs import archive
from snstream.io.storage import retry
from tests.resilience import (
    QUICK,
    append,
    assert_same_model,
    labels_at,
    mixture,
    snstream,
    topics,
    update,
    write_store,
)

s3fs = pytest.importorskip("s3fs")

ROWS = topics(3000)


@pytest.fixture
def options(s3, monkeypatch):
    """Keys that only `storage_options` supply, and a check that no request goes without them."""
    options = {**s3[1], "key": "dummy-own-key", "secret": "dummy-own-secret"}
    call = s3fs.S3FileSystem._call_s3

    async def checked(self, *arguments, **more):
        assert self.secret == options["secret"]
        return await call(self, *arguments, **more)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", checked)
    monkeypatch.setattr(retry, "PAUSES", (0, 0, 0))
    return options


@pytest.fixture
def folder(s3):
    return f"{s3[0]}/{uuid.uuid4().hex[:8]}"


@pytest.fixture
def fs(options):
    """Another client, whose writes no cache of snstream's client hears of."""
    return s3fs.S3FileSystem(**options, skip_instance_cache=True, use_listings_cache=False)


@pytest.fixture
def store(folder, options):
    return write_store(f"{folder}/rows.zarr", ROWS[:2500], storage_options=options)


@pytest.mark.parametrize("suffix", ["zarr", "parquet"])
@pytest.mark.slow
def test_the_commands_work_on_urls(folder, store, options, suffix):
    saved, out, flag = f"{folder}/model.npz", f"{folder}/labels.{suffix}", "--storage-options"
    shared = "--labels", out, flag, json.dumps(options)
    for _ in range(2):
        snstream("fit", store, *QUICK, "-o", saved, "--checkpoint", f"{folder}/at.npz", *shared)
    local = mixture().fit(ROWS[:2500])
    np.testing.assert_allclose(load(saved, storage_options=options).means_, local.means_, atol=1e-5)
    append(store, ROWS[2500:], storage_options=options)
    assert [update(saved, store, *shared)["rows"] for _ in range(2)] == [500, 0]
    later = load(saved, storage_options=options).predict(ROWS[2500:])
    np.testing.assert_array_equal(labels_at(out, options), [*local.predict(ROWS[:2500]), *later])


def test_files_that_another_client_adds_are_seen(folder, options, fs):
    def add(number):
        np.save(buffer := io.BytesIO(), topics(200, seed=number))
        fs.pipe(f"{folder}/part-{number}.npy", buffer.getvalue())

    add(0)
    model = mixture().fit(folder, storage_options=options)
    for number, data in ((1, folder), (2, f"{folder}/*.npy"), (3, f"{folder}/*.npy")):
        add(number)
        assert model.update(data, storage_options=options).last_update_["rows"] == 200


def test_credentials_are_kept_nowhere(folder, store, options, fs, caplog, capsys):
    caplog.set_level(logging.INFO)
    model = mixture(checkpoint=f"{folder}/at.npz", verbose=True)
    model.fit_predict(store, out=f"{folder}/labels.zarr", storage_options=options)
    model.save(f"{folder}/model.npz", storage_options=options)
    with pytest.raises(ValueError, match=r"absent\.npz: no such file") as caught:
        load(f"{folder}/absent.npz", storage_options=options)
    said = [*capsys.readouterr(), caplog.text, str(caught.value), repr(model)]
    kept = [*fs.cat(fs.find(folder)).values(), pickle.dumps(model), "".join(said).encode()]
    assert not any(b"dummy-own" in content for content in kept)


def test_every_request_may_fail_once(folder, store, options, monkeypatch):
    expected = mixture().fit(store, storage_options=options).update(ROWS[:99])
    call, failed = s3fs.S3FileSystem._call_s3, set()

    async def flaky(self, method, *arguments, **more):
        request = method, more.get("Key")
        if method in ("get_object", "put_object") and request not in failed:
            failed.add(request)
            raise ConnectionResetError("connection reset")
        return await call(self, method, *arguments, **more)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)
    saved, out = f"{folder}/model.npz", f"{folder}/labels.csv"
    model = mixture(checkpoint=f"{folder}/at.npz")
    model.fit_predict(store, out=out, storage_options=options)
    model.save(saved, storage_options=options)
    failed.clear()
    load(saved, storage_options=options).update(ROWS[:99]).save(saved, storage_options=options)
    assert_same_model(load(saved, storage_options=options), expected)
    np.testing.assert_array_equal(labels_at(out, options), model.predict(ROWS[:2500]))


def test_an_update_that_lands_between_check_and_put_is_not_lost(folder, options, monkeypatch):
    mixture().fit(ROWS).save(saved := f"{folder}/model.npz", storage_options=options)
    slow, fast = (load(saved, storage_options=options).update(ROWS[:n]) for n in (10, 20))
    check = archive._check_revision

    def overtaken(*arguments):
        check(*arguments)
        monkeypatch.setattr(archive, "_check_revision", check)
        fast.save(saved, storage_options=options)

    monkeypatch.setattr(archive, "_check_revision", overtaken)
    with pytest.raises(ValueError, match="changed by another update"):
        slow.save(saved, storage_options=options)
    assert load(saved, storage_options=options).n_samples_seen_ == 3020


def test_a_put_whose_reply_is_lost_is_no_conflict(folder, options, monkeypatch):
    mixture().fit(ROWS).save(saved := f"{folder}/model.npz", storage_options=options)
    model, call = load(saved, storage_options=options).update(ROWS[:10]), s3fs.S3FileSystem._call_s3

    async def unanswered(self, method, *arguments, **more):
        reply = await call(self, method, *arguments, **more)
        if method == "put_object":
            monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", call)
            raise TimeoutError
        return reply

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", unanswered)
    model.save(saved, storage_options=options)
    assert load(saved, storage_options=options).n_samples_seen_ == 3010

"""Copying a stage's objects to their places, so that each is whole when the call returns."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from snstream.io.storage import files
from snstream.io.storage.places import Place

AT_ONCE = 64
"""A copy waits for the store, and takes neither memory nor bandwidth here."""
_SENT_AT_ONCE = 4
"""Of objects that pass through this process, at up to some 100 MB each."""
_AWAITED = {"s3", "gs", "gcs"}
"""s3fs and gcsfs return from a copy once it is done. adlfs only starts one."""


def copy_all(origin: Place, target: Place, names: list[str]) -> None:
    """What the store will not copy itself is read, and written again."""
    if _AWAITED.intersection(np.atleast_1d(origin.fs.protocol)):
        with suppress(Exception):  # The other way retries, and tells what is wrong.
            paths = ([f"{folder.path}/{name}" for name in names] for folder in (origin, target))
            _widened(origin.fs).copy(*paths, on_error="raise")
            return
    with ThreadPoolExecutor(_SENT_AT_ONCE) as pool:
        list(pool.map(partial(_send, origin, target), names))


def _send(origin: Place, target: Place, name: str) -> None:
    files.put(target.extended(f"/{name}"), [files.get(origin.extended(f"/{name}"))], origin)


def _widened(fs: Any) -> Any:
    """An S3 client has only ten connections, unless it is told otherwise."""
    if not hasattr(fs, "config_kwargs"):
        return fs
    config = {"max_pool_connections": AT_ONCE, **fs.config_kwargs}
    return type(fs)(*fs.storage_args, **fs.storage_options | {"config_kwargs": config})

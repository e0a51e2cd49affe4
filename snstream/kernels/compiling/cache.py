"""Numba's disk cache, made so that a fault in it costs a compilation and nothing else.

Numba unpickles and runs whatever its files hold, and lets a failed write end the caller's work.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_SEAL_BYTES = hashlib.sha256().digest_size


class CheckedCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # the disk is full, or the folder is no longer writable
            super().save_overload(sig, data)


class _SealedFiles(IndexDataCacheFile):
    """Each file starts with a digest. One that fails it counts as absent, and is written anew."""

    def save(self, key: Any, data: Any) -> None:
        # A new index numbers the files afresh, so it may point at another signature's code.
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        own_key, data = super().load(key) or (None, None)
        return data if own_key == key else None

    def _load_index(self) -> dict[Any, str]:
        return self._load_data(self._index_name) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._save_data(self._index_name, overloads)

    def _load_data(self, name: str) -> Any:
        try:
            content = Path(self._data_path(name)).read_bytes()
        except OSError:
            return None
        seal, payload = content[:_SEAL_BYTES], content[_SEAL_BYTES:]
        return pickle.loads(payload) if seal == self._seal(name, payload) else None

    def _save_data(self, name: str, data: Any) -> None:
        payload = dumps(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._seal(name, payload) + payload)

    def _seal(self, name: str, payload: bytes) -> bytes:
        origin = name, self._version, self._source_stamp
        return hashlib.sha256(repr(origin).encode() + payload).digest()

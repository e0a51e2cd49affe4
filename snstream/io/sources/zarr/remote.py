"""Letting Zarr use the caller's own file system.

Left to itself, Zarr builds a copy from JSON, which loses options that are objects, keeps listings
that nothing clears, and calls from many threads whether or not that is safe.
"""

import asyncio
import posixpath
from functools import partial
from typing import Any

from snstream.io.storage.places import Place, is_concurrent, turn_at
from snstream.io.storage.raw import read_range

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class AwaitableFileSystem:
    """What `FsspecStore` needs: `_name` is the awaitable form of each method `name`."""

    async_impl = asynchronous = True

    def __init__(self, fs: Any) -> None:
        self.sync_fs = fs

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not name.startswith("_"):
            raise AttributeError(name)
        return partial(self._call, name[1:])

    async def _cat_file(self, path: str, start: int | None = None, end: int | None = None) -> bytes:
        try:
            if is_concurrent(self.sync_fs):
                return await self._call("cat_file", path, start=start, end=end)
            return await asyncio.to_thread(read_range, self.sync_fs, path, start, end)
        except Exception as error:
            # Zarr asks for the metadata of both versions. An archive answers KeyError for what it
            # lacks, and a web server that hides its listings answers 403.
            hidden = getattr(error, "status", None) == 403 and posixpath.basename(path) in _METADATA
            if hidden or isinstance(error, KeyError):
                raise FileNotFoundError(path) from None
            raise

    async def _exists(self, path: str) -> bool:
        place = Place(self.sync_fs, path, path)
        return await (
            asyncio.to_thread(place.exists) if place.on_web else self._call("exists", path)
        )

    async def _ls(self, path: str, detail: bool = False) -> list[Any]:
        self.sync_fs.invalidate_cache()
        try:
            return await self._call("ls", path, detail=detail)
        except Exception as error:
            if getattr(error, "status", None) in (400, 403, 405):  # A web server without listings.
                return []
            raise

    async def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        fs = self.sync_fs
        if is_concurrent(fs):
            request = getattr(fs, f"_{method}")(*arguments, **options)
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(request, fs.loop))

        def in_turn() -> Any:
            with turn_at(fs):
                return getattr(fs, method)(*arguments, **options)

        return await asyncio.to_thread(in_turn)

"""From a file's bytes to its text: compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from snstream.errors import DataError, warn
from snstream.io.sources.base import PIECE_BYTES
from snstream.io.sources.limits import MAX_LINE
from snstream.io.sources.stored import damage_named, open_binary
from snstream.io.storage.places import Place

T = TypeVar("T")

BLOCK_CHARACTERS = 1 << 20
"""How much text is parsed at a time. A safe guess: as Python's objects it takes many times more."""

_INFLATERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: io.BufferedReader(pa.CompressedInputStream(file, "zstd")),
}
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class Line(NamedTuple):
    number: int
    """Counted from 1, as editors do."""
    text: str


class Text:
    """The decoded text of a file, with "\\n" for every line end."""

    def __init__(self, place: Place, stream: io.TextIOWrapper) -> None:
        self.place, self._stream = place, stream
        self._warned = False

    def read(self, size: int) -> str:
        return self._mended(self._stream.read(size))

    def lines(self) -> Iterator[Line]:
        for number, text in enumerate(iter(lambda: self._stream.readline(MAX_LINE + 1), ""), 1):
            if len(text) > MAX_LINE:
                raise too_long(self.place, number)
            yield Line(number, self._mended(text))

    def _mended(self, text: str) -> str:
        """Read the bytes that are not UTF-8 as Windows-1252. Numbers are alike in all such."""
        if text.isascii():
            return text
        if _UNDECODED.search(text) and not self._warned:
            self._warned = True
            warn(
                f"{self.place} is not UTF-8, so its text is read as Windows-1252. The vectors are "
                "not affected; if ids or text come out garbled, save the file as UTF-8"
            )
        # Files that were joined end to end keep their byte-order marks.
        return _UNDECODED.sub(_from_code_page, text).replace("\ufeff", "") or "\n"


@contextmanager
def open_text(place: Place) -> Iterator[Text]:
    errors = EOFError, UnicodeError, zlib.error, lzma.LZMAError
    with damage_named(place, "text", *errors), open_binary(place, ahead=PIECE_BYTES) as raw:
        file = _inflated(raw)
        encoding = _encoding(place, file.peek(4096)[:4096])
        yield Text(place, io.TextIOWrapper(file, encoding, "surrogateescape"))


def blocks_of(items: Iterable[T], size: Callable[[T], int]) -> Iterator[tuple[int, list[T]]]:
    """Group items into lists that hold about a block of text, each with its first item's number."""
    first, block, total = 0, [], 0
    for number, item in enumerate(items, 1):
        block.append(item)
        total += size(item) + 32  # Even an empty item takes memory.
        if total >= BLOCK_CHARACTERS:
            yield first, block
            first, block, total = number, [], 0
    if block:
        yield first, block


def too_long(place: Place, line: int) -> DataError:
    return DataError(
        f"{place}, line {line}: a line or record is longer than the limit of "
        f"{MAX_LINE:,} characters. Each must hold one vector"
    )


def _inflated(file: Any) -> Any:
    head = file.peek(8)
    inflate = next((how for magic, how in _INFLATERS.items() if head.startswith(magic)), None)
    return inflate(file) if inflate else file


def _encoding(place: Place, head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > 0.4 * len(head) and head[low::2].count(0) < 0.01 * len(head):
            return encoding
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head)) > max(2, 0.03 * len(head)):
        raise DataError(
            f"{place} holds binary data in no format that snstream reads. Save the vectors as "
            ".npy, Parquet or text (for word2vec, with binary=False)"
        )
    return "utf-8"


def _from_code_page(match: re.Match[str]) -> str:
    byte = bytes([ord(match[0]) - 0xDC00])
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")

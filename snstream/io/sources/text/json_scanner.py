"""Walking through JSON of any size, with the standard decoder for each inner value."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from snstream.errors import DataError
from snstream.io.sources.limits import MAX_LINE
from snstream.io.sources.text.decoding import BLOCK_CHARACTERS, Text, too_long

_NOT_SPACE = re.compile(r"[^ \t\n\r]")
_DECODER = json.JSONDecoder(strict=False)


class Item(NamedTuple):
    """A decoded value, with the line on which it begins and the text that it came from."""

    line: int
    text: str
    value: Any
    key: str | None = None


class Scanner:
    def __init__(self, text: Text) -> None:
        self.place, self._text = text.place, text
        self._buffer, self._at, self.line = "", 0, 1

    def peek(self) -> str:
        """Move to the next character that is not a space, and return it; "" at the end."""
        while not (match := _NOT_SPACE.search(self._buffer, self._at)):
            self._advance(len(self._buffer))
            if not self._refill():
                return ""
        self._advance(match.start())
        return match[0]

    def item(self, key: str | None = None) -> Item:
        """Decode the next value whole."""
        self.peek()
        value, end = self._decode()
        item = Item(self.line, self._buffer[self._at : end], value, key)
        self._advance(end)
        return item

    def entries(self) -> Iterator[str | None]:
        """Step through an array or object. At each step, the caller consumes one value.

        Yields the keys of an object, and None for each item of an array.
        """
        closing = "]" if self._take("[{") == "[" else "}"
        if self.peek() == closing:
            self._take(closing)
            return
        while True:
            yield None if closing == "]" else self._key()
            if self._take("," + closing) == closing:
                return

    def items(self) -> Iterator[Item]:
        """Decode the values of an array or object one by one."""
        return (self.item(key) for key in self.entries())

    def sequence(self) -> Iterator[Item]:
        """Decode values that follow one another, as in JSON Lines."""
        while self.peek():
            yield self.item()

    def expect_end(self) -> None:
        if self.peek():
            raise self._invalid("more text follows the end of the data", self._at)

    def _key(self) -> str:
        if self.peek() != '"':
            raise self._invalid("expecting a name in double quotes", self._at)
        key = self.item().value
        self._take(":")
        return key

    def _take(self, allowed: str) -> str:
        found = self.peek()
        if not found or found not in allowed:
            raise self._invalid(f"expecting {' or '.join(map(repr, allowed))}", self._at)
        self._at += 1
        return found

    def _decode(self) -> tuple[Any, int]:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                # Only a fault at the buffer's end can come from the text still to be read.
                at_end = error.pos > len(self._buffer) - 16 or "Unterminated" in error.msg
                if not (at_end and self._refill()):
                    raise self._invalid(error.msg, error.pos) from error
            except (RecursionError, ValueError) as error:
                raise self._invalid(str(error), self._at) from error
            else:
                # A number that is cut off, even within its exponent, still decodes.
                if end < len(self._buffer) - 2 or not self._refill():
                    return value, end

    def _refill(self) -> bool:
        held = len(self._buffer) - self._at
        if held > MAX_LINE:
            raise too_long(self.place, self.line)
        more = self._text.read(max(BLOCK_CHARACTERS, held))
        if more:
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)

    def _advance(self, to: int) -> None:
        self.line += self._buffer.count("\n", self._at, to)
        self._at = to

    def _invalid(self, cause: str, at: int) -> DataError:
        line = self.line + self._buffer.count("\n", self._at, at)
        near = self._buffer[at : at + 30].partition("\n")[0]
        if near.startswith("..."):
            cause = 'a list is cut short with "...", so most of its values are lost'
        found = f"at {near!r}" if at < len(self._buffer) else "where the file ends"
        return DataError(f"{self.place}, line {line}: not valid JSON {found}: {cause}")

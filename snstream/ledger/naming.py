"""The names of a ledger's entries, which are relative to the input; and where they lead."""

import os
import posixpath
import re
from collections.abc import Iterator, Sequence

from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.model.ledger import Entry, code_of


def address_of(part: Source) -> str | None:
    return part.location if part.file is None else address_at(part.file)


def address_at(file: Place) -> str:
    """A link is known by its own place, since it can leave a folder while its target stays."""
    if not file.local:
        return file.location
    folder, name = os.path.split(file.path)
    return f"{os.path.realpath(folder)}/{name}"


class Names:
    """For the parts of one input."""

    def __init__(self, addresses: Sequence[str | None], searched: Sequence[str] = ()) -> None:
        self._roots = [re.sub(r"/[^/]*[*?[].*", "", pattern) for pattern in searched]
        starts = {posixpath.dirname(each) for each in addresses if each}.union(self._roots)
        self.folders = {code_of(x): x for start in starts for x in _with_parents(start)}
        """Those that an entry's root may stand for."""

    def split(self, address: str | None) -> tuple[str, str]:
        """The root and the name."""
        if address is None:
            return "", ""
        within = (root for root in self._roots if address.startswith(f"{root}/"))
        root = next(within, address.rpartition("/")[0])
        return code_of(root), address[len(root) :].removeprefix("/")

    def address(self, entry: Entry) -> str | None:
        """None where its root has nothing to do with this input."""
        root = self.folders.get(entry["root"])
        return None if root is None else f"{root}/{entry['name']}"


def _with_parents(folder: str) -> Iterator[str]:
    steps = folder.split("/")
    return ("/".join(steps[:depth]) for depth in range(1, len(steps) + 1))

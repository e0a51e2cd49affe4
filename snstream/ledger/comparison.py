"""Comparing an input with a ledger: which rows are new, and what has become of the old ones.

`matching.py` pairs each file of the input with the entry that stands for its first rows, if there
is one. That leaves the entries whose rows no file begins with. Each is of one of four kinds:

- `changed`: a file of its name is still there, but holds other rows.
- `compacted`: its file has gone, and most of its rows have turned up in new files.
- `gone`: its file has gone from a folder that this input covers, and so have its rows.
- `elsewhere`: it came from another input, so its absence says nothing.

This module only finds those facts. `workflows/verdict.py` decides what follows from them.
"""

import os
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from snstream.errors import DataError, listed
from snstream.execution.executor import Executor
from snstream.io.outputs.guarding import is_found_in
from snstream.io.sources.base import Source
from snstream.io.sources.wrappers import rows_within
from snstream.ledger.entries import Reading, bounded
from snstream.ledger.matching import match_parts
from snstream.ledger.naming import Names, address_of
from snstream.ledger.repeats import SHARE, find_repeat, shares_back
from snstream.model.ledger import Entry, Run, run_of

_COMPACTED = 0.5
"""A file has gone into others if they hold this share of its rows."""
_ALL_COMPACTED = 0.9
"""Where no old file is left, the share of their rows that must be back. With fewer, the folder may
have been emptied, and its new files hold many copies."""


class Comparison:
    """Lists such as `changed` hold the indexes of entries in the ledger."""

    def __init__(
        self,
        source: Source,
        ledger: Sequence[Entry],
        reading: Reading,
        executor_for: Callable[[Source], Executor],
    ) -> None:
        self.source, self.ledger = source, ledger
        self._names = names = Names(list(map(address_of, source.parts)), source.searched)
        self._matches = matches = match_parts(source, ledger, reading, names, executor_for)
        self._filled = [match for match in matches if match.account.stop]
        self._entries = [match.account.entry(names) for match in self._filled]
        self._follow_moved_folders()
        self._back = shares_back(ledger, matches)
        lacking = set(range(len(ledger))).difference(match.old for match in matches)
        self.changed = sorted(lacking.intersection(match.own for match in matches))
        absent = sorted(lacking.difference(self.changed))
        is_copied = reading.get("copied") is True
        self.hides_files = source.blocks is not None or (is_copied and source.is_frame)
        """A frame does not say which files it was read from, so only its rows can tell."""
        here = (
            self._mostly_back(absent) if self.hides_files else list(filter(self._is_here, absent))
        )
        self.compacted = [at for at in here if self._back[at] >= _COMPACTED]
        if self.hides_files and is_copied:  # They may as well be a week of duplicates.
            self.compacted = []
        if self.compacted and not self._keeps_a_file:
            sizes = [ledger[at]["rows"] for at in self.compacted]
            if np.average(self._back[self.compacted], weights=sizes) < _ALL_COMPACTED:
                self.compacted = []
        self.gone = sorted(set(here).difference(self.compacted))
        self.elsewhere = sorted(set(absent).difference(here))
        """Those that came from another input."""

    @property
    def has_old_rows(self) -> bool:
        """Whether any file that the ledger knows is still there, in any form."""
        return self._keeps_a_file or bool(self.compacted or (self.hides_files and self.gone))

    @property
    def _keeps_a_file(self) -> bool:
        begun = any(match.n_old or match.account.start for match in self._matches)
        # A file that was rewritten has much of what it had, or little else.
        now = {match.own: match.account.stop for match in self._matches}
        least = [min(SHARE, _COMPACTED * now[at] / self.ledger[at]["rows"]) for at in self.changed]
        back = self._back[self.changed]
        return begun or bool(np.any((back >= least) & (back > 0)))

    @property
    def n_written(self) -> int:
        """The input's rows, less those that a writer has made room for but not yet filled."""
        return sum(match.account.stop for match in self._matches)

    @property
    def n_unseen(self) -> int:
        """An estimate of the rows that are truly new, leaving out old ones that have moved."""
        lacking = [*self.changed, *self.compacted, *self.gone, *self.elsewhere]
        n_back = sum(self._back[at] * self.ledger[at]["rows"] for at in lacking)
        return max(self.new_run.rows - round(n_back), 0)

    @property
    def new_ranges(self) -> list[range]:
        """Of each part, the rows that no entry stands for."""
        return [range(match.n_old, match.account.stop) for match in self._matches]

    @property
    def written_ranges(self) -> list[range]:
        return [range(match.account.stop) for match in self._matches]

    @cached_property
    def new(self) -> Source:
        return rows_within(self.source, self.new_ranges)

    @property
    def grown(self) -> Source:
        """The parts that have new rows, from their beginning."""
        ranges = [range(rows.stop if rows else 0) for rows in self.new_ranges]
        return rows_within(self.source, ranges)

    @cached_property
    def whole_run(self) -> Run:
        return run_of(self._entries)

    @cached_property
    def old_run(self) -> Run:
        """The known rows, in the order of the input."""
        return run_of(self._old_entries)

    @cached_property
    def new_run(self) -> Run:
        pairs = zip(self._entries, self._old_entries, strict=True)
        return Run.joined(Run.of(now).after(Run.of(old)) for now, old in pairs)

    @cached_property
    def ledger_run(self) -> Run:
        """All known rows, in the order of the ledger."""
        found = dict(zip((match.old for match in self._filled), self._old_entries, strict=True))
        return run_of(found.get(at, entry) for at, entry in enumerate(self.ledger))

    @property
    def own_ledger(self) -> list[Entry]:
        """Of just this input."""
        return bounded(self._entries)

    def ledger_after(self, away: Sequence[int] = ()) -> list[Entry]:
        """Once the new rows are taken, and those entries are known to have left."""
        entries = list(self.ledger)
        for at in away:
            entries[at] = {**entries[at], "away": True}
        for match, entry in zip(self._filled, self._entries, strict=True):
            if match.old is None:
                entries.append(entry)
            elif entry["root"] or match.n_old < entry["rows"]:  # A copy in memory leaves the name.
                entries[match.old] = entry
        return bounded(entries)

    def names_of(self, places: Sequence[int]) -> str:
        names = (self.ledger[at]["name"] or "rows from memory" for at in places)
        return listed(list(dict.fromkeys(names)), 6)

    def check_repeats(self, replaced: Sequence[int]) -> None:
        """Refuse rows that would count twice. The `replaced` entries will count no longer."""
        suspects = {
            at: entry for at, entry in enumerate(self.ledger) if entry["root"] or self.hides_files
        }
        for at in replaced:
            suspects.pop(at, None)
        arrivals = [
            match
            for match in self._filled
            if match.n_old < match.account.stop
            and (match.account.part.location or self.hides_files)
            if match.own is None or match.own == match.old or match.own in suspects
        ]
        if repeat := find_repeat(suspects, arrivals):
            match, at = repeat
            where = f", from row {match.n_old:,} on," if match.n_old else ""
            raise DataError(
                f"{match.account.part.name}{where} holds rows that the model has already taken "
                f"from {self.names_of([at])}, so they would count twice. If this input is to "
                "replace what the model holds, add --full (full=True). Else update with files "
                "that hold only the new rows; `dedup --against` cleans them apart from the old"
            )

    @cached_property
    def _old_entries(self) -> list[Entry | None]:
        """For each filled part, with a digest even where the ledger's own entry has none."""
        return [
            now if n_old == now["rows"] else account.entry(self._names, n_old) if n_old else None
            for (account, _, _, n_old), now in zip(self._filled, self._entries, strict=True)
        ]

    def _follow_moved_folders(self) -> None:
        """A file that has kept its name under another root shows where its siblings should be."""
        folders = self._names.folders
        for match, now in zip(self._filled, self._entries, strict=True):
            old = None if match.old is None else self.ledger[match.old]
            if old and self.source.searched and old["name"] == now["name"] and old["root"]:
                folders.setdefault(old["root"], folders[now["root"]])

    def _mostly_back(self, absent: list[int]) -> list[int]:
        """All of them, if the input seems to be all the data once more. Else it has mere copies."""
        counting = [at for at in absent if not self.ledger[at].get("away")]
        return counting if np.all(self._back[counting] >= _COMPACTED) else []

    def _is_here(self, at: int) -> bool:
        """Whether this input would have the entry's file, if that were still there."""
        if (address := self._names.address(self.ledger[at])) is None:
            return False
        if self.source.searched:
            return any(is_found_in(searched, address) for searched in self.source.searched)
        # A shell makes a list of a glob, in which a file that has gone leaves no gap.
        is_list = len(self._matches) > 1 and not self.ledger[at].get("away")
        return is_list and os.path.isabs(address) and not os.path.exists(address)

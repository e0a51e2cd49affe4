"""Checkpoints: a fit's whole state between two passes, tied to its data and its options.

The header has the kind "checkpoint", digests of the shapes and the options under `identity`, and
the seed, restart number, history and ledger under `progress`. The running restart is `state`, and
the best finished one `best`. Each has its counters in the header, and a model's arrays under its
name as a prefix. So do the safe step (`state_fallback_`) while passes remain and, for the stop on
memberships, the last parameters (`state_previous_`). A tree and its links are stored as in a model.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.executor import Executor
from snstream.execution.job import Dataset
from snstream.fitting.em import EMState, better_of
from snstream.fitting.options import FitOptions
from snstream.io.outputs import migrations
from snstream.io.outputs.archive import Arrays, Header, read_archive, understanding, write_archive
from snstream.io.outputs.model_file import (
    estimate_arrays,
    estimate_from,
    link_arrays,
    links_from,
    parameter_arrays,
    parameters_from,
    tree_from,
    tree_parts,
)
from snstream.io.sources.base import Source
from snstream.io.sources.weights import ArrayWeights
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import clear_stages
from snstream.ledger.comparison import Comparison
from snstream.ledger.entries import reading_of
from snstream.model.family import Family
from snstream.model.fitted import HistoryEntry
from snstream.model.ledger import Entry
from snstream.model.tree import Tree

_PLAIN_FIELDS = "objective n_iter n_rows n_skipped dense fell_back converged recall"


@dataclass
class Progress:
    seed: int
    run: int = 0
    """The number of restarts that are finished."""
    state: EMState | None = None
    history: list[HistoryEntry] = field(default_factory=list)
    best: EMState | None = None
    best_history: list[HistoryEntry] = field(default_factory=list)
    ledger: list[Entry] | None = None
    """From the first pass on. Until then it holds only a start, which would suit any rows."""
    tree: Tree | None = None

    def end_run(self, result: EMState) -> None:
        if self.best is None or better_of(self.best, result) is result:
            self.best, self.best_history = result, self.history
        self.state, self.history = None, []
        self.run += 1


class Checkpoint:
    def __init__(
        self,
        place: Place,
        data: Dataset,
        options: FitOptions,
        executor_for: Callable[[Source], Executor],
    ) -> None:
        self.place, self.family = place, options.variant.family
        self.search = place.extended(".search")
        """The search in files has its stage beside this, and writes nothing here."""
        self._data, self._executor_for = data, executor_for
        self._is_of_a_refit = options.former is not None
        self.identity = {
            "data": _digest([part.shape for part in data.source.parts], _weights_of(data)),
            "options": _options_digest(options, data),
        }

    def load(self) -> Progress | None:
        """That of other work is refused. A refit's own is of no use to anyone, and is dropped."""
        if not retrying(self.place.exists, self.place):
            return None
        header, arrays = read_archive(self.place, "checkpoint")
        with understanding(self.place, "checkpoint"):
            if (other := self._difference(header)) and self._is_of_a_refit:
                return None
            if other:
                raise DataError(
                    f"the checkpoint {self.place} belongs to a fit with other {other}. Delete it "
                    "to start afresh, or name another"
                )
            state, best = (_iterate_from(self.family, header, arrays, n) for n in ("state", "best"))
            reached = state or best
            tree = tree_from(header, arrays, reached.parameters.n_components) if reached else None
            progress = Progress(**header["progress"], state=state, best=best, tree=tree)
        clear_stages(self.place)
        if reached:
            clear_stages(self.search)
        return progress

    def _difference(self, header: Header) -> str | None:
        """It also brings the header's ledger up to date with the files' present stamps."""
        source, progress, identity = self._data.source, header["progress"], dict(self.identity)
        if "consumed" in progress:
            identity["data"] = _digest(*migrations.data_digest(source, _weights_of(self._data)))
            consumed = progress.pop("consumed")
            progress["ledger"] = consumed and migrations.ledger_from(consumed)
        for what, digest in identity.items():
            if header["identity"][what] != digest:
                return what
        if (ledger := progress["ledger"]) is not None:
            found = Comparison(source, ledger, reading_of(self._data), self._executor_for)
            if ledger and not found.whole_run == found.old_run == found.ledger_run:
                return "data"
            progress["ledger"] = found.ledger_after()
        return None

    def save(self, progress: Progress) -> None:
        plain = {item.name: getattr(progress, item.name) for item in fields(progress)}
        header, arrays = tree_parts(plain.pop("tree"))
        header |= {"identity": self.identity, "progress": plain}
        for name in ("state", "best"):
            if (state := plain.pop(name)) is not None:
                header[name] = {key: getattr(state, key) for key in _PLAIN_FIELDS.split()}
                arrays |= _iterate_arrays(state, name)
        write_archive(self.place, "checkpoint", header, arrays)


def _iterate_arrays(state: EMState, name: str) -> dict[str, Any]:
    arrays = {**estimate_arrays(state.estimate, f"{name}_"), f"{name}_angles": state.angles}
    if state.fallback is not None:
        arrays |= estimate_arrays(state.fallback, f"{name}_fallback_")
    if state.previous is not None:
        arrays |= parameter_arrays(state.previous, f"{name}_previous_")
    return arrays | link_arrays(state.links, f"{name}_")


def _iterate_from(family: Family, header: Header, arrays: Arrays, name: str) -> EMState | None:
    if name not in header:
        return None
    fallback, previous = f"{name}_fallback_", f"{name}_previous_"
    return EMState(
        estimate_from(family, arrays, f"{name}_"),
        estimate_from(family, arrays, fallback) if f"{fallback}means" in arrays else None,
        parameters_from(family, arrays, previous) if f"{previous}means" in arrays else None,
        angles=arrays.get(f"{name}_angles"),
        links=links_from(arrays, f"{name}_"),
        **header[name],
    )


def _weights_of(data: Dataset) -> object:
    if isinstance(data.weights, ArrayWeights):
        return data.weights.values / data.weight_unit
    return data.weights and data.totals


def _options_digest(options: FitOptions, data: Dataset) -> str:
    variant = options.variant
    model = variant.family.name, variant.concentration, variant.assignment, options.n_components
    rule = options.max_iter, options.tol, options.stop_on, options.n_init, data.skip_invalid
    given = options.means, options.weights, options.concentrations
    # Checkpoints from before these options must match, so they count only where they are set.
    later: list[object] = [options.recall] if options.recall not in (None, 1) else []
    if options.balanced:
        later.append("balanced")
    if options.quick:
        later.append("quick")
    if options.min_topic_size:
        later.append(("min_topic_size", options.min_topic_size))
    if options.former is not None:
        later.append(options.former)
    return _digest(model, rule, options.init, options.seed, *given, *later)


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()[:32]

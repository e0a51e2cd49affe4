"""Checkpoints: a fit's whole state between two passes, tied to its data and its options.

The header has the kind "checkpoint", digests of the data and the options under `identity`, and the
seed, restart number and history under `progress`. The running restart is `state`, and the best
finished one `best`. Each has its counters in the header, and a model's arrays under its name as a
prefix. So do the safe step (`state_fallback_`) while passes remain and, for the stop on
memberships, the last parameters (`state_previous_`). A tree and its links are stored as in a model.
"""

import hashlib
import zlib
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.job import Dataset
from snstream.fitting.consumed import read_digest
from snstream.fitting.em import EMState, better_of
from snstream.fitting.options import FitOptions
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
from snstream.io.sources.identity import row_buffers
from snstream.io.sources.weights import ArrayWeights
from snstream.io.storage.places import Place
from snstream.io.storage.retry import retrying
from snstream.io.storage.staging import clear_stages
from snstream.model.family import Family
from snstream.model.fitted import Consumed, HistoryEntry
from snstream.model.tree import Tree

_PLAIN_FIELDS = "objective n_iter n_rows n_skipped dense fell_back converged recall"
_PROBES = 5
"""Rows that are read to know a store again. Digests depend on it, so it is part of the format."""


@dataclass
class Progress:
    seed: int
    run: int = 0
    """The number of restarts that are finished."""
    state: EMState | None = None
    history: list[HistoryEntry] = field(default_factory=list)
    best: EMState | None = None
    best_history: list[HistoryEntry] = field(default_factory=list)
    consumed: list[Consumed] | None = None
    tree: Tree | None = None

    def end_run(self, result: EMState) -> None:
        if self.best is None or better_of(self.best, result) is result:
            self.best, self.best_history = result, self.history
        self.state, self.history = None, []
        self.run += 1


class Checkpoint:
    def __init__(self, place: Place, data: Dataset, options: FitOptions) -> None:
        self.place, self.family = place, options.variant.family
        self.search = place.extended(".search")
        """The search in files has its stage beside this, and writes nothing here."""
        self.identity = {"data": data_digest(data), "options": _options_digest(options, data)}

    def load(self) -> Progress | None:
        if not retrying(self.place.exists, self.place):
            return None
        header, arrays = read_archive(self.place, "checkpoint")
        with understanding(self.place, "checkpoint"):
            for what, digest in self.identity.items():
                if header["identity"][what] != digest:
                    raise DataError(
                        f"the checkpoint {self.place} belongs to a fit with other {what}. Delete "
                        "it to start afresh, or name another"
                    )
            state, best = (_iterate_from(self.family, header, arrays, n) for n in ("state", "best"))
            reached = state or best
            tree = tree_from(header, arrays, reached.parameters.n_components) if reached else None
            progress = Progress(**header["progress"], state=state, best=best, tree=tree)
        clear_stages(self.place)
        if reached:
            clear_stages(self.search)
        return progress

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


def data_digest(data: Dataset) -> str:
    """Tells data sets apart without a pass: by files' stamps, and by a few rows of a store."""
    source = data.source
    weights: object = data.weights and data.totals
    if isinstance(data.weights, ArrayWeights):
        weights = data.weights.values / data.weight_unit
    if source.resident:
        return _digest(source.shape, _checksum(source), weights)
    parts = [(part.shape, part.stamp or _probe(part)) for part in source.parts]
    # A stamp is the same for all the columns of a file, so some rows are read in any case.
    stamped = any(part.stamp for part in source.parts)
    return _digest(parts, _probe(source) if stamped else None, weights)


def _checksum(source: Source) -> int:
    checksum = 0
    for buffer in row_buffers(source):
        checksum = zlib.crc32(buffer.data, checksum)
    return checksum


def _probe(source: Source) -> list[str]:
    rows = np.unique(np.linspace(0, source.n_rows - 1, min(_PROBES, source.n_rows)).astype(int))
    return [read_digest(source, row) for row in rows.tolist()]


def _options_digest(options: FitOptions, data: Dataset) -> str:
    variant = options.variant
    model = variant.family.name, variant.concentration, variant.assignment, options.n_components
    rule = options.max_iter, options.tol, options.stop_on, options.n_init, data.skip_invalid
    given = options.means, options.weights, options.concentrations
    # Checkpoints from before these options must match, so they count only where they are set.
    later: list[object] = [options.recall] if options.recall not in (None, 1) else []
    if options.balanced:
        later.append("balanced")
    if options.min_topic_size:
        later.append(("min_topic_size", options.min_topic_size))
    return _digest(model, rule, options.init, options.seed, *given, *later)


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    for value in values:
        digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return digest.hexdigest()[:32]

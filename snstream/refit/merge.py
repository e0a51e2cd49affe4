"""Combining models that were fitted apart."""

from collections.abc import Sequence

import numpy as np

from snstream.errors import warn
from snstream.execution.resources import Resources
from snstream.fitting.consumed import latest
from snstream.kernels.scorer import Scorer
from snstream.model.fitted import Consumed, Fitted, Record, stage
from snstream.model.geometry import dots
from snstream.model.parameters import Parameters
from snstream.model.rings import Rings
from snstream.refit.memory import compress
from snstream.refit.regroup import group
from snstream.refit.rings import most_rings


def merge_fitted(
    models: Sequence[Fitted], count: int, seed: int, resources: Resources
) -> tuple[Fitted, list[np.ndarray]]:
    """One model for the rows of all, and for each input the new id of each of its clusters."""
    variant, width = models[0].variant, models[0].parameters.p + 1
    rings = Rings.joined(*(model.fine or model.coarse for model in models))
    # An order that the content decides, so that the order of the models does not matter.
    probe = np.random.default_rng(0).standard_normal(width)
    rings = rings.take(np.lexsort([rings.counts, dots(rings.centres, probe)]))
    if count > rings.size:
        raise ValueError(f"the models hold {rings.size} summaries, too few for {count} clusters")
    rings = compress(variant.family, rings, most_rings(count, width), resources)
    estimate = group(variant, rings, count, np.random.default_rng(seed), resources)
    n_rows = sum(model.record.n_rows for model in models)
    record = Record(
        seed=seed,
        n_rows=n_rows,
        n_skipped=sum(model.record.n_skipped for model in models),
        n_iter=1,
        history=[stage("merging", n_rows)],
        consumed=_all_consumed(models),
        regrouped_at=n_rows,
    )
    angles = np.sum([model.angles for model in models], axis=0)
    nearest = Scorer(Parameters.even(variant.family, estimate.parameters.means))
    maps = [nearest.assign(model.parameters.means).label[:, 0] for model in models]
    return Fitted(variant, estimate, angles, record, rings), maps


def _all_consumed(models: Sequence[Fitted]) -> list[Consumed]:
    entries = [entry for model in models for entry in model.record.consumed]
    taken: dict[str, Consumed] = {}
    for entry in sorted(entries, key=lambda entry: (entry["location"], entry["rows"])):
        earlier = taken.get(entry["location"])
        if earlier is not None and earlier["marks"][0] == entry["marks"][0]:
            warn(f"two of the models have taken rows of {entry['location']}; they count twice")
        taken[entry["location"]] = entry
    return latest(taken.values())

"""Combining models that were fitted apart."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from snstream.errors import DataError
from snstream.execution.resources import Resources
from snstream.kernels.scorer import Scorer
from snstream.ledger.entries import bounded
from snstream.ledger.repeats import shared_entry
from snstream.model.fitted import Fitted, Record, stage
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
    _check_apart(models)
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
        ledger=bounded([entry for model in models for entry in model.record.ledger]),
        reading=models[0].record.reading,
        regrouped_at=n_rows,
    )
    angles = np.sum([model.angles for model in models], axis=0)
    nearest = Scorer(Parameters.even(variant.family, estimate.parameters.means))
    maps = [nearest.assign(model.parameters.means).label[:, 0] for model in models]
    return Fitted(variant, estimate, angles, record, rings).named_anew(), maps


def count_distinct(models: Sequence[Fitted]) -> int:
    """The clusters of the largest model, and those of the others that are plainly different.

    Two clusters are that if their means lie farther apart than the rows of either from its own.
    """
    first, *others = sorted(
        models, key=lambda m: (-m.parameters.n_components, m.parameters.means.tobytes())
    )
    family, known = first.variant.family, first.coarse
    for model in others:
        own = model.coarse
        nearest = Scorer(Parameters.even(family, known.centres)).assign(own.centres)
        reach = np.maximum(own.mean_losses, known.mean_losses[nearest.label[:, 0]])
        apart = family.loss(nearest.angle[:, 0]) > reach
        known = Rings(*map(np.concatenate, zip(known, own.take(apart), strict=True)))
    return known.size


def _check_apart(models: Sequence[Fitted]) -> None:
    for (i, one), (j, other) in combinations(enumerate(models), 2):
        if entry := shared_entry(one.record.ledger, other.record.ledger):
            raise DataError(
                f"model {i} and model {j} have both taken the rows of {entry['name']!r}, which "
                "would count twice. Update one of them with the other's data instead"
            )

"""Combining models that were fitted apart."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from snstream.io.sources.dimensions import check_order
from snstream.refit.foreign import check_sets
from snstream.refit.merge import count_distinct, merge_fitted
from snstream.workflows import validation as check
from snstream.workflows.degenerate import warn_if_degenerate
from snstream.workflows.limits import check_options, differing
from snstream.workflows.model import Model
from snstream.workflows.settings import RandomState


def merge(
    models: Sequence[Model],
    n_components: int | None,
    random_state: RandomState,
    allow_foreign: bool = False,
) -> tuple[Model, list[np.ndarray]]:
    """The merged model, and for each input the new id of each of its clusters."""
    if not models:
        raise ValueError("merge needs at least one model")
    if any(model.fitted.tree for model in models):
        raise ValueError("models of topics cannot be merged: update one with the other's rows")
    first = models[0]
    names = next((model.feature_names for model in models if model.feature_names), ())
    for index, model in enumerate(models):
        model.check_unbalanced("merging")
        for trait, own in _traits(model).items():
            if own != (wanted := _traits(first)[trait]):
                raise ValueError(
                    f"the models differ in {trait}: model 0 has {wanted}, model {index} has {own}"
                )
        check_order(model.feature_names, f"model {index}", names, "the first model with names")
        if index and not allow_foreign:
            check_sets(
                first.fitted.coarse.centres,
                model.fitted.coarse.centres,
                "model 0",
                f"model {index}",
            )
        unlike = differing(vars(model.settings), vars(first.settings))
        check_options(unlike, "unlike the first model")
    n_rows = sum(model.fitted.record.n_rows for model in models)
    unit = math.fsum(model.row_weight * model.fitted.record.n_rows for model in models) / n_rows
    fits = [model.fitted.scaled(1 / unit) for model in models]
    given = None if n_components is None else check.whole_number("n_components", n_components)
    count = given or count_distinct(fits)
    seed = check.seed_of(random_state) or 0
    fitted, id_maps = merge_fitted(fits, count, seed, first.settings.resources)
    fitted = fitted.scaled(unit).noting(row_weight=unit)
    warn_if_degenerate(fitted)
    unset: dict = dict.fromkeys(["means_init", "weights_init", "concentrations_init", "checkpoint"])
    settings = replace(first.settings, n_components=count, **unset)
    return Model.of(settings, fitted, names), id_maps


def _traits(model: Model) -> dict[str, object]:
    return {
        "width": f"{model.fitted.parameters.p + 1} columns",
        "kind": model.kind,
        "concentration": model.fitted.variant.concentration,
    }

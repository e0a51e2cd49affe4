"""The model file. docs/formats.md describes its members."""

import hashlib
import json
from typing import Any, NamedTuple

import numpy as np

from snstream.io.outputs import migrations
from snstream.io.outputs.archive import Arrays, Header
from snstream.model.angles import ANGLE_BINS
from snstream.model.concentration import MAX_CONCENTRATION
from snstream.model.events import COLUMNS
from snstream.model.family import FAMILIES, Family
from snstream.model.fitted import Fitted
from snstream.model.geometry import lengths
from snstream.model.links import Links
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings
from snstream.model.tree import Tree

_RINGS = "centres", "counts", "mean_losses"
_PLAIN_TREE_FIELDS = (
    *("n_topics", "n_fitted", "levels", "by_rule", "n_first"),
    *("concentration", "n_voters", "min_topic_size"),
)


class Stored(NamedTuple):
    fitted: Fitted
    settings: dict[str, Any]
    """The estimator's options and column names: plain values or arrays."""
    revision: str


def revision_of(fitted: Fitted) -> str:
    """A digest that tells two states of a model apart."""
    digest = hashlib.sha256(json.dumps(vars(fitted.record)).encode())
    for array in estimate_arrays(fitted.estimate).values():
        digest.update(np.ascontiguousarray(array).data)
    if fitted.tree is not None:
        digest.update(fitted.tree.topic_of.data)
    return digest.hexdigest()[:32]


def model_parts(fitted: Fitted, settings: dict[str, Any]) -> tuple[Header, Arrays]:
    given = {f"settings_{k}": v for k, v in settings.items() if isinstance(v, np.ndarray)}
    variant = fitted.variant
    header, arrays = tree_parts(fitted.tree)
    header |= {
        "family": variant.family.name,
        "concentration": variant.concentration,
        "assignment": variant.assignment,
        "settings": {k: v for k, v in settings.items() if not isinstance(v, np.ndarray)},
        "record": vars(fitted.record),
        "revision": revision_of(fitted),
    }
    arrays |= {**estimate_arrays(fitted.estimate), "angles": fitted.angles, **given}
    arrays |= link_arrays(fitted.links)
    arrays |= _ring_arrays(fitted.fine, "fine") | _ring_arrays(fitted.origin, "origin")
    of_updates: dict[str, Any] = {"origin_angles": fitted.origin_angles, "events": fitted.events}
    return header, arrays | of_updates


def model_from(header: Header, arrays: Arrays) -> Stored:
    variant = Variant(FAMILIES[header["family"]], header["concentration"], header["assignment"])
    estimate = estimate_from(variant.family, arrays)
    count, width = estimate.parameters.means.shape
    events = _if_there(arrays, "events", (len(arrays.get("events", ())), len(COLUMNS)))
    fitted = Fitted(
        variant,
        estimate,
        _checked(arrays, "angles", (ANGLE_BINS,)),
        migrations.record_from(header["record"]),
        fine=_rings_from(arrays, "fine", len(arrays.get("fine_counts", ())), width),
        tree=tree_from(header, arrays, count),
        links=links_from(arrays),
        origin=_rings_from(arrays, "origin", count, width),
        origin_angles=_if_there(arrays, "origin_angles", (ANGLE_BINS,)),
        events=None if events is None else events.astype(np.int64),
    )
    fitted = migrations.completed(fitted, header["settings"].get("half_life"))
    given = {k.removeprefix("settings_"): v for k, v in arrays.items() if "settings_" in k}
    return Stored(fitted, {**header["settings"], **given}, header["revision"])


def parameter_arrays(parameters: Parameters, prefix: str = "") -> Arrays:
    names = "means", "weights", "concentrations", "biases"
    return {
        prefix + name: array for name in names if (array := getattr(parameters, name)) is not None
    }


def estimate_arrays(estimate: Estimate, prefix: str = "") -> Arrays:
    sums = {f"{prefix}counts": estimate.counts, f"{prefix}losses": estimate.losses}
    return {**parameter_arrays(estimate.parameters, prefix), **sums}


def parameters_from(family: Family, arrays: Arrays, prefix: str = "") -> Parameters:
    count, width = arrays[f"{prefix}means"].shape
    means = _checked(arrays, f"{prefix}means", (count, width))
    weights, concentrations = (
        _checked(arrays, prefix + name, (count,)) for name in ("weights", "concentrations")
    )
    on_sphere = count >= 1 and width >= 2 and np.abs(lengths(means) - 1).max() < 1e-3
    in_range = (concentrations > 0) & (concentrations <= MAX_CONCENTRATION) & (weights >= 0)
    if not (on_sphere and in_range.all() and weights.any()):
        raise ValueError("its parameters are out of range")
    biases = _checked(arrays, f"{prefix}biases", (count,)) if f"{prefix}biases" in arrays else None
    return Parameters(family, means, weights, concentrations, biases)


def estimate_from(family: Family, arrays: Arrays, prefix: str = "") -> Estimate:
    parameters = parameters_from(family, arrays, prefix)
    shape = (parameters.n_components,)
    return Estimate(
        parameters, *(_checked(arrays, prefix + n, shape) for n in ("counts", "losses"))
    )


def _ring_arrays(rings: Rings | None, name: str) -> Arrays:
    if rings is None:
        return {}
    stored = rings._replace(centres=rings.centres.astype(np.float32))
    return {f"{name}_{field}": array for field, array in zip(_RINGS, stored, strict=True)}


def _rings_from(arrays: Arrays, name: str, size: int, width: int) -> Rings | None:
    if f"{name}_centres" not in arrays:
        return None
    shapes = zip(_RINGS, [(size, width), (size,), (size,)], strict=True)
    return Rings(*(_checked(arrays, f"{name}_{field}", shape) for field, shape in shapes))


def _if_there(arrays: Arrays, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    return _checked(arrays, name, shape) if name in arrays else None


def link_arrays(links: Links | None, prefix: str = "") -> Arrays:
    return {} if links is None else {f"{prefix}link_{k}": v for k, v in links._asdict().items()}


def links_from(arrays: Arrays, prefix: str = "") -> Links | None:
    if f"{prefix}link_source" not in arrays:
        return None
    shape = (arrays[f"{prefix}link_source"].size,)
    *ends, strength = (_checked(arrays, f"{prefix}link_{name}", shape) for name in Links._fields)
    count = len(arrays[f"{prefix}means"])
    if not all(((end >= 0) & (end < count)).all() for end in ends) or (strength < 0).any():
        raise ValueError("its links are out of range")
    return Links(ends[0].astype(np.int32), ends[1].astype(np.int32), strength.astype(np.float32))


def tree_parts(tree: Tree | None) -> tuple[Header, Arrays]:
    if tree is None:
        return {}, {}
    plain = {name: getattr(tree, name) for name in _PLAIN_TREE_FIELDS}
    arrays = {name: getattr(tree, name) for name in ("parents", "leaves", "ages", "places")}
    arrays |= {f"ids_{n_ids}": ids for n_ids, ids in tree.ids.items()}
    return {"tree": plain}, {f"tree_{k}": v for k, v in arrays.items() if v is not None}


def tree_from(header: Header, arrays: Arrays, count: int) -> Tree | None:
    if "tree" not in header:
        return None
    fields = migrations.tree_fields(header["tree"])
    fields = {name: fields[name] for name in _PLAIN_TREE_FIELDS if name in fields}
    fields["levels"] = tuple(fields["levels"])
    for name in ("parents", "leaves", *(["ages"] if "tree_ages" in arrays else [])):
        fields[name] = _checked(arrays, f"tree_{name}", (count,)).astype(np.int32)
    if "tree_places" in arrays:
        fields["places"] = _checked(arrays, "tree_places", (count, 2)).astype(np.float32)
    kept = {int(n.removeprefix("tree_ids_")): n for n in arrays if n.startswith("tree_ids_")}
    ids = {n: _checked(arrays, name, (arrays[name].size,)) for n, name in kept.items()}
    tree = Tree(**fields, ids={n: own.astype(np.int32) for n, own in ids.items()})
    if not _is_whole(tree):
        raise ValueError("its tree of topics is broken")
    return tree


def _is_whole(tree: Tree) -> bool:
    nodes = np.arange(len(tree.leaves))
    return bool(
        np.all((tree.parents >= 0) & (tree.parents < np.maximum(nodes, 1)))
        and np.array_equal(np.sort(tree.leaves), nodes)
        and all(type(n) is int and 1 <= n <= tree.most_topics for n in tree.kept_cuts)
        and all(0 < len(ids) == len(np.unique(ids)) <= len(nodes) for ids in tree.ids.values())
        and all(0 <= ids.min() <= ids.max() < n_ids for n_ids, ids in tree.ids.items())
        and type(tree.n_voters) is int
        and tree.n_voters >= 1
        and 0 < tree.concentration < 1e30
    )


def _checked(arrays: Arrays, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The kernels check no bounds, so nothing of the wrong shape may reach them."""
    array = np.ascontiguousarray(arrays[name], np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}")
    return array

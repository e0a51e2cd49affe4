"""The model file. docs/formats.md describes its members."""

import hashlib
import json
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from snstream.io.outputs.archive import Arrays, Header, read_archive, understanding, write_archive
from snstream.io.storage.places import Place
from snstream.model.angles import ANGLE_BINS
from snstream.model.concentration import MAX_CONCENTRATION
from snstream.model.family import FAMILIES, Family
from snstream.model.fitted import Fitted, Record
from snstream.model.geometry import lengths
from snstream.model.links import Links
from snstream.model.mstep import Estimate
from snstream.model.parameters import Parameters, Variant
from snstream.model.rings import Rings
from snstream.model.tree import Tree

_FINE = ("fine_centres", "fine_counts", "fine_mean_losses")
_TREE_FIELDS = ("n_topics", "n_fitted", "good_cuts", "concentration")
_LATER_TREE_FIELDS = ("n_voters", "min_topic_size")


class Stored(NamedTuple):
    fitted: Fitted
    settings: dict[str, Any]
    """The estimator's options and column names: plain values or arrays."""
    revision: str


def revision_of(fitted: Fitted) -> str:
    """A digest that tells two states of a model apart."""
    # Without the fields of later versions, so that an unchanged model keeps its revision.
    record = {k: v for k, v in asdict(fitted.record).items() if k not in ("row_weight", "recall")}
    digest = hashlib.sha256(json.dumps(record).encode())
    for array in estimate_arrays(fitted.estimate).values():
        digest.update(np.ascontiguousarray(array).data)
    if fitted.tree is not None:
        digest.update(fitted.tree.topic_of.data)
    return digest.hexdigest()[:32]


def write_model(
    place: Place, fitted: Fitted, settings: dict[str, Any], replaces: str | None = None
) -> str:
    """Save a model and return its revision. With `replaces`, the file must still have that one."""
    given = {f"settings_{k}": v for k, v in settings.items() if isinstance(v, np.ndarray)}
    variant = fitted.variant
    header, arrays = tree_parts(fitted.tree)
    header |= {
        "family": variant.family.name,
        "concentration": variant.concentration,
        "assignment": variant.assignment,
        "settings": {k: v for k, v in settings.items() if not isinstance(v, np.ndarray)},
        "record": asdict(fitted.record),
        "revision": revision_of(fitted),
    }
    arrays |= {**estimate_arrays(fitted.estimate), "angles": fitted.angles, **given}
    arrays |= link_arrays(fitted.links)
    if fitted.fine is not None:
        centres = fitted.fine.centres.astype(np.float32)
        arrays.update(zip(_FINE, fitted.fine._replace(centres=centres), strict=True))
    write_archive(place, "model", header, arrays, replaces)
    return str(header["revision"])


def read_model(place: Place) -> Stored:
    header, arrays = read_archive(place, "model")
    with understanding(place, "model"):
        variant = Variant(FAMILIES[header["family"]], header["concentration"], header["assignment"])
        estimate, fine = estimate_from(variant.family, arrays), None
        if _FINE[0] in arrays:
            size, width = len(arrays[_FINE[1]]), estimate.parameters.p + 1
            shapes = (size, width), (size,), (size,)
            fine = Rings(*(_checked(arrays, n, s) for n, s in zip(_FINE, shapes, strict=True)))
        angles = _checked(arrays, "angles", (ANGLE_BINS,))
        tree = tree_from(header, arrays, estimate.parameters.n_components)
        record = Record(**header["record"])
        fitted = Fitted(variant, estimate, angles, record, fine, tree, links_from(arrays))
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
    plain = {name: getattr(tree, name) for name in (*_TREE_FIELDS, *_LATER_TREE_FIELDS)}
    arrays = {name: getattr(tree, name) for name in ("parents", "leaves", "ages", "places")}
    return {"tree": plain}, {f"tree_{k}": v for k, v in arrays.items() if v is not None}


def tree_from(header: Header, arrays: Arrays, count: int) -> Tree | None:
    if "tree" not in header:
        return None
    n_topics, n_fitted, cuts, concentration = map(header["tree"].__getitem__, _TREE_FIELDS)
    later = {name: header["tree"][name] for name in _LATER_TREE_FIELDS if name in header["tree"]}
    parents, leaves = (_checked(arrays, f"tree_{n}", (count,)) for n in ("parents", "leaves"))
    ids = np.arange(count)
    linked = np.all((parents >= 0) & (parents < np.maximum(ids, 1)))
    in_range = all(type(n) is int and 1 <= n <= count for n in (n_topics, n_fitted, *cuts))
    in_range &= type(n_voters := later.get("n_voters", 1)) is int and n_voters >= 1
    if not (
        linked and in_range and np.array_equal(np.sort(leaves), ids) and 0 < concentration < 1e30
    ):
        raise ValueError("its tree of topics is broken")
    if "tree_ages" in arrays:
        later["ages"] = _checked(arrays, "tree_ages", (count,)).astype(np.int32)
    if "tree_places" in arrays:
        later["places"] = _checked(arrays, "tree_places", (count, 2)).astype(np.float32)
    arranged = parents.astype(np.int32), leaves.astype(np.int32)
    return Tree(*arranged, n_topics, n_fitted, tuple(cuts), float(concentration), **later)


def _checked(arrays: Arrays, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """The kernels check no bounds, so nothing of the wrong shape may reach them."""
    array = np.ascontiguousarray(arrays[name], np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}")
    return array

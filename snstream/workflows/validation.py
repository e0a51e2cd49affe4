"""Checks of options and arrays, at the public door."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from snstream.errors import DataError
from snstream.execution.resources import MODEL_COPIES, Resources
from snstream.io.sources.base import Source
from snstream.io.sources.weights import ArrayWeights, Weights, stored_weights
from snstream.model.concentration import MAX_CONCENTRATION, MIN_CONCENTRATION
from snstream.model.geometry import normalize

_ALWAYS_ALLOWED_BYTES = 64 << 20
"""Little beside the process itself, so a tiny limit need not refuse such a model."""


def one_of(name: str, value: Any, choices: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any, low: float, high: float = np.inf) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low <= float(value) <= high or not np.isfinite(value):
        limits = f"from {low:g} to {high:g}" if high < np.inf else f"of at least {low:g}"
        raise ValueError(f"{name} must be a number {limits}, not {value!r}")
    return float(value)


def concentration_rule(value: Any) -> str | float:
    if not isinstance(value, str):
        return number("a fixed concentration", value, MIN_CONCENTRATION, MAX_CONCENTRATION)
    if value not in ("shared", "separate"):
        raise ValueError(f"concentration must be 'shared', 'separate' or a number, not {value!r}")
    return value


def seed_of(random_state: Any) -> int | None:
    if random_state is None:
        return None
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(7), "little")
    return whole_number("random_state", random_state, 0)


def shaped(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(np.asarray(values), np.float64, order="C")
        if np.ma.is_masked(values):
            array[np.ma.getmaskarray(values)] = np.nan
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name}, row {np.argwhere(~np.isfinite(array))[0, 0]} is not finite")
    return array


def directions(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = shaped(name, values, shape)
    if not (filled := np.atleast_2d(array).any(axis=1)).all():
        raise ValueError(f"{name}, row {filled.argmin()} is all zeros, so it has no direction")
    return normalize(array)


def weights(name: str, values: Any, count: int) -> np.ndarray:
    array = shaped(name, np.full(count, values) if np.isscalar(values) else values, (count,))
    if array.min(initial=0) < 0:
        raise ValueError(f"{name}, row {array.argmin()} is negative")
    if not array.any():
        raise ValueError(f"{name} must hold at least one weight that is not zero")
    return array


def row_weights(values: Any, source: Source) -> Weights | None:
    """Those that are not in memory are checked as they are read."""
    if values is None:
        return None
    stored = stored_weights(values, source)
    return stored or ArrayWeights(weights("sample_weight", values, source.n_rows))


def concentrations(values: Any, count: int) -> np.ndarray:
    name = "concentrations_init"
    array = shaped(name, np.full(count, values) if np.isscalar(values) else values, (count,))
    for value in (array.min(), array.max()):
        number(f"each of {name}", float(value), MIN_CONCENTRATION, MAX_CONCENTRATION)
    return array


def has_rows(source: Source, n_components: int = 1) -> None:
    if source.n_columns < 2:
        raise DataError(
            f"{source.name} has {source.n_columns} feature(s), but a direction needs 2 columns"
        )
    if source.n_rows < n_components:
        raise DataError(
            f"{source.name} has n_samples={source.n_rows} rows, too few for {n_components} clusters"
        )


def has_room(source: Source, n_topics: int, min_topic_size: int | None) -> None:
    if min_topic_size and max(n_topics, 1) * min_topic_size > source.n_rows:
        raise DataError(
            f"{source.name} has {source.n_rows:,} rows, too few for {max(n_topics, 1):,} topic(s) "
            f"of {min_topic_size:,} rows: lower min_topic_size (--min-topic-size)"
        )


def is_dense(source: Source, purpose: str) -> None:
    if source.sparse:
        raise DataError(f"{source.name} is sparse, but {purpose} needs dense rows")


def model_fits(n_components: int, n_columns: int, resources: Resources) -> None:
    needed = MODEL_COPIES * 8 * n_components * n_columns
    if needed > max(resources.memory, _ALWAYS_ALLOWED_BYTES):
        raise ValueError(
            f"{n_components:,} clusters of {n_columns:,} columns need {needed / 1e6:,.0f} MB, but "
            f"the memory limit leaves {resources.memory / 1e6:,.0f} MB: "
            "raise memory_limit (--memory)"
        )

"""Casting rows to a narrower type without changing their directions beyond its rounding."""

import numpy as np

HEADROOM = 2.0**7
"""A row's largest value stays this far above the subnormals, which then cost no precision."""


def narrow(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Cast to a float or integer type, scaling the rows that need it. Invalid rows stay so."""
    if np.can_cast(rows.dtype, dtype):
        return rows.astype(dtype, copy=False)
    wide = rows.astype(np.result_type(rows.dtype, np.float32))
    peaks = np.abs(wide).max(axis=1, keepdims=True)
    return (_to_float if dtype.kind == "f" else _to_integer)(wide, peaks, dtype)


def _to_float(rows: np.ndarray, peaks: np.ndarray, dtype: np.dtype) -> np.ndarray:
    limits = np.finfo(dtype)
    outside = np.isfinite(peaks) & ((peaks > limits.max) | (peaks < limits.tiny * HEADROOM))
    chosen = outside[:, 0]
    # A power of two scales exactly.
    rows[chosen] = np.ldexp(rows[chosen], -np.frexp(peaks[chosen])[1])
    with np.errstate(over="ignore", under="ignore"):
        return rows.astype(dtype)


def _to_integer(rows: np.ndarray, peaks: np.ndarray, dtype: np.dtype) -> np.ndarray:
    # A zero row is the only invalid row that integers can hold.
    invalid = ~np.isfinite(peaks[:, 0])
    rows[invalid], peaks[invalid] = 0, 0
    top = np.iinfo(dtype).max
    exact = (peaks <= top) & (rows == np.rint(rows)).all(axis=1, keepdims=True)
    np.divide(rows, peaks, out=rows, where=~exact)
    np.multiply(rows, top, out=rows, where=~exact)
    return np.rint(rows, out=rows).astype(dtype)

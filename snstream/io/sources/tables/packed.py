"""Numbers as raw bytes or base64, which do not state their type."""

import base64
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_HEX = re.compile(r"[0-9a-fA-F]+")


def as_bytes(cell: Any) -> bytes | None:
    """The bytes that a cell holds or spells in base64. Hashes in hex are not meant so."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, bytes) else None
    if len(cell) < 12 or (_HEX.fullmatch(cell) and cell.strip("A")):
        return None
    try:
        return base64.b64decode(cell.replace("\n", ""), b"-_", validate=True)
    except ValueError:
        return None


def float_type(samples: Sequence[bytes]) -> str | None:
    """Little-endian float32 or float64, if the bytes make sense as that and as nothing else."""
    sizes = [len(sample) for sample in samples]
    size = max(sizes, key=sizes.count, default=0)
    if size < 8 or size % 4 or sizes.count(size) * 2 <= len(sizes):
        return None
    data = b"".join(sample for sample in samples if len(sample) == size)
    words = np.frombuffer(data, "<u4")
    # Short float64 values leave every other word zero. Pairs of bfloat16 pass for float32, but
    # then the lower halves make sense too.
    if words[::2].any() and _are_plausible(words.view("<f4")):
        return None if _are_plausible((words << 16).view("<f4")) else "<f4"
    return "<f8" if size % 8 == 0 and _are_plausible(np.frombuffer(data, "<f8")) else None


def _are_plausible(values: np.ndarray) -> bool:
    """Read as another type, or behind a header, numbers scatter over many orders of magnitude."""
    with np.errstate(invalid="ignore"):
        finite = values[np.isfinite(values)]
        octaves = np.log2(np.abs(finite[finite != 0]))
    if len(octaves) < 2 or octaves.max() > 20 or octaves.min() < -126:
        return False
    low, middle, high = np.percentile(octaves, [15, 50, 85])
    return bool(high - low < 7 and middle > -14)

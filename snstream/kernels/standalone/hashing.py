"""Hashes of rows and of texts. They are stored in ledgers, so they must never change."""

import numpy as np

from snstream.kernels.compiling.accelerate import kernel


@kernel
def hash_rows(words: np.ndarray, factors: np.ndarray, hashes: np.ndarray) -> None:
    """Each row of 32-bit words times odd 32-bit factors, summed in 64 bits."""
    for row in range(len(words)):
        total = np.uint64(0)
        for column in range(words.shape[1]):
            total += np.uint64(words[row, column]) * np.uint64(factors[column])
        hashes[row] = total


@kernel
def hash_texts(content: np.ndarray, offsets: np.ndarray, hashes: np.ndarray) -> None:
    """FNV-1a of the bytes between the offsets."""
    for row in range(len(hashes)):
        total = np.uint64(0xCBF29CE484222325)
        for at in range(offsets[row], offsets[row + 1]):
            total = (total ^ np.uint64(content[at])) * np.uint64(0x100000001B3)
        hashes[row] = total

"""The errors and warnings that a user's data or options cause. Every layer may import this."""

import os
import sys
import warnings
from collections.abc import Sequence
from traceback import walk_stack

_PACKAGE = os.path.dirname(__file__) + os.sep


class DataError(ValueError):
    """Input that cannot be used. The message names the cause and the place."""


class MissingFileError(DataError, FileNotFoundError):
    """A path or URL at which nothing is found."""

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Else Dask rebuilds it with `__new__`, which fails for two built-in bases.
        return type(self), self.args


class NoColumnError(DataError):
    """A column was named that the input lacks."""


class InvalidRowError(DataError):
    """A row without a direction. Unlike a failing disk, it would stop the same job again."""


def listed(names: Sequence[str], most: int = 12) -> str:
    """Quote names for a message, leaving out the middle of a long list."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown[most - 3 : -2] = [f"... {len(shown) - most + 1} more ..."]
    return ", ".join(shown)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """It points at the user's own line, however deep in the package it arises."""
    frames = walk_stack(sys._getframe())
    ours = [frame.f_code.co_filename.startswith(_PACKAGE) for frame, _ in frames]
    warnings.warn(message, category, stacklevel=1 + [*ours, False].index(False))

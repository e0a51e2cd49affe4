"""Trying a read or write again when a store fails for a moment."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

from snstream.errors import DataError, MissingFileError
from snstream.io.storage.places import without_credentials

T = TypeVar("T")

PAUSES = (0.1, 0.4, 1.6)
"""The seconds to wait before each further try."""


def is_denial(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)


def retrying(action: Callable[[], T], what: object, verb: str = "read") -> T:
    """Return `action()`. A lasting failure becomes a DataError that names `what`."""
    pauses = iter(PAUSES)
    # The causes are left off the errors, since their tracebacks may show a signed URL.
    while True:
        try:
            return action()
        except (DataError, MemoryError):
            raise
        except FileNotFoundError:
            raise MissingFileError(f"cannot {verb} {what}: no such file") from None
        except Exception as error:  # The network clients share no narrower base class.
            pause = next(pauses, None)
            if pause is None or is_denial(error) or isinstance(error, IsADirectoryError):
                cause = without_credentials(str(error)) or type(error).__name__
                raise DataError(f"cannot {verb} {what}: {cause}") from None
        time.sleep(pause)

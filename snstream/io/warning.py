"""Warnings that point at the user's own line, however deep in the package they arise."""

import os
import sys
import warnings
from traceback import walk_stack

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    ours = [
        frame.f_code.co_filename.startswith(_PACKAGE) for frame, _ in walk_stack(sys._getframe())
    ]
    warnings.warn(message, category, stacklevel=1 + [*ours, False].index(False))

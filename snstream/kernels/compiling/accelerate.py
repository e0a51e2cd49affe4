"""Numba's options and the processor that it compiles for."""

import contextlib
import hashlib
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core import codegen, config

from snstream.kernels.compiling.cache import CheckedCache


def _target_features() -> frozenset[str]:
    """What Numba compiles for: the host's features, unless NUMBA_CPU_FEATURES names others."""
    listed = vars(config)["CPU_FEATURES"]  # set at run time, so unknown to type checkers
    if listed is None:
        listed = codegen.get_host_cpu_features()
    return frozenset(name[1:] for name in listed.split(",") if name.startswith("+"))


FEATURES = _target_features()
HAS_AVX512 = {"avx512f", "avx512bw"} <= FEATURES
HAS_HALF = "f16c" in FEATURES or platform.machine().lower() in ("arm64", "aarch64")

# Kernels allocate nothing, so they do without reference counts (`_nrt`). There is no fastmath,
# which would delete the checks for NaN, and no `parallel`, which aborts inside Dask's threads.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INNER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True}
_Decorator = Callable[[Callable[..., Any]], Any]


intrinsic: _Decorator = extending.intrinsic
"""Numba's own annotations count the typing context among the arguments."""
step: _Decorator = numba.njit(**_INNER_OPTIONS)
"""Compiles a function that only other kernels call."""
inlined: _Decorator = numba.njit(forceinline=True, **_INNER_OPTIONS)
"""Like `step`, for a function that inner loops call."""
template: _Decorator = numba.njit(inline="always", **_INNER_OPTIONS)
"""Pastes a function's text into its callers, so that they can pass it other steps."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where a folder is writable.

    Numba names cache files after the function and numbers its variants, so processes that
    compile different variants at once can overwrite each other's code. It also overlooks changes
    in the modules that a function calls. So the name carries a digest of the processor and of all
    kernel sources, and callers keep to one signature for each kernel.
    """
    function.__qualname__ += f"_{_DIGEST}"
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
        compiled._cache = CheckedCache(function)
    return compiled


def _digest() -> str:
    target = vars(config)["CPU_NAME"], sorted(FEATURES), numba.__version__
    digest = hashlib.sha256(repr(target).encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_DIGEST = _digest()

"""What all array code uses: the alias, phasors, and the decorators for compiled kernels."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# LLVM 18 and later test once for a whole nest of loops whether its arrays overlap. Rows that alternate in one
# array then seem to, and the inner loop runs unvectorised: up to eight times slower.
if llvmlite.binding.llvm_version_info >= (18,):
    llvmlite.binding.set_option("knav", "-hoist-runtime-checks=false")


def phasor(phase: Array) -> Array:
    """Compute `exp(i phase)` as complex64, from the real functions, which NumPy vectorises."""
    reduced = (phase - 2 * np.pi * np.rint(phase / (2 * np.pi))).astype(np.float32)
    out = np.empty(phase.shape, np.complex64)
    out.real, out.imag = np.cos(reduced), np.sin(reduced)
    return out


def kernel(function: _Function) -> _Function:
    """Compile with numba at the first call, and cache on disk where a folder is writable.

    The kernel releases the GIL. Its cache names any named tuple among its arguments, so delete the
    `__pycache__` beside it after renaming one.
    """
    return _compiled(function, nogil=True)


def brief_kernel(function: _Function) -> _Function:
    """Compile a `kernel` that keeps the GIL, since getting it back from a busy thread may take as long.

    It is for work of up to about 0.3 ms on the way to an answer.
    """
    return _compiled(function, nogil=False)


def _compiled(function: _Function, *, nogil: bool) -> _Function:
    options = {"nogil": nogil, "fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # No folder is writable.
        dispatcher._cache = _KernelCache(function)
    return cast(_Function, dispatcher)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """numba's own cache sets up the whole compiler before it loads anything, which takes 0.15 s.

    A kernel that is compiled already needs only numba's memory manager.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def inlined(function: _Function) -> _Function:
    """A step of a kernel, compiled into its caller: a call would count references to every array."""
    return cast(_Function, numba.njit(inline="always")(function))


def jitable(function: _Function) -> _Function:
    """Leave a function as it is for Python, and let kernels call it too."""
    return cast(_Function, register_jitable(function))


def unnamed(value: Any) -> Any:
    """Turn named tuples, and any within them, into plain ones for a kernel that names them again.

    numba looks at the name of every field in every call, and on cold caches that takes up to 40 µs.
    """
    return tuple(map(unnamed, value)) if isinstance(value, tuple) else value

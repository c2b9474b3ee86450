"""The one way a kernel is compiled: lazily, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

from .._runtime import clock

Kernel = Callable[..., Any]

# Full fastmath would assume NaN away, and a broken solve could then look finite.
_REORDERING = {"reassoc", "contract"}


def _compile(function: Kernel, **flags: Any) -> Kernel:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **flags)(function)
    except RuntimeError:  # a read-only install with no writable cache folder
        compiled = numba.njit(**flags)(function)
    compiled.compile = clock.stopped()(compiled.compile)
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile with leave to reorder sums, which is what lets loops vectorise."""
    return _compile(function, fastmath=_REORDERING)


def strict_kernel(function: Kernel) -> Kernel:
    """Compile with every rounding kept as written."""
    return _compile(function)


def tuple_kernel(function: Kernel) -> Kernel:
    """A strict kernel that returns arrays in a tuple, where Numba would turn Ctrl-C into a SystemError."""
    compiled = _compile(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return compiled(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise cause from None

    return call

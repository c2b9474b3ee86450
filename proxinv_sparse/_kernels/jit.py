"""The one way a kernel is compiled: lazily, without the GIL, and cached on disk where possible."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import numba
import numpy as np

from . import cache, compiling

Kernel = Callable[..., Any]

# Full fastmath would assume NaN away, and a broken solve could then look finite.
_REORDERING = {"reassoc", "contract"}


def _compile(function: Kernel, **flags: Any) -> Kernel:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(**flags)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set
        return np.errstate(all="ignore")(function)
    cache.attach(compiled, flags, on_miss=compiling.announce)
    compiling.guard(compiled)
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile with leave to reorder sums, which is what lets loops vectorise."""
    return _compile(function, fastmath=_REORDERING)


def strict_kernel(function: Kernel) -> Kernel:
    """Compile with every rounding kept as written."""
    return _compile(function, fastmath=False)  # left unsaid, it would be inherited from a calling kernel


def in_place_kernel(function: Kernel) -> Kernel:
    """A strict kernel that neither makes nor returns an array, and so need not count references to any.

    That takes a tenth off the time to compile it, and a third off the overhead of a call.
    """
    return _compile(function, fastmath=False, **_uncounted())


def inlined_kernel(function: Kernel) -> Kernel:
    """An in-place kernel for the inner loops of others, where passing its arrays would cost as much as it.

    Python cannot call it.
    """
    return _compile(function, fastmath=False, forceinline=True, no_cpython_wrapper=True, **_uncounted())


def reordering_in_place_kernel(function: Kernel) -> Kernel:
    return _compile(function, fastmath=_REORDERING, **_uncounted())


def _uncounted() -> dict[str, bool]:
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):  # a private option
            return {"_nrt": False}
    return {}


def tuple_kernel(function: Kernel) -> Kernel:
    """A strict kernel that returns arrays in a tuple, where Numba would turn Ctrl-C into a SystemError."""
    compiled = strict_kernel(function)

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

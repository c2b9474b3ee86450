"""Load or compile a kernel as a guest: Numba's compiler survives neither Ctrl-C nor a fork in mid-work."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from .._runtime import clock
from .._runtime.parallel import uninterrupted

_lock: Any
_is_compiling: Callable[[], bool]  # on the thread that asks
try:
    from numba.core.compiler_lock import global_compiler_lock

    _lock, _is_compiling = global_compiler_lock, global_compiler_lock.is_locked
except (ImportError, AttributeError):
    _lock, _is_compiling = threading.RLock(), lambda: False

if hasattr(os, "register_at_fork"):
    # A fork waits for the kernel in hand. The child would inherit the lock, but not the thread that holds it.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def guard(dispatcher: Any) -> None:
    """Wrap what a Numba function calls when it meets new argument types. Other calls pay nothing."""
    specialise = getattr(dispatcher, "_compile_for_args", None)
    if specialise is None:
        return

    def guarded(*arguments: Any, **named: Any) -> Any:
        def work() -> Any:
            with _lock, clock.stopped():
                return specialise(*arguments, **named)

        # The host may solve while it compiles code of its own, and another thread would then wait for ever.
        return work() if _is_compiling() else uninterrupted(work)

    dispatcher._compile_for_args = guarded


@cache
def announce() -> None:
    """Once in a process, and only on a terminal."""
    with suppress(AttributeError, OSError, ValueError):  # there is no stderr, or it is closed
        if sys.stderr.isatty():
            print("proxinv-sparse: compiling kernels on first use...", file=sys.stderr, flush=True)

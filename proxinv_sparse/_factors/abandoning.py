"""Let a process end cleanly while a factorisation, which nothing can stop, runs on in a daemon thread.

Two things would free memory under it and crash the process. The interpreter clears the thread's state, where
SciPy lists SuperLU's memory, and then the BLAS library's destructor unmaps its buffers.
"""

import atexit
import ctypes
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_running: set[threading.Thread] = set()
_thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))


def safe_at_exit(work: Callable[[], T]) -> T:
    thread, state = threading.current_thread(), ctypes.c_void_p(_thread_state())
    ctypes.pythonapi.Py_IncRef(state)  # a reference that the interpreter does not know of
    _running.add(thread)
    try:
        return work()
    finally:
        _running.discard(thread)
        ctypes.pythonapi.Py_DecRef(state)


@atexit.register
def _end_before_the_destructors() -> None:
    """Where the C library cannot be told to, the only safe thing is to wait."""
    threads = [thread for thread in _running.copy() if thread.is_alive()]
    library = ctypes.CDLL(None) if threads and sys.platform == "linux" else None
    if library is not None and hasattr(library, "on_exit"):
        library.fflush(None)
        library.on_exit(library._exit, None)
        return
    for thread in threads:
        thread.join()

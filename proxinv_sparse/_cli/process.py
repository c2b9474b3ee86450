"""Behave well as a process: Ctrl-C, closed pipes, narrow encodings and libraries that print."""

import ctypes
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

_STDOUT, _STDERR = 1, 2


def write(stream: TextIO | None, text: str) -> None:
    """Write and flush. A reader that has gone away is no error."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Otherwise Python would flush again at exit, and fail aloud.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if stream is sys.stdout and not isinstance(error, BrokenPipeError):
            raise OSError(error.errno, error.strerror, "standard output") from error


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send all that is printed meanwhile to stderr. SuperLU and BLAS print from C, past `sys.stdout`."""
    kept = None
    with suppress(OSError):  # one of the two is closed
        os.fstat(_STDERR)
        kept = os.dup(_STDOUT)
        os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if kept is not None:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(kept, _STDOUT)
            os.close(kept)


@contextmanager
def interruptible() -> Iterator[None]:
    """Make Ctrl-C come out as KeyboardInterrupt, whatever it strikes. A second one kills at once."""
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    usual_hook = sys.unraisablehook

    def on_signal(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        raise KeyboardInterrupt

    def on_unraisable(lost: Any) -> None:
        # It struck a callback from compiled code, as while Numba compiles, where nothing can be raised.
        if issubclass(lost.exc_type, KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        usual_hook(lost)

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_unraisable
    try:
        yield
    except Exception as error:
        if signal.getsignal(signal.SIGINT) is on_signal:
            raise
        raise KeyboardInterrupt from error  # a library took the interrupt for a failure of its own
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_hook

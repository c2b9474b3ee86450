"""Load rslab on a thread that lasts, and keep its log off the terminal while we call it."""

import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


def loaded_rslab() -> ModuleType:
    """Its allocator belongs to the thread that imports it, and crashes once that thread has ended."""
    if "rslab" in sys.modules or threading.current_thread() is threading.main_thread():
        return importlib.import_module("rslab")
    loaded = threading.Event()

    def keep() -> None:
        try:
            importlib.import_module("rslab")
        finally:
            loaded.set()
        threading.Event().wait()

    threading.Thread(target=keep, name="proxinv-rslab", daemon=True).start()
    loaded.wait()
    return importlib.import_module("rslab")


_lock = threading.Lock()
_hosts_levels: list[str] = []  # one for each call under way


@contextmanager
def silenced() -> Iterator[None]:
    """What it would warn of, our own check of the factor finds."""
    rslab = loaded_rslab()
    with _lock:
        _hosts_levels.append(_hosts_levels[0] if _hosts_levels else rslab.log_level())
        rslab.set_log_level("off")
    try:
        yield
    finally:
        with _lock:
            level = _hosts_levels.pop()
            if not _hosts_levels:
                rslab.set_log_level(level)

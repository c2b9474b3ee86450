"""Refuse an output that has no room, before any work is spent on it."""

import errno
import math
import shutil
from pathlib import Path

import numpy as np

from .memory import available_memory

# Asking the system would slow small solves down.
_ALWAYS_FITS = 2**24


def require_memory(shape: tuple[int, ...], dtype: np.dtype, extra_per_entry: int = 0) -> None:
    size = math.prod(shape) * (dtype.itemsize + extra_per_entry)
    if size > _ALWAYS_FITS and size > (available := available_memory()):
        raise MemoryError(
            f"a dense {' x '.join(map(str, shape))} array of {dtype} needs {_in_words(size)}, and only "
            f"{_in_words(available)} of memory is available. Go through P.blocks(), or stream to disk with "
            "P.save(path)"
        )


def require_disk(path: Path, size: int, reclaimed: int = 0) -> None:
    """`reclaimed` bytes will be freed before `size` bytes are written to `path`."""
    free = shutil.disk_usage(path if path.is_dir() else path.parent).free + reclaimed
    if size > free:
        raise OSError(
            errno.ENOSPC,
            f"the output needs {_in_words(size)} of disk space, and only {_in_words(free)} is free. "
            "Make room, or save only some columns or the diagonal",
            str(path),
        )


def _in_words(size: int) -> str:
    power = min((len(str(size)) - 1) // 3, 6)
    return f"{size / 1000**power:.4g} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB', 'EB')[power]}"

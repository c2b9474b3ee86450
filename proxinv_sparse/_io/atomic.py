"""Replace a file all at once, or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise ValueError now if `atomic_write` could not write to `path`."""
    name = os.fspath(path)
    target = Path(os.path.realpath(path))
    if not os.path.isdir(target.parent):
        raise ValueError(f"{name}: the folder {target.parent} does not exist")
    if os.path.exists(target) and not os.path.isfile(target):
        raise ValueError(f"{name}: this is a folder or a device, not a file")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise ValueError(f"{name}: the folder {target.parent} is not writable")
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise ValueError(f"{name}: the file is read-only")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary stream whose content becomes `path` only if the block ends without an exception.

    A symbolic link is written through, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    # Not tempfile, whose files are private whatever the umask says.
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        with open(draft, "xb") as stream:
            with suppress(OSError):  # no earlier file, or a file system without permissions
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise

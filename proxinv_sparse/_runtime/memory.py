"""How much memory this process can still get."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# A container's limit, its use, and the part of that use which is cache that the kernel will give up.
_CONTROL_GROUPS = (
    (Path("/sys/fs/cgroup"), "memory.max", "memory.current", "inactive_file"),
    (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def available_memory() -> int:
    """In bytes, within the limits of the machine, the container and the address space."""
    return max(0, min(_rooms()))


def _rooms() -> Iterator[int]:
    yield int(psutil.virtual_memory().available)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms
    for folder, limit_file, use_file, cache in _CONTROL_GROUPS:
        with suppress(OSError, ValueError):  # absent, or "max" for no limit
            room = int((folder / limit_file).read_text()) - int((folder / use_file).read_text())
            counters = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            yield room + int(counters.get(cache, 0))

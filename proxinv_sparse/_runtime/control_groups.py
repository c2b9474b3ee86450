"""The memory limits that Linux control groups put on this process, as containers, systemd and Slurm set them.

A limit may sit on the process's own group or on any above it, in version 1 or 2 of the interface.
"""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# Finding the limits takes a dozen files, too many for every small solve, and they seldom change.
_SECONDS_REMEMBERED = 5
# Version 1 writes "no limit" as the largest multiple of the page size.
_UNLIMITED = 2**62
# What counts as used, but is given up on demand. Shared memory and tmpfs are in none of these.
_RECLAIMABLE = {
    1: ("total_active_file", "total_inactive_file"),
    2: ("active_file", "inactive_file", "slab_reclaimable"),
}
_USAGE = {1: "memory.usage_in_bytes", 2: "memory.current"}


@dataclass(frozen=True)
class _Group:
    folder: Path
    version: int

    def numbers(self, *names: str) -> list[int]:
        """Those in the files of these names. "max" and -1, which mean no limit, are left out."""
        return [int(word) for name in names for word in _text(self.folder / name).split() if word.isdecimal()]

    def counters(self) -> dict[str, int]:
        pairs = re.findall(r"^(\w+) (\d+)$", _text(self.folder / "memory.stat"), re.MULTILINE)
        return {name: int(count) for name, count in pairs}

    def memory_limit(self) -> int:
        if self.version == 2:  # past memory.high a process is throttled almost to a halt
            return min([_UNLIMITED, *self.numbers("memory.max", "memory.high")])
        # The counter tells of the groups above, which a container cannot see.
        inherited = self.counters().get("hierarchical_memory_limit", _UNLIMITED)
        return min([inherited, *self.numbers("memory.limit_in_bytes")])

    def memory_held(self) -> int:
        counters = self.counters()
        reclaimable = sum(counters.get(name, 0) for name in _RECLAIMABLE[self.version])
        return max(0, sum(self.numbers(_USAGE[self.version])) - reclaimable)


def memory_rooms() -> list[int]:
    """The bytes left under each limit."""
    return [limit - group.memory_held() for group, limit in _memory_limits(period())]


def period() -> float:
    """Limits are read anew when this changes."""
    return time.monotonic() // _SECONDS_REMEMBERED


@lru_cache(maxsize=1)
def _memory_limits(_: float) -> list[tuple[_Group, int]]:
    return [(group, limit) for group in _groups() if (limit := group.memory_limit()) < _UNLIMITED]


def _groups() -> Iterator[_Group]:
    """The process's own groups, and those above them as far as they are mounted."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _text(_PROCESS / "cgroup"), re.MULTILINE):
        if not controllers or "memory" in controllers.split(","):
            own[1 if controllers else 2] = PurePosixPath(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, kind, options in re.findall(mounts, _text(_PROCESS / "mountinfo"), re.MULTILINE):
        version = 2 if kind == "cgroup2" else 1
        if version in own and (version == 2 or "memory" in options.split(",")):
            # A container may be told its group's full name, and have only that group mounted.
            path, top = own[version], _unescaped(root)
            steps = path.relative_to(top).parts if path.is_relative_to(top) else ()
            if ".." not in steps:
                for depth in range(len(steps) + 1):
                    yield _Group(Path(_unescaped(point), *steps[:depth]), version)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="surrogateescape")
    return ""

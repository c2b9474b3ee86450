"""How much memory this process can still get."""

from collections.abc import Iterator

import psutil

from . import control_groups, schedulers


def available_memory() -> int:
    """In bytes, within the limits of the machine, the control groups, a scheduler and `ulimit`."""
    return max(0, min(_rooms()))


def _rooms() -> Iterator[int]:
    yield int(psutil.virtual_memory().available)
    yield from control_groups.memory_rooms()
    if limits := [*_process_limits()]:
        used = psutil.Process().memory_info()
        yield from (limit - getattr(used, measure) for measure, limit in limits)


def _process_limits() -> Iterator[tuple[str, int]]:
    """Each with psutil's name for what it limits."""
    for limit in schedulers.resident_limits():
        yield "rss", limit
    if hasattr(psutil, "RLIMIT_AS"):  # where the system enforces them
        import resource

        for measure, kind in ("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield measure, limit

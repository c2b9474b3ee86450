"""How much memory this process can still get."""

from collections.abc import Iterator

import psutil

from . import control_groups, schedulers

# glibc maps 128 MB to place a new thread's heap, beside its stack.
_THREAD_ADDRESSES = 160 << 20


def available_memory() -> int:
    """In bytes, within the limits of the machine, the control groups, a scheduler and `ulimit`."""
    return max(0, min(_rooms()))


def has_addresses_for_a_thread() -> bool:
    """A thread with no room for a heap of its own takes a page for each allocation, and soon has none."""
    return all(room >= _THREAD_ADDRESSES for room in _address_rooms())


def _rooms() -> Iterator[int]:
    yield int(psutil.virtual_memory().available)
    yield from control_groups.memory_rooms()
    for limit in schedulers.resident_limits():
        yield limit - psutil.Process().memory_info().rss
    yield from _address_rooms()


def _address_rooms() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave."""
    if hasattr(psutil, "RLIMIT_AS"):  # where the system enforces them
        import resource

        for measure, kind in ("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), measure)

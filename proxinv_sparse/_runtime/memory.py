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
    return all(room >= _THREAD_ADDRESSES for room in _rooms_within([*_address_limits()]))


def _rooms() -> Iterator[int]:
    yield int(psutil.virtual_memory().available)
    yield from control_groups.memory_rooms()
    yield from _rooms_within(
        [*(("rss", limit) for limit in schedulers.resident_limits()), *_address_limits()]
    )


def _rooms_within(limits: list[tuple[str, int]]) -> Iterator[int]:
    """Each limit comes with psutil's name for what it limits."""
    if limits:
        used = psutil.Process().memory_info()
        yield from (limit - getattr(used, measure) for measure, limit in limits)


def _address_limits() -> Iterator[tuple[str, int]]:
    if hasattr(psutil, "RLIMIT_AS"):  # where the system enforces them
        import resource

        for measure, kind in ("vms", resource.RLIMIT_AS), ("data", resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield measure, limit

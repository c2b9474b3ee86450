"""A clock that stands still while a kernel is compiled, so that a first call gets as far as later ones."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

# When it was stopped, if it is, and the seconds lost before. One tuple, so that a reader needs no lock.
_state: tuple[float | None, float] = None, 0.0


def now() -> float:
    stopped_at, lost = _state
    return (time.monotonic() if stopped_at is None else stopped_at) - lost


@contextmanager
def stopped() -> Iterator[None]:
    """For one thread at a time: the one that holds the compiler's lock."""
    global _state
    stopped_at, lost = _state
    if stopped_at is not None:
        yield
        return
    start = time.monotonic()
    try:
        _state = start, lost
        yield
    finally:
        _state = None, lost + time.monotonic() - start

"""Work on blocks in threads, in order and with bounded memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

# Beyond this the kernels are bound by memory, and each thread only adds its work blocks.
_MOST_DEFAULT_THREADS = 8


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_DEFAULT_THREADS)


def in_order(
    work: Callable[[slice], T], spans: Sequence[slice], threads: int, cancelled: threading.Event
) -> Generator[T, None, None]:
    """`work` on each span. It must return soon after `cancelled` is set, as it is when the caller leaves."""
    if threads == 1 or len(spans) <= 1:
        yield from map(work, spans)
        return
    waiting = iter(spans)
    # A pool of its own for every call, because one that outlived the call would not survive a fork.
    pool = ThreadPoolExecutor(threads, thread_name_prefix="proxinv")
    try:
        running: deque[Future[T]] = deque(pool.submit(work, span) for span in islice(waiting, threads + 1))
        while running:
            while not wait([running[0]], timeout=0.1).done:
                pass
            done = running.popleft().result()
            running.extend(pool.submit(work, span) for span in islice(waiting, 1))
            yield done
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)

"""Work on blocks in threads, in order and with bounded memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

# Beyond this the kernels are bound by memory, and each thread only adds its work blocks.
_MOST_DEFAULT_THREADS = 8


def default_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_DEFAULT_THREADS)


def _wait_for_first(running: Sequence[Future[T]]) -> None:
    """Raises as soon as any of them fails. Short waits let Ctrl-C through on every platform."""
    while not running[0].done():
        unfinished = [future for future in running if not future.done()]
        for future in running:
            if future not in unfinished:
                future.result()
        if running[0] in unfinished:
            wait(unfinished, timeout=0.1, return_when=FIRST_COMPLETED)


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
            _wait_for_first(running)
            done = running.popleft().result()
            running.extend(pool.submit(work, span) for span in islice(waiting, 1))
            yield done
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)

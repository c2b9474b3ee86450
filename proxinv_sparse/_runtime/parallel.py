"""Work in threads that end with their call.

`concurrent.futures` will not do: it refuses work once the main thread has returned.
"""

import os
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

from . import control_groups, schedulers
from .memory import has_addresses_for_a_thread

try:
    from joblib import cpu_count  # within the CPU affinity and a container's quota
except RuntimeError:  # it cannot be imported once the main thread has returned
    from os import cpu_count

T = TypeVar("T")

# Beyond this the kernels are bound by memory, and each thread only adds its work blocks.
_MOST_DEFAULT_THREADS = 8
# Short waits let Ctrl-C through on every platform.
_WAIT_SECONDS = 0.1
# An idle thread leaves after this long, so that an iterator that is never finished cannot hold up the exit.
_IDLE_SECONDS = 1.0


def default_threads() -> int:
    cores = _cores(control_groups.period(), os.getpid())
    return min(cores, schedulers.granted_cores() or cores, _MOST_DEFAULT_THREADS)


@lru_cache(maxsize=1)
def _cores(period: float, process: int) -> int:
    """Counting them reads files, which would take a tenth of a small solve."""
    return cpu_count() or 1


class Crew:
    """Threads that are all gone when the `with` block ends, even if Ctrl-C strikes as one starts or ends."""

    def __init__(self, daemon: bool | None = None) -> None:
        """Threads that may be abandoned are `daemon`, so that they cannot keep the process alive."""
        self._daemon = daemon
        self._members: list[tuple[threading.Thread, threading.Lock]] = []
        self._dismissed = False

    def __len__(self) -> int:
        self._members = [member for member in self._members if member[0].is_alive()]
        return len(self._members)

    def start(self, work: Callable[[], object]) -> bool:
        """False if no thread is to be had: at a limit, or while Python 3.12 shuts down."""
        if not has_addresses_for_a_thread():
            return False
        busy = threading.Lock()

        def run() -> None:
            with busy:
                if not self._dismissed:
                    work()

        thread = threading.Thread(target=run, name="proxinv", daemon=self._daemon)
        self._members.append((thread, busy))
        try:
            thread.start()
        except RuntimeError:
            return False
        return True

    def __enter__(self) -> "Crew":
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._join()
        except BaseException:  # only a user who insists is let out early
            self._join()
            raise

    def _join(self) -> None:
        self._dismissed = True
        for thread, busy in self._members:
            # An unfinished iterator may be collected on any thread, or once daemon threads have been frozen.
            if thread.is_alive() and thread is not threading.current_thread() and not sys.is_finalizing():
                with busy:  # before Python 3.13, an interrupted join marks a running thread as ended
                    pass
                thread.join()


class _Outcomes(Generic[T]):
    """Results on their way from the threads that made them."""

    def __init__(self) -> None:
        self._finished: SimpleQueue[dict[int, T]] = SimpleQueue()
        self._ready: dict[int, T] = {}
        self._errors: list[BaseException] = []

    def make(self, place: int, work: Callable[[], T]) -> None:
        try:
            self._finished.put({place: work()})
        except BaseException as error:
            self._errors.append(error)
            self._finished.put({})

    def take(self, place: int, meanwhile: Callable[[], object] = lambda: None) -> T:
        """Wait for one result, but raise as soon as any work fails."""
        while place not in self._ready:
            if self._finished.empty():
                meanwhile()
            with suppress(Empty):
                self._ready |= self._finished.get(timeout=_WAIT_SECONDS)
            if self._errors:
                raise self._errors[0]
        return self._ready.pop(place)

    def __enter__(self) -> "_Outcomes[T]":
        return self

    def __exit__(self, *_: object) -> None:
        self._errors.clear()  # their tracebacks would close a cycle around the caller's arrays


def uninterrupted(work: Callable[[], T]) -> T:
    """Run `work` where no signal handler can raise in it. What one raises meanwhile comes out afterwards."""
    if threading.current_thread() is threading.main_thread():
        with _Outcomes[T]() as outcomes, Crew() as crew:
            if crew.start(lambda: outcomes.make(0, work)):
                return outcomes.take(0)
    return work()


def in_order(
    work: Callable[[slice], T], spans: Sequence[slice], threads: int, cancelled: threading.Event
) -> Generator[T, None, None]:
    """`work` on each span. It must return soon after `cancelled` is set, as it is when the caller leaves."""
    if threads == 1 or len(spans) <= 1:
        yield from map(work, spans)
        return
    waiting: SimpleQueue[int | None] = SimpleQueue()

    def do_one(patience: float) -> bool:
        with suppress(Empty):
            if (place := waiting.get(timeout=patience)) is not None:
                outcomes.make(place, partial(work, spans[place]))
                return True
        return False

    def serve() -> None:
        while do_one(_IDLE_SECONDS):
            pass

    def hire() -> None:
        for _ in range(min(threads - len(crew), waiting.qsize())):
            crew.start(serve)

    def hire_or_work() -> None:
        hire()
        if not crew:
            do_one(patience=0)

    # One block more than there are threads keeps them busy while the caller has its turn, and bounds memory.
    ahead = min(threads + 1, len(spans))
    with _Outcomes[T]() as outcomes, Crew() as crew:
        try:
            for place in range(ahead):
                waiting.put(place)
            for place in range(len(spans)):
                done = outcomes.take(place, meanwhile=hire_or_work)
                if place + ahead < len(spans):
                    waiting.put(place + ahead)
                    hire()
                yield done
        finally:
            cancelled.set()
            with suppress(Empty):
                while True:
                    waiting.get_nowait()
            for _ in range(min(threads, len(spans))):
                waiting.put(None)

"""Limits on the work of a solve."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import TypeVar

from . import clock

T = TypeVar("T")

#: With fewer entries in the matrix the interpreter takes most of the time, and threads only queue for it.
WORTH_A_THREAD = 50_000


class OutOfTime(Exception):
    """A set-up, which has no partial result to give, was cut short."""


@dataclass(frozen=True)
class Budget:
    deadline: float = math.inf
    iterations: float = math.inf
    cancelled: threading.Event = field(default_factory=threading.Event)
    spare_thread: bool = False  #: a second thread is free to help

    @classmethod
    def starting_now(cls, seconds: float | None) -> "Budget":
        return cls(math.inf if seconds is None else clock.now() + seconds)

    def expired(self) -> bool:
        return clock.now() > self.deadline or self.cancelled.is_set()

    def check(self) -> None:
        if self.expired():
            raise OutOfTime

    def at_most(self, iterations: float) -> "Budget":
        return replace(self, iterations=iterations) if iterations < self.iterations else self

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after `fraction` of the time that is left."""
        now = clock.now()
        return replace(self, deadline=now + fraction * (self.deadline - now))

    def beside(self, work: Callable[[], T], entries: int) -> Callable[[], T]:
        """Start `work`, on a matrix of that many `entries`, if a thread is free. Returns what fetches it."""
        return in_background(work).result if self.spare_thread and entries >= WORTH_A_THREAD else work

    def wait_for(self, work: Callable[[], T]) -> T:
        """Run a long compiled call on another thread, so that Ctrl-C and the deadline still act."""
        return result_of(in_background(work), self)


def result_of(outcome: "Future[T]", budget: Budget) -> T:
    while not wait([outcome], timeout=0.05).done:
        budget.check()
    return outcome.result()


def in_background(work: Callable[[], T]) -> "Future[T]":
    """Start `work` on a daemon thread: unlike a pool's, it does not hold up the interpreter's exit."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome

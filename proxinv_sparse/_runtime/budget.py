"""Limits on the work of a solve."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

from . import clock
from .parallel import Crew

T = TypeVar("T")
#: Given the iterations spent, counted as for one column, and those predicted in all, whether to go on.
Trial = Callable[[float, float], bool]
#: The phases of a solve. The probe includes the search for null vectors.
PROBE, SOLVE = "probe", "solve"

#: How long a wait may go without a look at the deadline.
POLL_SECONDS = 0.05


class Watch(Protocol):
    """Is told of a solve as it goes."""

    def began(self, work: str) -> None: ...

    def iterated(self, phase: str, residual: float) -> None:
        """After each inner iteration, with its relative residual."""

    def bounded(self, error: float) -> None:
        """With a bound on the relative error of the step so far."""


class OutOfTime(Exception):
    """A set-up, which has no partial result to give, was cut short."""


@dataclass(frozen=True)
class Budget:
    deadline: float = math.inf
    iterations: float = math.inf
    cancelled: threading.Event = field(default_factory=threading.Event)
    threads: int = 1  #: that a set-up may use
    crew: Crew = field(default_factory=Crew)  #: a call works inside `with budget.crew`
    watch: Watch | None = None
    phase: str = SOLVE  #: what the iterations are for
    #: Is asked now and then by an iteration that has no trial of its own.
    trial: Trial | None = None
    #: Whether some process of the solve raised a flag. Their clocks differ, and they must stop together.
    anywhere: Callable[[bool], bool] = bool

    @classmethod
    def starting_now(cls, seconds: float | None) -> "Budget":
        return cls(math.inf if seconds is None else clock.now() + seconds)

    def expired(self) -> bool:
        return (
            self.deadline < math.inf and self.anywhere(clock.now() > self.deadline)
        ) or self.cancelled.is_set()

    @property
    def seconds_left(self) -> float:
        return self.deadline - clock.now()

    def check(self) -> None:
        if self.expired():
            raise OutOfTime

    def at_most(self, iterations: float) -> "Budget":
        return replace(self, iterations=iterations) if iterations < self.iterations else self

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after `fraction` of the time that is left."""
        now = clock.now()
        return replace(self, deadline=now + fraction * (self.deadline - now))

    def start(self, work: Callable[[], T]) -> "Future[T]":
        """Run `work` on another thread, if one can be had."""
        outcome: Future[T] = Future()

        def run(outcome: "Future[T] | None" = outcome) -> None:
            assert outcome is not None
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)
            finally:
                outcome = None  # an exception holds this frame, which must not hold the exception

        if not self.crew.start(run):
            run()
        return outcome

    def result(self, outcome: "Future[T]") -> T:
        """Wait, while the deadline and Ctrl-C still act."""
        while not wait([outcome], timeout=POLL_SECONDS).done:
            self.check()
        try:
            return outcome.result()
        finally:
            del outcome


UNLIMITED = Budget()

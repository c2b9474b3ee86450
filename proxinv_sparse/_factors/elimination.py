"""Price the factor of one pattern, and choose its back end."""

from collections.abc import Callable, Iterator
from math import inf
from typing import TypeVar

from .._algebra.status import Failure, Unstable
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .._runtime.memory import available_memory
from .backend import Backend, Cost, Pattern
from .banded import Banded
from .left_looking import LeftLooking
from .matched import Matched
from .superlu import SuperLU

T = TypeVar("T")

#: The first serves small problems. Each of the others is slower than the last, and stable for more matrices.
BACKENDS: tuple[Callable[[Pattern, int], Backend], ...] = (Banded, LeftLooking, Matched, SuperLU)

# Orders are compared by the expected solves and this many more, which probes and refinement take.
_FURTHER_SOLVES = 11
# Asking the system whether it has so few bytes to spare takes longer than the factor.
_ALWAYS_FITS = 2**24


class Elimination:
    def __init__(self, pattern: Callable[[], Pattern], size: int, entries: int, solves: int = 1) -> None:
        """The pattern is not made until more is wanted than its size and its entries can tell."""
        self._make_pattern, self._size, self._entries = pattern, size, entries
        self._solves = solves + _FURTHER_SOLVES

    @lazy
    def _all(self) -> list[Backend]:
        pattern = self._make_pattern()
        return [kind(pattern, self._solves) for kind in BACKENDS]

    def _suitable(self) -> Iterator[Backend]:
        return (backend for backend in self._all if backend.is_suitable)

    @lazy
    def _first(self) -> Backend:
        return next(self._suitable())

    def solves_for_a_new_factor(self, budget: Budget) -> float:
        """How many take as long as analysing and factoring other values. Zero if that has no price."""
        cost = self._first.cost(budget)
        seconds = self._first.analysis_seconds + cost.factor_seconds
        return seconds / cost.solve_seconds if seconds < inf else 0.0

    def costs(self, budget: Budget) -> Iterator[Cost]:
        """Low estimates, each dearer to make than the last, and then the true one."""
        yield Cost(
            2e-4 + 1.5e-7 * self._size + 3e-8 * self._entries, 2e-5 + 1e-9 * self._entries, is_final=False
        )
        for cost in self._first.costs(budget):
            yield cost if not cost.is_final or _fits(cost) else Cost(inf)

    def first_stable(self, use: Callable[[Backend], T], budget: Budget, pivoting: bool = False) -> T:
        """What `use` makes of the first back end, or of the next if it raises `Unstable`."""
        failure: Failure | None = None
        for backend in self._suitable():
            if (backend.pivots or not pivoting) and _fits(cost := backend.cost(budget)):
                # It cannot be stopped, and would hold a core long after the deadline.
                if backend.pivots and cost.factor_seconds > budget.seconds_left + 1:
                    raise OutOfTime
                try:
                    return use(backend)
                except Unstable as error:
                    failure = error.failure
        raise Unstable(failure) if failure else MemoryError("the sparse factor does not fit in memory")


def _fits(cost: Cost) -> bool:
    return cost.bytes < _ALWAYS_FITS or cost.bytes < available_memory()

"""Price the factor of one pattern, and choose its back end."""

from collections.abc import Callable, Iterator
from math import inf
from typing import TypeVar

from .._algebra.status import Unstable
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .._runtime.memory import available_memory
from .._runtime.once import Once
from .backend import Backend, Cost, Fill, Pattern
from .left_looking import Dissected, LeftLooking
from .likely import cost_within_reach, likely_cost
from .superlu import SuperLU

T = TypeVar("T")

#: In the order of what their analyses cost.
BACKENDS: tuple[Callable[[Pattern], Backend], ...] = (LeftLooking, Dissected, SuperLU)

# A factor's entries and operations over those of its top separator, at most.
_MOST_FILL = Fill(15, 15)
# An analysis that is quicker than this is made without a guess at its outcome.
_TRIFLING_SECONDS = 0.004
# Back ends are compared by the expected solves and this many more, which probes and refinement take.
_FURTHER_SOLVES = 11
# Asking the system whether it has so few bytes to spare takes longer than the factor.
_ALWAYS_FITS = 2**24


class Elimination:
    def __init__(self, pattern: Callable[[], Pattern], size: int, entries: int, solves: int = 1) -> None:
        """The pattern is not made until more is wanted than its size and its entries can tell."""
        self._make_pattern, self._size, self._entries = pattern, size, entries
        self._solves, self._once = solves + _FURTHER_SOLVES, Once()

    @lazy
    def _backends(self) -> list[Backend]:
        pattern = self._make_pattern()
        return [backend(pattern) for backend in BACKENDS]

    def _guessed_fill(self, multiple: Fill) -> Fill:
        fill = self._backends[0].pattern.separators.times(multiple)
        entries = min(fill.entries, self._size**2 / 2) + self._entries
        return Fill(entries, min(fill.operations, self._size**3 / 3))

    def _total(self, cost: Cost) -> float:
        return cost.factor_seconds + cost.of_solves(self._solves)

    def _ranked(self, budget: Budget) -> list[tuple[Backend, Cost]]:
        def ranked() -> list[tuple[Backend, Cost]]:
            """A further analysis is made only if the best that could come of it would repay it."""
            first, totals, least = None, {}, inf  # the first analysis is what the others are guessed from
            for backend in self._backends:
                hoped = self._total(backend.hoped_cost(first)) if first else -inf
                analysis, fill = backend.analysis_seconds() if hoped < least else 0.0, first
                if hoped + analysis < least:
                    fill, analysis = backend.fill(budget) or first, 0.0
                    first = first or fill
                if backend.is_suitable(budget):
                    cost = backend.cost(fill or self._guessed_fill(_MOST_FILL))
                    totals[backend, cost] = total = self._total(cost) + analysis
                    least = min(least, total)
            return sorted(totals, key=totals.__getitem__)

        return self._once("ranked", ranked, budget)

    def cost(self, budget: Budget) -> Cost:
        """Infinite if the factor would not fit in memory."""
        return next((cost for _, cost in self._ranked(budget) if _fits(cost)), Cost(inf))

    def seconds_anew(self, budget: Budget) -> float:
        """To analyse and factor another matrix of this pattern."""
        backend, cost = self._ranked(budget)[0]
        return backend.analysis_seconds() + cost.factor_seconds

    def costs(self, budget: Budget) -> Iterator[Cost]:
        """Low estimates, each dearer to make than the last, and then the true one."""
        yield Cost(
            2e-4 + 1.5e-7 * self._size + 6e-8 * self._entries, 2e-5 + 1e-9 * self._entries, is_final=False
        )
        if self._backends[0].analysis_seconds() > _TRIFLING_SECONDS:
            yield likely_cost(self._backends)
            if (fill := self._backends[0].fill(budget)) and (cost := cost_within_reach(self._backends, fill)):
                yield cost
        yield self.cost(budget)

    def first_stable(self, use: Callable[[Backend], T], budget: Budget, pivoting: bool = False) -> T:
        """What `use` makes of the cheapest back end, or of the next if it raises `Unstable`."""
        is_unstable = False
        for backend, cost in self._ranked(budget):
            if _fits(cost) and (backend.pivots or not pivoting):
                # It cannot be stopped, and would hold a core long after the deadline.
                if backend.pivots and cost.factor_seconds > budget.seconds_left + 1:
                    raise OutOfTime
                try:
                    return use(backend)
                except Unstable:
                    if backend.pivots:
                        raise
                    is_unstable = True
        raise Unstable if is_unstable else MemoryError("the sparse factor does not fit in memory")


def _fits(cost: Cost) -> bool:
    return cost.bytes < _ALWAYS_FITS or cost.bytes < available_memory()

"""Price the factor of one pattern, choose its back end, and judge what that makes."""

from collections.abc import Callable, Iterator
from math import inf
from typing import TypeVar

import numpy as np

from .._algebra.matrix import Matrix
from .._algebra.status import RouteFailed
from .._runtime.budget import Budget, OutOfTime
from .._runtime.lazy import lazy
from .._runtime.memory import available_memory
from .backend import Backend, Cost, Factor, Fill, Pattern
from .superlu import SuperLU
from .supernodal import Supernodal

T = TypeVar("T")

BACKENDS: tuple[Callable[[Pattern], Backend], ...] = (Supernodal, SuperLU)

# A factor's entries and operations over those of its top separator: at most, and for a mesh at least.
_MOST_FILL, _LEAST_FILL = Fill(15, 15), Fill(2, 0.15)
# A factor that is surely quicker than this is made without an analysis.
_TRIFLING_SECONDS = 0.02
# A back end that nothing can stop is not the first choice for work that takes longer.
_UNINTERRUPTED_SECONDS = 0.5
# The solves by which back ends are compared.
_TYPICAL_SOLVES = 12
# A factor is sound if its backward error is below this. Asking the system for so little memory is slow.
_SOUND, _ALWAYS_FITS = 1e-14, 1e8


class Elimination:
    def __init__(self, pattern: Callable[[], Pattern], size: int, entries: int) -> None:
        """The pattern is not made until more is wanted than its size and its entries can tell."""
        self._make_pattern, self._size, self._entries = pattern, size, entries

    @lazy
    def _backends(self) -> list[Backend]:
        pattern = self._make_pattern()
        return [backend(pattern) for backend in BACKENDS]

    def _guessed_fill(self, multiple: Fill) -> Fill:
        pattern = self._backends[0].pattern
        entries = min(multiple.entries * pattern.separators.entries, self._size**2 / 2) + self._entries
        return Fill(entries, min(multiple.operations * pattern.separators.operations, self._size**3 / 3))

    @property
    def analysis_seconds(self) -> float:
        return max(backend.analysis_seconds() for backend in self._backends)

    @lazy
    def _trifling_fill(self) -> Fill | None:
        """A bound on the fill, if even that much would cost no more than finding out."""
        fill = self._guessed_fill(_MOST_FILL)
        quickest = min(self._total(backend, fill) for backend in self._backends)
        return fill if quickest <= _TRIFLING_SECONDS + 3 * self.analysis_seconds else None

    @staticmethod
    def _total(backend: Backend, fill: Fill, analysed: bool = False) -> float:
        cost = backend.cost(fill)
        if not backend.interruptible and cost.factor_seconds > _UNINTERRUPTED_SECONDS:
            return inf
        return cost.seconds(_TYPICAL_SOLVES) + (0.0 if analysed else backend.analysis_seconds())

    def _ranked(self, budget: Budget) -> list[tuple[Backend, Cost]]:
        counted = (backend.fill(budget) for backend in self._backends)
        fill = self._trifling_fill or next(filter(None, counted), self._guessed_fill(_MOST_FILL))
        ranked = sorted(self._backends, key=lambda one: self._total(one, fill, not self._trifling_fill))
        return [(backend, backend.cost(fill)) for backend in ranked]

    def cost(self, budget: Budget) -> Cost:
        """Infinite if the factor would not fit in memory."""
        return next((cost for _, cost in self._ranked(budget) if _fits(cost)), Cost(inf))

    def costs(self, budget: Budget) -> Iterator[Cost]:
        """Low estimates, each dearer to make than the last, and then the true one."""
        least = Cost(
            3e-4 + 6e-7 * self._size + 2e-7 * self._entries, 3e-5 + 2e-9 * self._entries, is_final=False
        )
        yield least
        if self._trifling_fill:  # the truth lies between the bounds
            most = self.cost(budget)
            solve_seconds = (least.solve_seconds * most.solve_seconds) ** 0.5
            yield Cost((least.factor_seconds * most.factor_seconds) ** 0.5, solve_seconds)
            return
        first = self._backends[0]
        least = first.cost(self._guessed_fill(_LEAST_FILL if first.pattern.is_mesh else Fill(0, 0)))
        yield Cost(first.analysis_seconds() + least.factor_seconds, least.solve_seconds, is_final=False)
        yield self.cost(budget)

    def factored(
        self, matrix: Matrix, use: Callable[[Factor], T], budget: Budget, pivoting: bool = False
    ) -> T:
        """What `use` makes of a factor of `matrix`, which has the pattern.

        If it fails and our own residual shows the factor to be at fault, the factor is made again: with
        pivoting, and then by the next back end.
        """
        failure: Exception = MemoryError("the sparse factor does not fit in memory")
        for backend, cost in self._ranked(budget):
            if not _fits(cost):
                continue
            if (
                not backend.interruptible
                and cost.factor_seconds > budget.seconds_left + _UNINTERRUPTED_SECONDS
            ):
                raise OutOfTime
            for pivots in (True,) if pivoting else (False, True):
                factor = None
                try:
                    factor = backend.factor(matrix, pivots, budget)
                    return use(factor)
                except RouteFailed as error:
                    # A zero pivot that pivoting could not avoid is a fact about the matrix.
                    if pivots if factor is None else _is_sound(factor, matrix):
                        raise
                    failure = type(error)(error.failure)
        try:
            raise failure
        finally:
            del failure  # which holds this frame


def _fits(cost: Cost) -> bool:
    return cost.bytes < _ALWAYS_FITS or cost.bytes < available_memory()


def _is_sound(factor: Factor, matrix: Matrix) -> bool:
    space, B = matrix.space, matrix.apply(matrix.random(1, "backward error"))
    with np.errstate(all="ignore"):
        X = factor.solve(B)
        return bool(space.norm(matrix.residual(B, X)) <= _SOUND * matrix.norm * space.norm(X))

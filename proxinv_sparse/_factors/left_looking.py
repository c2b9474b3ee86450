"""Our own factor as a back end: diagonal pivots, and by far the quickest solves."""

from functools import partial
from math import inf, log2

import numpy as np

from .._algebra.blocks import TINY
from .._algebra.matrix import Matrix
from .._algebra.status import Unstable
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .._runtime.once import Once
from .backend import DISSECTION_GAIN, Backend, Cost, Factor, Fill, Pattern, Pins, Symmetry
from .orders import Ordering, TooMuchFill, minimum_degree, nested_dissection
from .panels import PanelFactor, Structure
from .staged import staged_order

# Beyond this, a better order is worth any analysis.
_MOST_FILL = Fill(2e9, 3e13)
# Weak pivots can wait for the others if they are a saddle point's multipliers, and so at most this share.
_MOST_WEAK = 0.5
# A mesh is a volume if the square of its separator is this many times its size. A small one gains nothing.
_VOLUME, _SMALLEST_VOLUME = 8, 5000
# A further column in SIMD lanes costs this share of the first.
_LANE_SHARE = 0.1


class LeftLooking(Backend):
    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._once = Once()

    def analysis_seconds(self) -> float:
        return 5e-5 + 1.2e-7 * self.pattern.size + 2e-8 * self.pattern.entries

    @property
    def _ordering(self) -> Ordering:
        if self.pattern.stages is not None:
            return partial(staged_order, stages=self.pattern.stages)
        return partial(minimum_degree, weak=self.pattern.weak_pivots)

    def _structure(self, budget: Budget) -> Structure | None:
        def analysed() -> Structure | None:
            try:
                return Structure(self.pattern.matrix.rows, _MOST_FILL, budget, self._ordering)
            except TooMuchFill:
                return None

        return self._once("structure", analysed, budget)

    def fill(self, budget: Budget) -> Fill | None:
        structure = self._structure(budget)
        return None if structure is None else structure.fill

    def is_suitable(self, budget: Budget) -> bool:
        may_wait = np.count_nonzero(self.pattern.weak_pivots) <= _MOST_WEAK * self.pattern.size
        return bool(may_wait or self.pattern.stages is not None) and self._structure(budget) is not None

    def cost(self, fill: Fill) -> Cost:
        pattern, words = self.pattern, self.pattern.matrix.dtype.itemsize / 8
        sides = 1 if pattern.symmetry is Symmetry.HERMITIAN else 2
        stored = fill.entries * sides * words
        factor = 1e-4 + 1e-7 * pattern.size + 1.5e-8 * stored + 2.5e-11 * fill.operations * sides * words**2
        solve = 2e-5 + 3e-8 * pattern.size + 1e-9 * fill.entries * words
        return Cost(factor, solve, 10 * stored + 100 * pattern.size + 40 * pattern.entries, _LANE_SHARE)

    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> Factor:
        structure = self._structure(budget)
        assert structure is not None
        factor = PanelFactor(structure, matrix, self.pattern.symmetry is Symmetry.HERMITIAN, budget, pins)
        sizes = np.abs(factor.pivots[0])
        if not TINY < sizes.min() <= sizes.max() < inf:
            raise Unstable
        return factor


class Dissected(LeftLooking):
    """The same in another order, for a volume whose pivots need not wait for one another."""

    @property
    def _ordering(self) -> Ordering:
        return nested_dissection

    @lazy
    def _applies(self) -> bool:
        pattern = self.pattern
        if pattern.size < _SMALLEST_VOLUME or pattern.weak_pivots.any() or pattern.hub_lengths.size:
            return False
        return pattern.is_mesh and pattern.separators.entries > _VOLUME * pattern.size

    def hoped_cost(self, fill: Fill) -> Cost:
        return self.cost(fill.times(DISSECTION_GAIN)) if self._applies else Cost(inf)

    def analysis_seconds(self) -> float:
        return 5e-4 + (2e-8 * self.pattern.size + 6e-9 * self.pattern.entries) * log2(self.pattern.size)

    def fill(self, budget: Budget) -> Fill | None:
        return super().fill(budget) if self._applies else None

    def is_suitable(self, budget: Budget) -> bool:
        """Only once its analysis has been worth making."""
        return any(self._once.made.values())

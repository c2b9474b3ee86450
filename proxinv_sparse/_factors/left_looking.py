"""Our own factor as a back end: diagonal pivots, and by far the quickest solves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from .._algebra.blocks import TINY
from .._algebra.matrix import Matrix
from .._algebra.status import Unstable
from .._runtime.budget import Budget
from .._runtime.once import Once
from .backend import Backend, Cost, Factor, Fill, Pattern, Pins, Symmetry
from .likely import likely_cost
from .orders import Order, Orders, TooMuchFill
from .panels import PanelFactor, Structure

# No machine holds more.
_MOST_FILL = Fill(2e10, 1e15)
# The least share of the fill of minimum degree that nested dissection is likely to leave.
_DISSECTION_GAIN = Fill(0.7, 0.4)
# Multipliers are at most this share of the unknowns.
_MOST_WEAK = 0.5
# They are not coupled to one another by entries of this size. So many that are can be pinned.
_COUPLED, _FEW_COUPLED = 1e-3, 16
# A further column in SIMD lanes costs this share of the first.
_LANE_SHARE = 0.1
# An analysis that is quicker than this is made without a guess at its outcome.
_TRIFLING_SECONDS = 0.004


class LeftLooking(Backend):
    def __init__(self, pattern: Pattern, solves: int = 1) -> None:
        super().__init__(pattern, solves)
        self._once = Once()

    @property
    def is_suitable(self) -> bool:
        """Weak pivots can wait for the others if they are a saddle point's multipliers."""
        pattern, weak = self.pattern, self.pattern.weak_pivots
        if pattern.stages is not None or not weak.any():
            return True
        if weak.mean() > _MOST_WEAK or not pattern.is_nearly_symmetric:
            return False
        among_themselves = pattern.matrix.magnitudes(weak[:, None].astype(float))[weak]
        return bool(np.count_nonzero(among_themselves > _COUPLED) <= _FEW_COUPLED)

    @property
    def analysis_seconds(self) -> float:
        return 5e-5 + 2.5e-7 * self.pattern.size + 1.2e-8 * self.pattern.entries

    def costs(self, budget: Budget) -> Iterator[Cost]:
        if self.analysis_seconds > _TRIFLING_SECONDS:
            yield likely_cost(self.pattern, self.analysis_seconds, self.cost_of)
        try:
            if hoped := self._hoped_of_dissection(budget):
                yield hoped
            yield self.cost_of(self._structure(budget).fill)
        except TooMuchFill:
            yield Cost(inf, inf, inf)

    def cost_of(self, fill: Fill) -> Cost:
        pattern, words = self.pattern, self.pattern.matrix.dtype.itemsize / 8
        sides = 2 if pattern.symmetry is Symmetry.NONE else 1
        stored, operations = fill.entries * sides * words, fill.operations * sides * words**2
        factor = 1e-4 + 1e-7 * pattern.size + 1.5e-8 * stored + 2.5e-11 * operations
        solve = 2e-5 + 3e-8 * pattern.size + 1e-9 * fill.entries * words
        return Cost(factor, solve, 10 * stored + 100 * pattern.size + 40 * pattern.entries, _LANE_SHARE)

    def _by_degree(self, budget: Budget) -> tuple[Orders, Order]:
        def ordered() -> tuple[Orders, Order]:
            orders = Orders(self.pattern.matrix.rows, self.pattern.weak_pivots)
            return orders, orders.by_degree(_MOST_FILL, budget)

        return self._once("by degree", ordered, budget)

    def _hoped_of_dissection(self, budget: Budget) -> Cost | None:
        """The best that it may come to, with its own time. None if it would not repay that."""
        orders, order = self._by_degree(budget)
        plain, hoped = self.cost_of(order.fill), self.cost_of(order.fill.times(_DISSECTION_GAIN))
        seconds = hoped.factor_seconds + 5e-3 + 1e-6 * self.pattern.size + 1.5e-7 * orders.edges
        if seconds + hoped.of_solves(self.solves) >= plain.factor_seconds + plain.of_solves(self.solves):
            return None
        return replace(hoped, factor_seconds=min(seconds, plain.factor_seconds), is_final=False)

    def _structure(self, budget: Budget) -> Structure:
        def analysed() -> Structure:
            orders, order = self._by_degree(budget)
            if self._hoped_of_dissection(budget):
                with suppress(TooMuchFill):
                    order = orders.dissected(order.fill, budget)
            return Structure(self.pattern.matrix.rows, _MOST_FILL, budget, order, self.pattern.stages)

        return self._once("structure", analysed, budget)

    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> Factor:
        hermitian, symmetric = (
            self.pattern.symmetry is one for one in (Symmetry.HERMITIAN, Symmetry.SYMMETRIC)
        )
        factor = PanelFactor(self._structure(budget), matrix, hermitian, budget, pins, symmetric)
        sizes = np.abs(factor.pivots[0])
        if not TINY < sizes.min() <= sizes.max() < inf:
            raise Unstable
        return factor

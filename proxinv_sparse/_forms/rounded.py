"""Say so where a few singular values lie far below the rest. The answer for M as it is stored is unchanged.

If the entries look rounded, and their rounding explains those values, M was probably meant to be singular,
and the caller is warned. Where the entries cannot tell, the message only remarks on them.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.status import RouteFailed
from .._driver.driver import Driver
from .._proximal.setup import Setup
from .._proximal.task import Block, Goal, Outcome, Record
from .._runtime.budget import Budget, OutOfTime
from .form import Form

# The random loads whose answers show the smallest singular values, and how well they are solved for.
_WIDTHS, _ACCURACY = (8, 32), 1e-4
# Singular values lie apart from the rest beyond the first ratio, and far below them beyond the second.
_GAP, _WIDE_GAP = 30, 1000
# The cut that is named lies at most this far above the precision.
_HIGHEST_CUT = 10
# An answer is looked into if it is this many times ‖d‖/‖M‖, and is dominated by what makes up this
# share of it.
_MAGNIFIED, _DOMINANT = 1e6, 0.99


@dataclass(frozen=True)
class _Lowest:
    """The smallest singular values of the equilibrated matrix, roughly and in rising order."""

    values: ndarray
    vectors: ndarray
    roundings: ndarray  #: what a relative change of 1 in every entry could do to each value
    units: ndarray  #: of x

    def gaps(self, count: int) -> ndarray:
        """Above the first `count` values. A few loads cannot tell a gap near their own number from chance."""
        count = max(0, min(count, self.values.size - 2))
        return self.values[1 : count + 1] / self.values[:count]


@dataclass(frozen=True)
class WithRoundedEntries:
    form: Form
    driver: Driver  #: for M itself
    precision: float  #: 0 unless the entries look rounded

    def solve(self, block: Block, goal: Goal, budget: Budget) -> Outcome:
        outcome, setup = self.form.solve(block, goal, budget), self.driver.setups.latest
        if setup is None or block.noise is not None or goal.has_own_stop or outcome.warning:
            return outcome
        with suppress(RouteFailed):  # the solve itself has said what is wrong
            try:
                if self._may_be_singular(setup):
                    outcome.warning = self.driver.setups.once(
                        "precision", lambda: self._warning(budget), budget
                    )
            except OutOfTime:
                outcome.warning = self._words("may have", self.precision)
            if not outcome.warning and setup.inner == "direct":  # a factor makes the search cheap
                with suppress(OutOfTime):
                    outcome.remark = self._remark(block, outcome, budget)
        return outcome

    def steps(self, block: Block, goal: Goal, budget: Budget) -> Iterator[tuple[Record, ndarray]]:
        return self.form.steps(block, goal, budget)

    def _may_be_singular(self, setup: Setup) -> bool:
        """Within the rounding of the entries."""
        is_small = setup.sigma_min < self.precision * self.driver.operator.norm
        return is_small and setup.componentwise_margin <= self.precision

    def _lowest(self, width: int, budget: Budget) -> _Lowest:
        def found() -> _Lowest:
            matrix, scaling = self.driver.operator, self.driver.system.scaling
            assert scaling is not None
            rows, columns = scaling.rows[:, None], scaling.columns[:, None]
            answers = self.driver.solve(
                Block(matrix.adjoint.random(width, "precision") / rows), Goal(_ACCURACY), budget
            ).X
            budget.check()
            if not np.isfinite(answers).all():
                raise RouteFailed
            vectors, sizes, _ = np.linalg.svd(answers / columns, full_matrices=False)
            vectors, sizes = (one[..., sizes > blocks.EPS * sizes[0]] for one in (vectors, sizes))
            return _Lowest(
                width**0.5 / sizes,
                vectors,
                blocks.norms(rows * matrix.magnitudes(columns * vectors)),
                columns,
            )

        return self.driver.setups.once(("lowest", width), found, budget)

    def _warning(self, budget: Budget) -> str:
        if not self._may_be_singular(self.driver.sharpest(budget)):
            return ""
        for width in _WIDTHS:
            lowest = self._lowest(width, budget)
            values, drowned = (
                lowest.values,
                int(np.cumprod(lowest.values <= self.precision * lowest.roundings).sum()),
            )
            if drowned >= width - 2 and width < _WIDTHS[-1]:
                continue  # any gap so far may lie among the drowned
            gaps = (
                lowest.gaps(drowned)
                if values.size == width
                else values[1 : drowned + 1] / values[:-1][:drowned]
            )
            if (apart := np.flatnonzero(gaps >= _GAP)).size:
                middle = (values[apart[-1]] * values[apart[-1] + 1]) ** 0.5 / lowest.roundings.max()
                return self._words("has", min(middle, _HIGHEST_CUT * self.precision))
            if drowned < width - 2:
                return ""
        return (
            self._words("has many", _HIGHEST_CUT * self.precision) if values[-1] < _GAP**2 * values[0] else ""
        )

    def _words(self, has: str, rcond: float) -> str:
        return (
            f"The entries of M seem to be rounded to {self.precision:.0e}, and M {has} singular values below "
            f"that, apart from the rest. If M is meant to be singular, x is far off: set rcond={rcond:.0e}."
        )

    def _remark(self, block: Block, outcome: Outcome, budget: Budget) -> str:
        operator = self.driver.operator
        is_large = outcome.size * operator.norm > _MAGNIFIED * blocks.norms(block.D)
        if not is_large.any() or len(outcome.X) != operator.shape[1]:
            return ""
        lowest = self._lowest(_WIDTHS[0], budget)
        if not (apart := np.flatnonzero(lowest.gaps(_WIDTHS[0]) >= _WIDE_GAP)).size:
            return ""
        count, X = apart[-1] + 1, outcome.X[:, is_large] / lowest.units
        along = np.linalg.norm(lowest.vectors[:, :count].conj().T @ X, axis=0)
        if not (along >= _DOMINANT * np.linalg.norm(X, axis=0)).any():
            return ""
        return (
            f"x is dominated by {count} singular value{'s' * int(count > 1)} far below the rest. "
            "If M is meant to be singular, set rcond or null_space."
        )

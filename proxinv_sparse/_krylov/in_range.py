"""CG for a semidefinite M whose null space is too large for a basis.

With no preconditioner its iterates stay in the range of M, if the data lies there. Other data is first
projected on the range, by solving M U = M R in the same way.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.step import InnerStep, Residual, Rule
from .._runtime.budget import Budget
from .stepper import CGStepper


@dataclass(frozen=True)
class RangeStepper:
    cg: CGStepper  #: on the energy, with a `spectrum` that has dropped values

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        step = self.cg.step(residual, shift, rule, budget)
        if not (step.floored & (step.drift > blocks.EPS * self.cg.operator.space.norms(step.delta))).any():
            return step
        projection = self._range_part(
            residual.value, shift, rule, budget.at_most(budget.iterations - step.iterations.max())
        )
        spent = step.iterations + projection.iterations
        second = self.cg.step(
            Residual(projection.delta), shift, rule, budget.at_most(budget.iterations - spent.max())
        )
        second.error = second.error + projection.error / self.cg.spectrum.smallest
        second.cut_short |= projection.cut_short
        better = second.error < step.error
        fields = ("delta", "error", "drift", "floored")
        chosen = {name: np.where(better, getattr(second, name), getattr(step, name)) for name in fields}
        return replace(second, iterations=spent + second.iterations, **chosen)

    def _range_part(self, R: ndarray, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        """Its error is divided by σ on the way to Δ, whose length may be only its own over ‖M‖."""
        operator, smallest = self.cg.operator, self.cg.spectrum.smallest
        accurate = Rule.within(
            lambda columns, size: smallest / 4 * rule.tolerance(columns, size / operator.norm)
        )
        part = self.cg.step(Residual(operator.precise_product(R)), shift, accurate, budget)
        if not operator.compensates:
            part.error = part.error + operator.rounding * operator.space.norms(R) / smallest
        return part

"""Take the step as μ → ∞ by a Krylov method on M itself, between projections on both null spaces."""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra.operator import Operator
from .._algebra.step import InnerStep, Projector, Residual, Rule
from .._preconditioners.preconditioner import Prepared
from .._runtime.budget import Budget, Trial
from .consistent import ErrorBound, SquareKrylov
from .driver import take_step
from .stepper import most_iterations

# A method that is stuck with more than this share of its error has broken down.
_BROKEN = 0.5


@dataclass(frozen=True)
class SquareStepper:
    method: type[SquareKrylov]
    operator: Operator
    preconditioner: Prepared
    adjoint_preconditioner: Prepared
    left: Projector | None = None
    right: Projector | None = None
    bound: ErrorBound = ErrorBound()  # noqa: RUF009
    adjoint_bound: ErrorBound = ErrorBound()  # noqa: RUF009
    trial: Trial | None = None

    @property
    def adjoint(self) -> "SquareStepper":
        swapped = self.adjoint_preconditioner, self.preconditioner, self.right, self.left
        bounds = self.adjoint_bound, self.bound
        return SquareStepper(self.method, self.operator.adjoint, *swapped, *bounds, self.trial)

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        R = self.left.removed_from(residual.value, budget) if self.left else residual.value
        method = self.method(self.operator, R, self.preconditioner.application(0.0, budget), self.bound)
        first_error = method.error()
        if self.right and self.right.size is None:  # iterates differ along a vast null space
            rule = replace(rule, measured=False)
        step = take_step(method, rule, budget.at_most(most_iterations(self.operator)), self.trial)
        broken = step.floored & ~(step.error <= _BROKEN * first_error)
        step.delta[:, ~np.isfinite(step.error)] = 0
        step = replace(step, floored=step.floored & ~broken, cut_short=step.cut_short | broken)
        if self.right:
            step.full_length = step.unprojected_length = self.operator.space.norms(step.delta)
            step.delta = self.right.removed_from(step.delta, budget)
        return step

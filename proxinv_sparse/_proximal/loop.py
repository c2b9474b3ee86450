"""The proximal point iteration of Maréchal and Rondepierre: the one loop.

    (MᴴM + I/μₖ)(Xₖ₊₁ - Xₖ) = Mᴴ(D - M Xₖ)

Solves, probes and null-space searches all drive it. They differ in their data, in their choice of μₖ and
of the inner rule, and in when they stop asking for steps.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.step import InnerStep, Residual, Rule, Stepper
from .._runtime.budget import Budget
from .._runtime.lazy import lazy


class Iterate:
    """The columns of X that are still being worked on."""

    def __init__(
        self, operator: Operator, D: ndarray | None, X: ndarray | None, precise: bool = True
    ) -> None:
        """Either of D and X may be None, for zero. Neither is changed."""
        given = X if D is None else D
        assert given is not None
        width = given.shape[1]
        self.operator, self.precise = operator, precise and operator.compensates
        self.D = np.zeros((operator.held_shape[0], width), given.dtype) if D is None else D
        self.X = np.zeros((operator.held_shape[1], width), given.dtype) if X is None else X
        self.columns, self.spent = np.arange(width), np.zeros(width, int)
        self._at_zero = X is None

    @lazy
    def size(self) -> ndarray:
        return np.zeros(self.columns.size) if self._at_zero else self.operator.space.norms(self.X)

    @lazy
    def working_residual(self) -> ndarray:
        return self.D if self._at_zero else self.operator.residual(self.D, self.X)

    @lazy
    def residual_norm(self) -> ndarray:
        return self.operator.space.norms(self.working_residual)

    @lazy
    def residual(self) -> Residual:
        if self._at_zero or not self.precise:
            return Residual(self.working_residual)
        return Residual(self.D).after(self.operator, self.X)

    @property
    def residual_noise(self) -> ndarray:
        """The rounding error in `residual`, where it was not summed in extended precision."""
        if self._at_zero or self.precise:
            return np.zeros(self.columns.size)
        return self.operator.rounding * self.size + blocks.EPS * self.residual_norm

    def move(self, delta: ndarray) -> None:
        self.X, self._at_zero = delta if self._at_zero else self.X + delta, False
        self._forget()

    def restart(self, X: ndarray) -> None:
        """Go on with zero data from other columns."""
        self.X, self.D, self.columns = (
            X,
            np.zeros((self.D.shape[0], X.shape[1]), X.dtype),
            np.arange(X.shape[1]),
        )
        self.spent = np.full(X.shape[1], self.spent.max())
        self._forget()

    def keep(self, kept: ndarray) -> None:
        """Go on with the columns at these places only."""
        if kept.size < self.columns.size:
            self.D, self.X = blocks.take(self.D, kept), blocks.take(self.X, kept)
            self.columns, self.spent = self.columns[kept], self.spent[kept]
            self._forget()

    def _forget(self) -> None:
        for name in ("size", "working_residual", "residual_norm", "residual"):
            self.__dict__.pop(name, None)


#: Given k, the shift 1/μₖ and the rule that accepts an inexact step.
Schedule = Callable[[int], tuple[float, Rule]]


def proximal_loop(
    iterate: Iterate, stepper: Stepper, schedule: Schedule, budget: Budget
) -> Iterator[InnerStep]:
    """Move `iterate` one step at a time, for as long as the caller asks."""
    for k in count():
        shift, rule = schedule(k)
        allowed = budget.at_most(budget.iterations - iterate.spent.max())
        step = stepper.step(iterate.residual, shift, rule, allowed)
        iterate.move(step.delta)
        iterate.spent += step.iterations
        yield step


def steps_with(
    iterate: Iterate, stepper: Stepper, shift: float, rule: Rule, budget: Budget
) -> Iterator[InnerStep]:
    """The loop with one shift and one rule throughout."""
    return proximal_loop(iterate, stepper, lambda k: (shift, rule), budget)

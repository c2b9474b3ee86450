"""Take the proximal step by CG, with or without a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.step import InnerRule, InnerStep, Residual
from .._kernels.recurrence import FIXED_NOISE
from .._projectors.basis import Basis
from .._runtime.budget import Budget
from .cg import ConjugateGradients
from .search import Search
from .shared_search import SharedSearch
from .systems import DualSystem, EnergySystem, Preconditioner, PrimalSystem, Setting, Spectrum, System

#: Given the step's shift, a preconditioner for one thread's use.
PreconditionerSource = Callable[[float], Preconditioner]


class Form(Enum):
    ENERGY = auto()
    PRIMAL = auto()
    DUAL = auto()

    @property
    def power(self) -> int:
        """The power of M in the step's matrix."""
        return 1 if self is Form.ENERGY else 2


@dataclass(frozen=True)
class KrylovStepper:
    form: Form
    operator: Operator  #: A, M, or Mᴴ for the dual form
    cut: float
    preconditioners: PreconditionerSource | None = None
    null_space: Basis | None = None  #: of the step's matrix
    data_null_space: Basis | None = None  #: taken out of R first; the primal form needs none
    spectrum: Spectrum = field(default_factory=Spectrum)
    #: A run is abandoned once its Ritz values predict more iterations than this.
    patience: float = np.inf
    shares: bool = False  #: the columns of a block search one Krylov space

    def system(self, residual: Residual, shift: float) -> System:
        R = residual.value
        preconditioner = None if self.preconditioners is None else self.preconditioners(shift)
        null_space = self.null_space if self.null_space is not None and self.null_space.size else None
        setting = Setting(self.operator, shift, preconditioner, null_space, self.spectrum, self.cut)
        if self.form is Form.PRIMAL:
            # An offset would keep the gradient of the dropped singular values, which CG cannot remove.
            if residual.remainder is None or self.spectrum.dropped:
                return PrimalSystem(setting, R, None)
            adjoint = self.operator.adjoint
            gradient = adjoint.precise_product(R) + adjoint.apply(residual.remainder())
            system = PrimalSystem(
                setting, None, gradient if null_space is None else null_space.remove(gradient)
            )
            # Twice the working precision is not exact either.
            system.numbers[FIXED_NOISE] += 4 * blocks.EPS * self.operator.rounding * blocks.norms(R)
            return system
        data = R.copy() if self.data_null_space is None else self.data_null_space.removed_from(R)
        return EnergySystem(setting, data) if self.form is Form.ENERGY else DualSystem(setting, data)

    @property
    def most_iterations(self) -> float:
        """Rounding delays CG far past the n steps of exact arithmetic, but not without end."""
        return min(2000 + 40 * min(self.operator.shape), 2 * self.patience)

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        search = SharedSearch if self.shares and residual.value.shape[1] > 1 else Search
        return self.finish(ConjugateGradients(search(self.system(residual, shift))), rule, budget)

    def finish(self, cg: ConjugateGradients, rule: InnerRule, budget: Budget) -> InnerStep:
        step = cg.finish(rule, budget.at_most(self.most_iterations), self._watch(cg.search))
        if self.null_space is not None and self.form is not Form.DUAL:
            self.null_space.remove(step.delta)
        return step

    def _watch(self, search: Search) -> Callable[[int], bool]:
        next_look = max(8.0, self.patience / 8)

        def hopeless(iteration: int) -> bool:
            nonlocal next_look
            if iteration < next_look or search.system.setting.costly:
                return False
            next_look *= 1.5
            largest = 2.5 if search.system.preconditioned else self.operator.norm**self.form.power
            # Eight digits take about 9√κ iterations, and superlinear convergence saves a third.
            return 6 * (largest / search.smallest_ritz()) ** 0.5 > self.patience

        return hopeless

    def error_from_residual(self, residual: Residual, shift: float) -> ndarray:
        """A bound on the size of the exact step, without taking it."""
        system = self.system(residual, shift)
        return system.error(system.precondition(first=True))

"""Take the proximal step by CG, with or without a preconditioner."""

from dataclasses import dataclass, field

from numpy import ndarray

from .._algebra.operator import Operator
from .._algebra.step import InnerStep, Projector, Residual, Rule
from .._preconditioners.preconditioner import Prepared
from .._runtime.budget import Budget, Trial
from .block_cg import BlockCG
from .cg import ConjugateGradients
from .driver import take_step
from .systems import DualSystem, Setting, Spectrum, System


def most_iterations(operator: Operator) -> int:
    """Rounding delays a Krylov method far past the n steps of exact arithmetic, but not without end."""
    return 2000 + 40 * min(operator.shape)


@dataclass(frozen=True)
class CGStepper:
    system: type[System]
    operator: Operator  #: A, M, or Mᴴ for the dual system
    preconditioner: Prepared | None = None
    null_space: Projector | None = None  #: of the step's matrix
    data_null_space: Projector | None = None
    spectrum: Spectrum = field(default_factory=Spectrum)
    trial: Trial | None = None
    shares: bool = False  #: the columns of a block search one Krylov space

    @property
    def power(self) -> int:
        """Of M in the step's matrix."""
        return 2 if self.system.factored else 1

    def _system(self, residual: Residual, shift: float, budget: Budget) -> System:
        prepared = self.preconditioner
        setting = Setting(
            self.operator,
            shift,
            None if prepared is None else prepared.application(shift, budget),
            self.null_space or None,
            self.data_null_space or None,
            costly=prepared is not None and not prepared.is_diagonal,
        )
        return self.system(setting, self.spectrum, residual)

    def step(self, residual: Residual, shift: float, rule: Rule, budget: Budget) -> InnerStep:
        system = self._system(residual, shift, budget)
        method = BlockCG(system) if self.shares and system.width > 1 else ConjugateGradients(system)
        step = take_step(method, rule, budget.at_most(most_iterations(self.operator)), self.trial)
        if self.null_space is not None and self.system is not DualSystem:
            self.null_space.remove(step.delta)
        return step

    def error_from_residual(self, residual: Residual, shift: float, budget: Budget) -> ndarray:
        """A bound on the size of the exact step, without taking it."""
        return ConjugateGradients(self._system(residual, shift, budget)).error()

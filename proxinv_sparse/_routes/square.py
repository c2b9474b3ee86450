"""Take the step of a nonsingular matrix by its own factor: the proximal step as μ → ∞."""

from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix
from .._algebra.step import Candidate, InnerRule, InnerStep, Residual
from .._factors.superlu import Factor
from .._runtime.budget import Budget


@dataclass(frozen=True)
class SquareStepper:
    matrix: Matrix
    factor: Factor  #: of diag(rows) M diag(columns)
    rows: ndarray  #: shaped (n, 1), like `columns`
    columns: ndarray
    transposed: bool = False
    #: At least ‖I - F⁻¹A‖ for the factor F and the equilibrated matrix A.
    contraction: float = 0.5

    @property
    def adjoint(self) -> "SquareStepper":
        return replace(self, rows=self.columns, columns=self.rows, transposed=not self.transposed)

    def solve(self, R: ndarray) -> ndarray:
        return self.factor.solve(R, self.transposed, self.rows, self.columns)

    def _error(self, solved: ndarray) -> ndarray:
        spill = self.contraction / (1 - self.contraction)
        return spill * self.columns.max() * blocks.norms(solved / self.columns)

    def step(self, residual: Residual, shift: float, rule: InnerRule, budget: Budget) -> InnerStep:
        width = residual.value.shape[1]
        delta = self.solve(residual.value)
        error, solves = self._error(delta), 1
        met = rule(Candidate(np.arange(width), delta, blocks.norms(delta), error, solves))
        if not met.all():
            # The step's own correction sees errors that the rounding of X would hide from the next step.
            matrix = self.matrix.adjoint if self.transposed else self.matrix
            left = matrix.residual(residual.value, delta, precise=True)
            correction = self.solve(left if residual.remainder is None else left + residual.remainder())
            delta += correction
            error, solves = np.minimum(self._error(correction), 4 * blocks.norms(correction)), 2
        never = np.zeros(width, bool)
        return InnerStep(delta, error, np.zeros(width), np.full(width, solves), never, never)

"""What the methods on a square M itself share. They solve M Δ = R, for an R in the range of M.

Their recurrences bound nothing, so the true residual is computed at each look at the rule.
"""

from abc import abstractmethod

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._preconditioners.preconditioner import Application
from .method import KrylovMethod

# A column is stuck once its recurrence has fallen by this much while its true residual has not halved.
_PARTED = 1e-3
# What a solve takes, with the bound on σ as loose as it is. Its rate is not trusted in the first iterations.
_DECADES, _UNSETTLED = 11, 40


class OnMatrix(KrylovMethod):
    longest_stride, looseness = 8, 1e5

    def __init__(self, operator: Operator, R: ndarray, precondition: Application, smallest: float) -> None:
        """`smallest` is at most the smallest singular value that counts."""
        super().__init__(operator.space, R.shape[1])
        self.operator, self.R, self.precondition, self._smallest = operator, R, precondition, smallest
        self.X, self.ones = np.zeros_like(R), np.ones(R.shape[1], R.dtype)
        self._first = self._residual = self._best = self.space.norms(R)
        self._size, self._recurred_at_best = np.zeros(R.shape[1]), np.ones(R.shape[1])
        self.stuck |= self._first == 0

    @abstractmethod
    def recurred_fall(self) -> ndarray:
        """The residual over the first, as the recurrence has it."""

    def quotient(self, top: ndarray | float, bottom: ndarray) -> ndarray:
        """0 in the columns that are done, and in those that break down here."""
        self.stuck |= self.live & ~(abs(bottom) > blocks.TINY)
        return np.divide(top, bottom, out=np.zeros_like(self.ones), where=self.live & ~self.stuck)

    def advance(self, last: float) -> None:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            super().advance(last)

    def relative_residuals(self) -> ndarray:
        self._residual, self._size = (
            self.space.norms(self.operator.residual(self.R, self.X)),
            self.space.norms(self.X),
        )
        recurred, improved = self.recurred_fall(), self._residual < 0.5 * self._best
        self._best = np.where(improved, self._residual, self._best)
        self._recurred_at_best = np.where(improved, recurred, self._recurred_at_best)
        self.stuck |= self.live & ~(
            (recurred > _PARTED * self._recurred_at_best) & (self._residual > self._noise)
        )
        return blocks.ratio(self._residual, self._first)

    @property
    def _noise(self) -> ndarray:
        return self.operator.rounding * self._size + blocks.EPS * self._first

    @property
    def step(self) -> ndarray:
        return self.X

    @property
    def step_size(self) -> ndarray:
        return self._size

    def error(self) -> ndarray:
        return self._residual / self._smallest

    def rounding_errors(self) -> tuple[ndarray, ndarray]:
        return self._noise / self._smallest, np.zeros(self._size.size)

    def predicted_iterations(self) -> float:
        if self.iteration < _UNSETTLED:
            return 0.0
        fall = float(np.median(blocks.ratio(self._best, self._first)))
        return self.iteration * _DECADES / max(-np.log10(max(fall, blocks.TINY)), 1 / _DECADES)

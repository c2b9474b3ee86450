"""What the methods on a square M itself share. They solve M Δ = R, for an R in the range of M.

Their recurrences bound nothing, so the true residual is computed at each look at the rule.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._algebra.space import Space
from .._preconditioners.preconditioner import Application
from .._runtime.budget import Budget
from .method import KrylovMethod

# A column is stuck once its recurrence has fallen by this much while its true residual has not halved.
_PARTED = 1e-3
# So it is once that has fallen this far, and then not halved in half as many iterations again and these.
_WORTH_A_RESTART, _PATIENCE = 1e-7, 10
# These methods converge erratically, so their rate is not trusted before this iteration.
_UNSETTLED = 40
# Relative to the rounding of a product: a residual that is summed precisely, and one at its floor.
_NEAR_ROUNDING, _AT_ROUNDING = 1e3, 0.1
# By about this much the bound exceeds the error: that from the residual, and that from `witnesses`.
_LOOSENESS = 1e5, 300.0


@dataclass(frozen=True)
class ErrorBound:
    """From a residual r to the error e = M†r."""

    sigma_min: float = 1.0  #: at most σ. At 1, the bound is the residual
    #: Solutions y of Mᴴy = g for random g, over the share that one g is sure to have along any vector.
    #: Since yᴴr = gᴴe, they measure the error itself, where ‖r‖/σ may be a hundred thousand times that.
    witnesses: ndarray | None = None
    #: Nothing has been proved, and the inverse is taken to magnify r at most so many times as much as
    #: it did R.
    unverified_gain: float = 0.0

    def __call__(self, residual: ndarray, lengths: ndarray, space: Space) -> ndarray:
        if self.witnesses is None:
            return lengths / self.sigma_min
        seen = [
            space.products(
                np.repeat(y[:, None], lengths.size, axis=1).astype(residual.dtype, copy=False), residual
            )
            for y in self.witnesses
        ]
        return np.minimum(lengths / self.sigma_min, abs(np.array(seen)).max(axis=0))


class SquareKrylov(KrylovMethod):
    longest_stride = 8
    is_monotone = False  #: its residual falls steadily, or nearly so

    def __init__(self, operator: Operator, R: ndarray, precondition: Application, bound: ErrorBound) -> None:
        super().__init__(operator.space, R.shape[1])
        self.operator, self.R, self.precondition, self._bound = operator, R, precondition, bound
        self.looseness = _LOOSENESS[bound.witnesses is not None]
        self.X, self.ones = np.zeros_like(R), np.ones(R.shape[1], R.dtype)
        self._first = self._residual = self._best = self.space.norms(R)
        self._size, self._recurred_at_best = np.zeros(R.shape[1]), np.ones(R.shape[1])
        self._last_gain = np.zeros(R.shape[1])
        self._error, self._is_precise = bound(R, self._first, self.space), False
        self.stuck |= self._first == 0
        if bound.unverified_gain:
            self._error = np.where(self.stuck, 0.0, np.inf)

    @abstractmethod
    def recurred_fall(self) -> ndarray:
        """The residual over the first, as the recurrence has it."""

    def quotient(self, top: ndarray | float, bottom: ndarray) -> ndarray:
        """0 in the columns that are done, and in those that break down here."""
        self.stuck |= self.live & ~(abs(bottom) > blocks.TINY)
        return np.divide(top, bottom, out=np.zeros_like(self.ones), where=self.live & ~self.stuck)

    def advance(self, budget: Budget) -> None:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            super().advance(budget)

    def relative_residuals(self) -> ndarray:
        self._size = self.space.norms(self.X)
        residual = self._true_residual(self._is_near_rounding)
        if self._is_near_rounding and not self._is_precise and self.operator.compensates:  # in one stride
            residual = self._true_residual(precise=True)
        self._error = self._bound(residual, self._residual, self.space)
        if gain := self._bound.unverified_gain:
            self._error = gain * self._size * blocks.ratio(self._residual, self._first)
        recurred, improved = self.recurred_fall(), self._residual < 0.5 * self._best
        self._last_gain[improved] = self.iteration
        # Past its floor on a singular M, the iterate runs off along the null space.
        resting = self.iteration > self._last_gain + (0 if self.is_monotone else 2 + self.iteration // 10)
        self.stuck |= self.live & resting & (self._best < _NEAR_ROUNDING * self._noise)
        stagnant = self.iteration > _PATIENCE + 1.5 * self._last_gain
        self.stuck |= self.live & stagnant & (self._best < _WORTH_A_RESTART * self._first)
        self._best = np.where(improved, self._residual, self._best)
        self._recurred_at_best = np.where(improved, recurred, self._recurred_at_best)
        self.stuck |= self.live & ~(
            (recurred > _PARTED * self._recurred_at_best) & (self._residual > _AT_ROUNDING * self._noise)
        )
        return blocks.ratio(self._residual, self._first)

    def _true_residual(self, precise: bool) -> ndarray:
        residual = self.operator.residual(self.R, self.X, precise)
        self._residual, self._is_precise = self.space.norms(residual), precise
        return residual

    @property
    def _is_near_rounding(self) -> bool:
        """A plain sum may then round the residual away, and the error with it."""
        return bool((self._residual < _NEAR_ROUNDING * self._noise).any())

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
        return self._error

    def rounding_errors(self) -> tuple[ndarray, ndarray]:
        """The rounding in a residual lies along no vector in particular, so the witnesses see it as it is."""
        noise = blocks.EPS * self._first if self._is_precise else self._noise
        unseen = 0 * noise if self._bound.witnesses is not None else noise / self._bound.sigma_min
        return unseen + blocks.EPS * self._size, np.zeros(self._size.size)

    def current_fall(self) -> ndarray:
        return self.recurred_fall()

    def predicted_iterations(self) -> float:
        return super().predicted_iterations() if self.iteration >= _UNSETTLED else 0.0

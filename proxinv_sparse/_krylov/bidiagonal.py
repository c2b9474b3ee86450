"""Golub and Kahan's bidiagonalisation. Its one Krylov space holds the proximal step from zero for every μ.

With M V = U B for a lower bidiagonal B, the step that has the shift s = 1/μ is V y, where
(BᴴB + s) y = β₁Bᴴe₁.
"""

import numpy as np
from numpy import ndarray
from scipy.linalg import solve_banded
from scipy.optimize import brentq

from .._algebra.blocks import EPS
from .._algebra.operator import Operator
from .._runtime.budget import Budget

#: The vectors that are kept take at most this much memory.
MOST_BYTES = 2**30
# The space grows by this share between two looks at its solution.
_GROWTH = 1 / 16
# Below this share of ‖M‖² a shift is lost in the rounding of BᴴB.
_LEAST_SHIFT = 1e-13


class Bidiagonalisation:
    """Of one column of data."""

    def __init__(self, operator: Operator, data: ndarray, most_bytes: float = MOST_BYTES) -> None:
        self._operator, self._space, self._vectors = operator, operator.space, list[ndarray]()
        self._most = min(most_bytes / (operator.shape[1] * data.itemsize), 2 * min(operator.shape) + 20)
        self._alphas, self._betas = list[float](), list[float]()
        self._u = self._normalised(data.copy(), self._betas)
        self._vectors.append(self._normalised(operator.adjoint.apply(self._u), self._alphas))

    def _normalised(self, vector: ndarray, lengths: list[float]) -> ndarray:
        lengths.append(self._space.norm(vector))
        return vector / (lengths[-1] or 1.0)

    @property
    def size(self) -> int:
        return len(self._vectors) - 1

    def grow(self, budget: Budget) -> bool:
        """Returns whether it could."""
        before, operator = self.size, self._operator
        for _ in range(1 + int(_GROWTH * before)):
            is_whole = self._alphas[-1] <= EPS * max(self._alphas)
            if is_whole or self.size >= min(self._most, budget.iterations) or budget.expired():
                break
            v = self._vectors[-1]
            self._u = self._normalised(operator.apply(v) - self._alphas[-1] * self._u, self._betas)
            v = operator.adjoint.apply(self._u) - self._betas[-1] * v
            self._vectors.append(self._normalised(v, self._alphas))
            if budget.watch:
                budget.watch.iterated(budget.phase, self.misfit(self._least_shift) / self._betas[0])
        return self.size > before

    @property
    def _least_shift(self) -> float:
        return _LEAST_SHIFT * max(self._alphas) ** 2

    def _amounts(self, shift: float) -> ndarray:
        """y"""
        alphas, betas = np.array(self._alphas[:-1]), np.array(self._betas[1:])
        bands, load = np.zeros((3, self.size)), np.zeros(self.size)
        bands[1] = alphas**2 + betas**2 + max(shift, self._least_shift)
        bands[0, 1:] = bands[2, :-1] = alphas[1:] * betas[:-1]
        load[:1] = self._alphas[0] * self._betas[0]
        return solve_banded((1, 1), bands, load) if self.size else load

    def solution(self, shift: float) -> ndarray:
        x = np.zeros_like(self._vectors[0])
        for amount, vector in zip(self._amounts(shift), self._vectors, strict=False):
            x += amount * vector
        return x

    def misfit(self, shift: float) -> float:
        """‖d - M x‖"""
        y, residual = self._amounts(shift), np.zeros(self.size + 1)
        residual[0] = self._betas[0]
        residual[:-1] -= self._alphas[:-1] * y
        residual[1:] -= self._betas[1:] * y
        return float(np.linalg.norm(residual))

    def length_and_error(self, shift: float) -> tuple[float, float]:
        """‖x‖, and the gradient over the shift, which bounds the distance to the exact step."""
        y = self._amounts(shift)
        gradient = self._alphas[-1] * self._betas[-1] * (abs(y[-1]) if self.size else 1.0)
        return float(np.linalg.norm(y)), gradient / shift if shift >= self._least_shift else np.inf

    def shift_for(self, misfit: float) -> float | None:
        """That at which the residual has this length. None if the space so far cannot fit so well."""
        least, greatest = self._least_shift, max(self._alphas) ** 2 / EPS
        if not (self.size and self.misfit(least) < misfit < self.misfit(greatest)):
            return None
        return float(
            np.exp(brentq(lambda t: self.misfit(np.exp(t)) - misfit, np.log(least), np.log(greatest)))
        )

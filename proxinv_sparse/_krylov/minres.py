"""Preconditioned MINRES (Paige and Saunders), for a Hermitian M and a positive definite B.

Lanczos builds vectors v that are orthonormal under B, and Givens rotations keep the least-squares solution on
them up to date. With xᵀy in place of xᴴy, it is Freund's QMR for a complex symmetric M and B.
"""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._kernels.combinations import combine
from .._preconditioners.preconditioner import Application
from .consistent import ErrorBound, SquareKrylov


class Minres(SquareKrylov):
    conjugates = is_monotone = True

    def __init__(self, operator: Operator, R: ndarray, precondition: Application, bound: ErrorBound) -> None:
        super().__init__(operator, R, precondition, bound)
        self.V, self.old_V, self.Z, self.W = R.copy(), np.zeros_like(R), np.empty_like(R), np.empty_like(R)
        self.D, self.old_D = np.zeros_like(R), np.zeros_like(R)
        self.beta = self.phi = self._first_beta = self._length(self.V, self.Z)
        self.old_inverse = 0 * self.ones
        self.rotations = (self.ones, 0 * self.ones), (self.ones, 0 * self.ones)

    def _length(self, V: ndarray, Z: ndarray) -> ndarray:
        """Put z = B v in Z, and return β = √(vᴴz). Neither is scaled by it."""
        self.precondition(V, Z)
        square = self.space.products(V, Z, self.conjugates)
        return np.sqrt(np.maximum(square.real, 0) + 0 * square if self.conjugates else square)

    def iterate(self) -> bool:
        beta, inverse, Z, W = self.beta, self.quotient(1.0, self.beta), self.Z, self.W
        self.operator.apply(Z, W)
        alpha = self.space.products(Z, W, self.conjugates) * inverse**2
        combine(inverse, W, -alpha * inverse, self.V, -beta * self.old_inverse, self.old_V)
        self.V, self.old_V, self.old_inverse = self.old_V, self.V, inverse
        self.beta, self.Z, self.W = self._length(self.V, W), W, Z

        # The new column of the tridiagonal matrix is (β, α, β₊). Two old rotations and a new one reduce it.
        (older_c, older_s), (old_c, old_s) = self.rotations
        epsilon, delta = older_s * beta, old_c * older_c * beta + old_s * alpha
        pivot = old_c * alpha - old_s.conj() * older_c * beta
        length = np.hypot(abs(pivot), abs(self.beta))
        phase = np.divide(pivot, abs(pivot), out=self.ones.copy(), where=pivot != 0)
        scale = self.quotient(1.0, phase * length)
        c, s = abs(pivot) * phase * scale, self.beta.conj() * phase**2 * scale
        combine(inverse * scale, Z, -delta * scale, self.D, -epsilon * scale, self.old_D)
        self.D, self.old_D, self.rotations = self.old_D, self.D, ((old_c, old_s), (c, s))
        combine(c * self.phi, self.D, 0 * c, self.D, self.ones, self.X)
        self.phi = -s.conj() * self.phi
        return bool(self.stuck.any())

    def recurred_fall(self) -> ndarray:
        return blocks.ratio(abs(self.phi), abs(self._first_beta))


class SymmetricQMR(Minres):
    conjugates = False

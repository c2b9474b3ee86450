"""BiCGStab (van der Vorst) for any square M, preconditioned on the right by B ≈ M⁻¹."""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.operator import Operator
from .._kernels.combinations import combine
from .._preconditioners.preconditioner import Application
from .consistent import ErrorBound, SquareKrylov


class BiCGStab(SquareKrylov):
    longest_stride = 4

    def __init__(self, operator: Operator, R: ndarray, precondition: Application, bound: ErrorBound) -> None:
        super().__init__(operator, R, precondition, bound)
        # A random shadow, unlike R itself, does not break down on a point load.
        self.shadow = np.repeat(operator.random(1, "shadow"), R.shape[1], axis=1).astype(R.dtype)
        self.residual, self.P = R.copy(), R.copy()
        self.Y, self.Z, self.V, self.T = (np.empty_like(R) for _ in range(4))
        self.rho = self.space.products(self.shadow, R)

    def iterate(self) -> bool:
        space, one, r, P, Y, Z, V, T = (
            self.space,
            self.ones,
            self.residual,
            self.P,
            self.Y,
            self.Z,
            self.V,
            self.T,
        )
        self.precondition(P, Y)
        self.operator.apply(Y, V)
        alpha = self.quotient(self.rho, space.products(self.shadow, V))
        combine(-alpha, V, 0 * one, V, one, r)  # r -= α M B p
        self.precondition(r, Z)
        self.operator.apply(Z, T)
        omega = self.quotient(space.products(T, r), space.dots(T, T))
        combine(alpha, Y, omega, Z, one, self.X)
        combine(-omega, T, 0 * one, T, one, r)  # r -= ω M B r
        previous, self.rho = self.rho, space.products(self.shadow, r)
        beta = self.quotient(self.rho * alpha, previous * omega)
        combine(one, r, -beta * omega, V, beta, P)  # p = r + β (p - ω M B p)
        return bool(self.stuck.any())

    def recurred_fall(self) -> ndarray:
        return blocks.ratio(self.space.norms(self.residual), self._first)

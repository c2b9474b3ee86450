"""The matrix AᴴA of the normal equations, applied through A so that no digits are lost in forming it."""

from typing import Self

from numpy import ndarray

from .matrix import Matrix
from .operator import Operator


class Gram(Operator):
    compensates = True

    def __init__(self, A: Matrix) -> None:
        self.A, self.shape, self.dtype = A, (A.shape[1],) * 2, A.dtype

    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        return self.A.adjoint.apply(self.A.apply(X), out)

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        if not precise:
            return super().residual(D, X)
        A, image = self.A, self.A.precise_product(X)
        lost = A.residual(image, X, precise=True)
        return A.adjoint.apply_add(lost, 1.0, A.adjoint.residual(D, image, precise=True), 1.0)

    def magnitudes(self, X: ndarray) -> ndarray:
        return self.A.adjoint.magnitudes(self.A.magnitudes(X))

    def _new_adjoint(self) -> Self:
        return self

    @property
    def rounding(self) -> float:
        return self.A.rounding * self.A.norm

    @property
    def norm(self) -> float:
        return self.A.norm**2

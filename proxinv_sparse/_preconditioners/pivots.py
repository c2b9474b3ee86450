"""The diagonal of any square matrix, with the Schur complement's where it is zero."""

from collections.abc import Iterator

import numpy as np

from .._algebra.matrix import Matrix, without_zeros
from .._runtime.budget import Budget
from .jacobi import scaling_by
from .preconditioner import Preconditioner, Prepared, Work

# Iterations for each level of the graph, and what a zero block multiplies them by.
_PER_LEVEL, _SADDLE_SLOWDOWN = 10, 8


class Pivots(Preconditioner):
    inner, words = "cg", "the diagonal"

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        return bool(matrix.diagonal.any())

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        yield Work(0.0, 0.0, _PER_LEVEL * A.walk.depth * (_SADDLE_SLOWDOWN if A.multipliers.any() else 1))

    def build(self, shift: float, budget: Budget) -> Prepared:
        A, sizes = self.A, without_zeros(self.A.pivot_sizes)
        return scaling_by(sizes if A.is_hermitian else np.where(A.diagonal == 0, sizes, A.diagonal))

"""An incomplete LU factor with no fill, for an unsymmetric matrix."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from .._algebra.blocks import seen_by
from .._algebra.matrix import Matrix, without_zeros
from .._kernels import incomplete, structure
from .._kernels.lanes import lane_groups
from .._runtime.budget import Budget
from .preconditioner import Preconditioner, Prepared, Work, product_seconds

# Iterations for each level of the graph, and what a zero block multiplies them by.
_PER_LEVEL, _SADDLE_SLOWDOWN = 1.5, 10


class IncompleteLU(Preconditioner):
    inner, words = "cg", "an incomplete factor"

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        return not (matrix.is_hermitian or matrix.is_symmetric) and bool(matrix.diagonal.any())

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        lengths = np.diff(A.csr.indptr).astype(float)
        iterations = (20 + _PER_LEVEL * A.walk.depth) * (_SADDLE_SLOWDOWN if A.multipliers.any() else 1)
        yield Work(2e-8 * A.csr.nnz + 5e-10 * (lengths**2).sum(), 1.5 * product_seconds(A), iterations)

    def build(self, shift: float, budget: Budget) -> Prepared:
        A, rows = self.A, self.A.shifted(0.0).rows
        sign = np.sign(A.diagonal.real.sum()) or 1.0  # the Schur complement has the other sign
        expected = np.where(A.diagonal == 0, -sign * without_zeros(A.pivot_sizes), A.diagonal)
        inverse = incomplete.eliminate(*rows, expected)
        lower, upper = structure.split_triangles(*rows)

        def apply(G: ndarray, out: ndarray) -> None:
            source, target = seen_by(inverse.dtype, G), seen_by(inverse.dtype, out)
            for lanes in lane_groups(source.shape[1]):
                incomplete.sweep(lower, upper, inverse, source, target, lanes)

        return Prepared(lambda shift, budget: apply)

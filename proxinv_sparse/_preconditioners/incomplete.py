"""An incomplete LU factor that drops small entries, for an unsymmetric matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.blocks import seen_by
from .._algebra.matrix import Matrix, kernel_rows, without_zeros
from .._kernels import incomplete
from .._kernels.lanes import lane_groups
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from .preconditioner import Preconditioner, Prepared, Work, product_seconds

# Entries under this share of the diagonal are dropped, and so are the smallest beyond this many times A's.
_DROP, _FILL = 1e-2, 3
_ROWS_BETWEEN_CHECKS = 50_000
# Iterations for each level of a breadth-first walk, and how many times more a saddle point takes.
_PER_LEVEL, _SADDLE_SLOWDOWN = 1.0, 10


class IncompleteLU(Preconditioner):
    inner, words = "cg", "an incomplete factor"

    @classmethod
    def suits(cls, matrix: Matrix) -> bool:
        return not (matrix.is_hermitian or matrix.is_symmetric) and bool(matrix.diagonal.any())

    def works(self, budget: Budget) -> Iterator[Work]:
        A = self.A
        lengths = np.diff(A.csr.indptr).astype(float)
        iterations = (20 + _PER_LEVEL * A.walk.depth) * (_SADDLE_SLOWDOWN if A.multipliers.any() else 1)
        yield Work(2e-8 * (lengths**2).sum(), _FILL * product_seconds(A), iterations)

    def build(self, shift: float, budget: Budget) -> Prepared:
        factor = IncompleteFactor.of(self.A, budget)
        return Prepared(lambda shift, budget: factor)


@dataclass(frozen=True)
class IncompleteFactor:
    """(I + L)(D + U) for strict triangles L and U. Calling it applies its inverse."""

    lower: Rows
    upper: Rows
    inverse_pivots: ndarray

    @classmethod
    def of(cls, A: Matrix, budget: Budget) -> "IncompleteFactor":
        size = A.shape[0]
        sign = np.sign(A.diagonal.real.sum()) or 1.0  # the Schur complement has the other sign
        expected = np.where(A.diagonal == 0, -sign * without_zeros(A.pivot_sizes), A.diagonal)
        room, (starts, columns, _) = (_FILL / 2 * np.diff(A.csr.indptr)).astype(int) + 1, A.rows
        lower, upper = (
            (np.zeros_like(starts), np.empty(room.sum(), columns.dtype), np.empty(room.sum(), A.dtype))
            for _ in range(2)
        )
        inverse = np.zeros(size, A.dtype)
        for first in range(0, size, _ROWS_BETWEEN_CHECKS):
            budget.check()
            span = first, min(first + _ROWS_BETWEEN_CHECKS, size)
            incomplete.eliminate(A.rows, expected, _DROP, room, lower, upper, inverse, span)
        return cls(lower, upper, inverse)

    def __call__(self, G: ndarray, out: ndarray) -> None:
        source, target = (seen_by(self.inverse_pivots.dtype, X) for X in (G, out))
        for lanes in lane_groups(source.shape[1]):
            incomplete.sweep(self.lower, self.upper, self.inverse_pivots, source, target, lanes)

    def adjoint(self) -> "IncompleteFactor":
        """(I + (D⁻¹U)ᴴ)(Dᴴ + (L D)ᴴ)"""
        inverse = self.inverse_pivots
        L, U = (_triangle(rows) for rows in (self.lower, self.upper))
        scaled = sp.diags_array(inverse) @ U, L @ sp.diags_array(1 / inverse)
        lower, upper = (kernel_rows(part.conj().T.tocsr()) for part in scaled)
        return IncompleteFactor(lower, upper, inverse.conj())


def _triangle(rows: Rows) -> sp.csr_array:
    starts, columns, values = rows
    signed, used = np.dtype(f"i{starts.itemsize}"), starts[-1]
    return sp.csr_array(
        (values[:used], columns[:used].view(signed), starts.view(signed)), (starts.size - 1,) * 2
    )

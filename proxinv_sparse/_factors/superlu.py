"""A sparse LU factor: SuperLU computes it and the compiled kernels apply it."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import splu

from .._algebra.blocks import seen_by
from .._algebra.matrix import kernel_rows
from .._kernels import structure, sweeps
from .._kernels.lanes import lane_groups
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from .abandoning import safe_at_exit

# Smaller matrices factor before anyone could press Ctrl-C, and a thread would cost them time.
_QUICK_SIZE = 4000
# SuperLU's own panels and supernodes are wider than pays on very sparse matrices.
_NARROW = {"panel_size": 6, "relax": 2}


class Singular(Exception):
    """Elimination met an exactly zero pivot."""


@dataclass(frozen=True)
class Factor:
    """Plain arrays, unlike SuperLU's own object: they pickle, and solve a block in one pass."""

    lower: tuple[Rows, ndarray]  #: strict triangle by columns, and inverse diagonal
    upper: tuple[Rows, ndarray]
    row_order: ndarray
    row_places: ndarray
    column_order: ndarray
    column_places: ndarray

    def solve(
        self, B: ndarray, adjoint: bool = False, before: ndarray | None = None, after: ndarray | None = None
    ) -> ndarray:
        """after * F⁻¹(before * B), or the same with Fᴴ."""
        B = B if before is None else before * B
        X = B.take(self.column_order if adjoint else self.row_order, axis=0)
        sweep = sweeps.solve_triangle_adjoint if adjoint else sweeps.solve_triangle
        first, second = (self.upper, self.lower) if adjoint else (self.lower, self.upper)
        block = seen_by(self.upper[1].dtype, X)
        for lanes in lane_groups(block.shape[1]):
            sweep(*first, True, block, lanes)
            sweep(*second, False, block, lanes)
        X = X.take(self.row_places if adjoint else self.column_places, axis=0)
        return X if after is None else np.multiply(X, after, out=X)

    @property
    def has_negative_pivot(self) -> bool:
        """With diagonal pivots of a Hermitian matrix, this means a negative eigenvalue."""
        return not np.array_equal(self.row_order, self.column_order) or bool(self.upper[1].real.min() < 0)


def factorize(A: sp.csc_array, diagonal_pivots: float | None, budget: Budget) -> Factor:
    """Factor A, which has sorted columns without duplicates.

    With `diagonal_pivots`, order symmetrically and take a diagonal entry as the pivot whenever it is
    that fraction of its column's largest. Otherwise use partial pivoting.
    """
    budget.check()
    if A.shape[0] <= _QUICK_SIZE and A.nnz <= 50 * _QUICK_SIZE:
        return _factorize(A, diagonal_pivots)
    return budget.wait_for(lambda: safe_at_exit(lambda: _factorize(A, diagonal_pivots)))


def _factorize(A: sp.csc_array, diagonal_pivots: float | None) -> Factor:
    try:
        if diagonal_pivots is None:
            lu = splu(A, **_NARROW)
        else:
            lu = splu(
                A,
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=diagonal_pivots,
                options={"SymmetricMode": True},
                **_NARROW,
            )
    except (RuntimeError, SystemError) as error:
        # SuperLU reports a failed allocation in several ways, and a structurally singular matrix in two.
        if "singular" in str(error) or "failed to factorize" in str(error):
            raise Singular from error
        raise MemoryError(f"the sparse factor does not fit in memory ({error})") from error
    return Factor(
        _triangle(lu.L),
        _triangle(lu.U),
        _inverse(lu.perm_r),
        lu.perm_r.astype(np.intp),
        _inverse(lu.perm_c),
        lu.perm_c.astype(np.intp),
    )


def _triangle(triangle: sp.csc_array) -> tuple[Rows, ndarray]:
    rows = kernel_rows(triangle)
    diagonal = structure.take_diagonal(*rows)
    if not abs(diagonal).min() > 1e-300:
        raise Singular
    return rows, 1 / diagonal


def _inverse(permutation: ndarray) -> ndarray:
    inverse = np.empty(permutation.size, np.intp)
    inverse[permutation] = np.arange(permutation.size)
    return inverse

"""An LU factor with partial pivoting, which SuperLU computes and our kernels apply."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy import ndarray
from scipy.sparse.linalg import splu

from .._algebra.blocks import TINY, random_block, seen_by
from .._algebra.matrix import Matrix, kernel_rows
from .._algebra.status import Unstable
from .._kernels import structure, sweeps
from .._kernels.lanes import lane_groups
from .._kernels.matching import maximum_matching
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from .._runtime.parallel import Crew
from .backend import NO_PINS, Backend, Cost, Fill, Pins, Scales

# SuperLU's own panels and supernodes are wider than pays on very sparse matrices.
_NARROW = {"panel_size": 6, "relax": 2}
# SuperLU does not say where it met an exact zero. Entries that are moved by the second show it as a pivot
# below the first.
_TINY_PIVOT, _JITTER = 1e-8, 1e-13
# Pinning some pivots changes the others, so the factor is made again until none is tiny.
_MOST_FACTORS = 12
# A matrix with fewer entries is factored before anyone could press Ctrl-C.
_QUICK_ENTRIES = 20_000


@dataclass(frozen=True)
class TriangularFactor:
    """Plain arrays, unlike SuperLU's own object: they solve a block in one pass."""

    lower: tuple[Rows, ndarray]  #: strict triangle by columns, and inverse diagonal
    upper: tuple[Rows, ndarray]
    row_order: ndarray  #: the matrix's row and column at each pivot
    column_order: ndarray
    pins: Pins
    indefinite, pins_diagonally = True, False

    @property
    def log_determinant(self) -> float:
        return -float(np.log(abs(self.upper[1])).sum())

    def solve(self, B: ndarray, adjoint: bool = False, scales: Scales | None = None) -> ndarray:
        B = B if scales is None else scales[0][:, None] * B
        source, target = (self.row_order, self.column_order)[:: -1 if adjoint else 1]
        X = B.take(source, axis=0)
        sweep = sweeps.solve_triangle_adjoint if adjoint else sweeps.solve_triangle
        first, second = (self.upper, self.lower) if adjoint else (self.lower, self.upper)
        block = seen_by(self.upper[1].dtype, X)
        for lanes in lane_groups(block.shape[1]):
            sweep(*first, True, block, lanes)
            sweep(*second, False, block, lanes)
        solved = np.zeros((target.size + self.pins[not adjoint].size, X.shape[1]), X.dtype)
        solved[target] = X
        return solved if scales is None else np.multiply(solved, scales[1][:, None], out=solved)


class SuperLU(Backend):
    pivots = True

    def cost(self, fill: Fill) -> Cost:
        pattern, words = self.pattern, self.pattern.matrix.dtype.itemsize / 8
        ordering = 6e-7 * pattern.size + 1e-9 * (pattern.hub_lengths**2).sum()
        factor = 3e-4 + ordering + 8e-8 * fill.entries * words + 3e-10 * fill.operations * words**2
        # Its copy and ours are held together for a moment, and its indices have 32 bits.
        room = 6 * (8 * words + 4) * fill.entries if fill.entries < 2**30 else np.inf
        return Cost(factor, 3e-5 + 4e-8 * pattern.size + 2e-9 * fill.entries * words, room)

    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> TriangularFactor:
        return pivoted_factor(matrix, pins, budget)


def pivoted_factor(matrix: Matrix, pins: Pins | None, budget: Budget) -> TriangularFactor:
    """Given `pins`, the matrix may have any shape and rank, and a regular square part of it is factored."""
    whole = matrix.csr.tocsc()
    whole.eliminate_zeros()
    rows, columns = (
        np.delete(np.arange(size), out) for size, out in zip(matrix.shape, pins or NO_PINS, strict=True)
    )
    for attempt in range(_MOST_FACTORS):
        rows, columns, part = _matched(whole, rows, columns)
        if not rows.size or (pins is None and part.shape != matrix.shape):
            break
        lu = _lu(part, budget)
        if is_jittered := lu is None and pins is not None:
            moves = random_block(part.nnz, 1, np.dtype(float), attempt)[:, 0]
            lu = _lu(sp.csc_array((part.data * (1 + _JITTER * moves), part.indices, part.indptr)), budget)
        if lu is None:
            break
        upper, rows, columns = lu.U, rows[np.argsort(lu.perm_r)], columns[np.argsort(lu.perm_c)]
        is_tiny = abs(upper.diagonal()) < (0 if pins is None else _TINY_PIVOT)
        if is_tiny.any():
            rows, columns = np.sort(rows[~is_tiny]), np.sort(columns[~is_tiny])
        elif is_jittered:
            break
        else:
            left_out = (
                np.delete(np.arange(size), kept)
                for size, kept in zip(matrix.shape, (rows, columns), strict=True)
            )
            return TriangularFactor(_triangle(lu.L), _triangle(upper), rows, columns, Pins(*left_out))
    raise Unstable


def _matched(whole: sp.csc_array, rows: ndarray, columns: ndarray) -> tuple[ndarray, ndarray, sp.csc_array]:
    """The largest part whose pattern can be regular. SuperLU may corrupt memory on any other."""
    part = whole if (rows.size, columns.size) == whole.shape else whole[:, columns][rows]
    if rows.size == columns.size and part.diagonal().all():
        return rows, columns, part
    partners = maximum_matching(part.indptr, part.indices, rows.size)
    kept_rows, kept_columns = np.flatnonzero(partners >= 0), np.sort(partners[partners >= 0])
    if (kept_rows.size, kept_columns.size) != part.shape:
        part = part[:, kept_columns][kept_rows]
    return rows[kept_rows], columns[kept_columns], part


def _lu(matrix: sp.csc_array, budget: Budget) -> Any:
    """None if a pivot is exactly zero."""

    def factored() -> Any:
        try:
            return splu(matrix, **_NARROW)
        except (RuntimeError, SystemError) as error:
            # It reports a failed allocation in several ways, and a singular matrix in two.
            if "singular" in str(error) or "failed to factorize" in str(error):
                return None
            raise MemoryError(f"the sparse factor does not fit in memory ({error})") from error

    budget.check()
    if matrix.nnz < _QUICK_ENTRIES:
        return factored()
    # Nothing can stop SuperLU. So it runs on a thread that the deadline and Ctrl-C do not wait for.
    apart = replace(budget, crew=Crew(daemon=True))
    lu = apart.result(apart.start(factored))
    with apart.crew:
        return lu


def _triangle(triangle: sp.csc_array) -> tuple[Rows, ndarray]:
    rows = kernel_rows(triangle)
    diagonal = structure.take_diagonal(*rows)
    if not abs(diagonal).min() > TINY:
        raise Unstable
    return rows, 1 / diagonal

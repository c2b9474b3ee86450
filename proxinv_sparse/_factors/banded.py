"""LAPACK's factors of a band, in reverse Cuthill-McKee order. A small problem then compiles no factor."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._algebra.blocks import seen_by
from .._algebra.matrix import Matrix
from .._algebra.status import Unstable
from .._kernels import sweeps
from .._kernels.lanes import lane_groups
from .._kernels.rows import Rows
from .._runtime.budget import Budget
from .._runtime.lazy import lazy
from .backend import NO_PINS, Backend, Cost, Factor, Pins, Scales, Symmetry

# It suits if the factor and its solves take no longer than this, which no more entries than these can.
_TRIFLING_SECONDS, _MOST_ENTRIES = 0.002, 50_000
# So few unknowns are not worth ordering.
_FEW = 32
# LAPACK solves for one column after another. From this many, our kernels take them together.
_WIDE = 8
# Cholesky's method stops at a pivot that vanishes. With the first on the diagonal, it is below the second.
_SHIFT, _TINY_PIVOT = 1e-13, 1e-8
# Pinning some pivots changes the others, so the factor is made again until none is tiny.
_MOST_FACTORS = 12


@dataclass(frozen=True)
class BandFactor:
    """Of the part of a matrix with these rows and columns, in this order."""

    rows: ndarray
    columns: ndarray
    pins: Pins
    band: ndarray
    #: For an LU factor, the band's widths below and above the diagonal, and the row exchanges.
    pivoting: tuple[int, int, ndarray] | None = None

    @property
    def indefinite(self) -> bool:
        return self.pivoting is not None

    @property
    def pins_diagonally(self) -> bool:
        return self.pivoting is None

    @property
    def log_determinant(self) -> float:
        if self.pivoting is None:
            return 2 * float(np.log(self.band[0].real).sum())
        below, above, _ = self.pivoting
        return float(np.log(abs(self.band[below + above])).sum())

    @lazy
    def _triangle(self) -> tuple[Rows, ndarray]:
        """Cholesky's factor by columns without its diagonal, and one over that."""
        depth, size = self.band.shape
        rows = np.minimum(np.arange(size)[:, None] + np.arange(1, depth), size - 1).astype(np.uint32)
        starts = np.arange(size + 1, dtype=np.uint32) * (depth - 1)
        return (starts, rows.ravel(), self.band[1:].T.ravel()), 1 / self.band[0]

    def solve(self, B: ndarray, adjoint: bool = False, scales: Scales | None = None) -> ndarray:
        source, target = (self.columns, self.rows) if adjoint else (self.rows, self.columns)
        given = B if scales is None else scales[0][:, None] * B
        given, is_real = seen_by(self.band.dtype, given.take(source, axis=0)), self.band.dtype.kind != "c"
        X = np.zeros(B.shape, B.dtype)
        if not given.size:
            return X
        if self.pivoting is None and given.shape[1] >= _WIDE:
            solved = given
            for lanes in lane_groups(given.shape[1]):
                sweeps.solve_triangle(*self._triangle, True, solved, lanes)
                sweeps.solve_triangle_adjoint(*self._triangle, False, solved, lanes)
        elif self.pivoting is None:
            solved, _ = (lapack.dpbtrs if is_real else lapack.zpbtrs)(self.band, given, lower=1)
        else:
            below, above, exchanges = self.pivoting
            solve = lapack.dgbtrs if is_real else lapack.zgbtrs
            solved, _ = solve(self.band, below, above, given, exchanges, trans=2 * adjoint)
        seen_by(self.band.dtype, X)[target] = solved
        return X if scales is None else np.multiply(X, scales[1][:, None], out=X)


class Banded(Backend):
    @property
    def pivots(self) -> bool:
        return not self._looks_definite

    @property
    def is_suitable(self) -> bool:
        if not 0 < self.pattern.entries <= _MOST_ENTRIES:
            return False
        return self._cost.factor_seconds + self._cost.of_solves(self.solves) <= _TRIFLING_SECONDS

    @lazy
    def _order(self) -> ndarray:
        pattern = self.pattern
        if pattern.size <= _FEW:
            return np.arange(pattern.size)
        links = pattern.matrix.with_values(np.ones(pattern.entries)).csr
        return reverse_cuthill_mckee(links, pattern.symmetry is not Symmetry.NONE).astype(np.intp)

    @lazy
    def _looks_definite(self) -> bool:
        pattern = self.pattern
        is_plausible = pattern.symmetry is Symmetry.HERMITIAN and pattern.is_quasi_definite
        return is_plausible and bool(pattern.matrix.diagonal.real.min() >= 0)

    @lazy
    def _cost(self) -> Cost:
        pattern, words = self.pattern, self.pattern.matrix.dtype.itemsize / 8
        width = pattern.size
        if pattern.size > _FEW:
            rows, columns, _ = _entries(pattern.matrix, self._order, self._order)
            width = int(abs(rows - columns).max()) + 1
        stored = pattern.size * width * words * (1 if self._looks_definite else 3)
        factor = 5e-5 + 1e-7 * pattern.size + 2e-8 * pattern.entries + (2e-9 + 5e-11 * width * words) * stored
        return Cost(factor, 1e-5 + 3e-8 * pattern.size + 5e-10 * stored, 8 * stored, column_share=0.8)

    def costs(self, budget: Budget) -> Iterator[Cost]:
        yield self._cost

    def factor(self, matrix: Matrix, pins: Pins | None, budget: Budget) -> Factor:
        if self._looks_definite:
            return _cholesky(matrix, self._order, pins)
        return _lu(matrix, self._order, pins)


def _cholesky(matrix: Matrix, order: ndarray, pins: Pins | None) -> BandFactor:
    factor = lapack.zpbtrf if matrix.dtype.kind == "c" else lapack.dpbtrf
    kept, shift = _without(order, (pins or NO_PINS).columns), 0.0
    for _ in range(_MOST_FACTORS):
        rows, columns, values = _entries(matrix, kept, kept)
        depths = rows - columns
        band, is_lower = np.zeros((depths.max(initial=0) + 1, kept.size), matrix.dtype, "F"), depths >= 0
        band[depths[is_lower], columns[is_lower]] = values[is_lower]
        band[0] += shift
        band, stopped = factor(band, lower=1, overwrite_ab=1)
        if stopped and (shift or pins is None):
            break
        is_tiny = band[0].real ** 2 < (0 if pins is None else _TINY_PIVOT)
        if stopped:
            shift = _SHIFT
        elif shift or is_tiny.any():
            kept, shift = kept[~is_tiny], 0.0
        else:
            left_out = _others(kept, order.size)
            return BandFactor(kept, kept, Pins(left_out, left_out), band)
    raise Unstable


def _lu(matrix: Matrix, order: ndarray, pins: Pins | None) -> BandFactor:
    factor = lapack.zgbtrf if matrix.dtype.kind == "c" else lapack.dgbtrf
    kept_rows, kept_columns = (_without(order, pinned) for pinned in pins or NO_PINS)
    for _ in range(_MOST_FACTORS):
        if not 0 < kept_rows.size == kept_columns.size:
            break
        rows, columns, values = _entries(matrix, kept_rows, kept_columns)
        depths = rows - columns
        below, above = int(depths.max(initial=0)), -int(depths.min(initial=0))
        band = np.zeros((2 * below + above + 1, kept_rows.size), matrix.dtype, "F")
        band[below + above + depths, columns] = values
        band, exchanges, is_singular = factor(band, below, above, overwrite_ab=1)
        if is_singular and pins is None:
            break
        is_tiny = abs(band[below + above]) < (0 if pins is None else _TINY_PIVOT)
        if not is_tiny.any():
            left_out = Pins(_others(kept_rows, order.size), _others(kept_columns, order.size))
            return BandFactor(kept_rows, kept_columns, left_out, band, (below, above, exchanges))
        pivot_rows = kept_rows.tolist()
        for step, other in enumerate(exchanges.tolist()):
            pivot_rows[step], pivot_rows[other] = pivot_rows[other], pivot_rows[step]
        kept_rows, kept_columns = _without(kept_rows, np.array(pivot_rows)[is_tiny]), kept_columns[~is_tiny]
    raise Unstable


def _entries(matrix: Matrix, rows: ndarray, columns: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The row, column and value of each entry in this part of the matrix, numbered within the part."""
    csr, places = matrix.csr, np.full((2, matrix.shape[0]), -1)
    places[0, rows], places[1, columns] = np.arange(rows.size), np.arange(columns.size)
    i, j = places[0].repeat(csr.indptr[1:] - csr.indptr[:-1]), places[1].take(csr.indices)
    if rows.size == matrix.shape[0]:
        return i, j, csr.data
    is_inside = (i >= 0) & (j >= 0)
    return i[is_inside], j[is_inside], csr.data[is_inside]


def _without(order: ndarray, gone: ndarray) -> ndarray:
    return order[~np.isin(order, gone)] if gone.size else order


def _others(kept: ndarray, size: int) -> ndarray:
    return np.flatnonzero(np.bincount(kept, minlength=size) == 0) if kept.size < size else NO_PINS.rows

"""A matrix whose entries are at hand, applied by the compiled kernels."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._kernels import products, structure
from .._kernels.columns import sum_of_parts
from .._kernels.lanes import product_groups
from .._kernels.pieces import label_columns
from .._kernels.rows import Rows
from .._kernels.sharing import grain_of, part_count
from .._runtime.lazy import lazy
from .._runtime.team import seats
from .blocks import EPS, seen_by
from .operator import Operator
from .space import LOCAL, Space
from .sparse_blocks import Blocks

#: Assembly leaves a symmetric form's matrix unsymmetric by a few roundings.
ASSEMBLY_NOISE = 1e-14
#: In a semidefinite matrix |aᵢⱼ|² ≤ aᵢᵢ aⱼⱼ, but for rounding in single precision.
GREATEST_COUPLING = 1 + 1e-6
#: The rounding in a sum of more terms than this grows as the root of their number.
SHORT_SUM = 64


def kernel_rows(compressed: sp.csr_array | sp.csc_array) -> Rows:
    """The three arrays of a compressed matrix, with the unsigned indices that spare kernels a sign test."""
    unsigned = np.uint32 if compressed.indices.itemsize == 4 else np.uint64
    return compressed.indptr.view(unsigned), compressed.indices.view(unsigned), compressed.data


class Walk(NamedTuple):
    """What a breadth-first walk through a symmetric pattern shows."""

    components: ndarray
    depth: int
    #: The sums over the components of the square and the cube of the widest level.
    width_squares: float
    width_cubes: float

    @property
    def is_mesh(self) -> bool:
        """A network has so few levels that their widths say nothing of its factor."""
        return self.depth**4 > 2 * self.components.size


class Matrix(Operator):
    compensates = True

    def __init__(self, csr: sp.csr_array) -> None:
        """`csr` has sorted rows without duplicates, and nobody changes it afterwards."""
        self.csr, self.rows = csr, kernel_rows(csr)
        self.shape, self.dtype = csr.shape, csr.dtype
        height = csr.shape[0]
        self._cut = height, grain_of(height, csr.data.size + height)  # how a pass over it is shared out
        self._parts = part_count(*self._cut)

    @property
    def entries(self) -> Self:
        return self

    def _output(self, X: ndarray, out: ndarray | None) -> ndarray:
        return np.empty((self.shape[0], X.shape[1]), X.dtype) if out is None else out

    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        out = self._output(X, out)
        source, target = seen_by(self.dtype, X), seen_by(self.dtype, out)
        for lanes in product_groups(source.shape[1]):
            products.multiply(*self._cut, self.rows, source, target, lanes)
        return out

    def apply_add(self, X: ndarray, a: float, B: ndarray, b: float, out: ndarray | None = None) -> ndarray:
        out = self._output(X, out)
        source, target, added = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, B)
        for lanes in product_groups(source.shape[1]):
            products.multiply_add(*self._cut, self.rows, source, target, added, a, b, lanes)
        return out

    def apply_shifted(self, X: ndarray, shift: float, out: ndarray) -> ndarray:
        dots = np.empty((self._parts, X.shape[1]), X.dtype)
        source, target, sums = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, dots)
        for lanes in product_groups(source.shape[1]):
            products.multiply_shifted(*self._cut, self.rows, source, target, sums, shift, lanes)
        total = dots[0] if self._parts == 1 else sum_of_parts(dots)
        return self.space.total(total.real + total.imag if X.dtype.kind == "c" else total)

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        if not precise:
            return super().residual(D, X)
        out = np.empty_like(D)
        source, target, data = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, D)
        for lanes in product_groups(source.shape[1]):
            products.compensated_residual(*self._cut, self.rows, source, target, data, lanes)
        return out

    def _new_adjoint(self) -> Self:
        if self._defects[0] == 0:
            return self
        if self._parts == 1 and self.shape[0] == self.shape[1]:
            csr = self._csr_with(*structure.transpose_square(*self.rows))
        elif self._parts == 1 or seats() == 1 or self.csr.indices.itemsize > 4:
            csr = self.csr.conj(copy=False).T.tocsr()
        else:
            csr = Blocks.of(self.csr).adjoint().tocsr()
        adjoint = type(self)(csr)
        adjoint.__dict__.update(_sizes=self._sizes)
        return adjoint

    @lazy
    def _sizes(self) -> tuple[float, float, int, float]:
        if self._parts == 1 or not self.is_hermitian:
            return structure.measure(*self.rows, self.shape[1])
        sizes = self._survey[2]  # the columns are like the rows
        square, row_sum, longest, _ = sizes.max(axis=0).tolist()
        return square**0.5, row_sum, int(longest), float(sum_of_parts(sizes)[3])

    @lazy
    def _survey(self) -> tuple[ndarray, ndarray, ndarray]:
        found = np.empty(self.shape[0], self.dtype), np.empty(self.shape[0]), np.empty((self._parts, 4))
        structure.survey_rows(*self._cut, self.rows, *found)
        return found

    @lazy
    def rounding(self) -> float:
        _, upper, longest, _ = self._sizes
        return EPS * upper * max(1.0, (longest / SHORT_SUM) ** 0.5)

    @lazy
    def norm(self) -> float:
        return self.norm_between(*self._sizes[:2])

    @property
    def absolute_sum(self) -> float:
        return self._sizes[3]

    @lazy
    def diagonal(self) -> ndarray:
        return self._survey[0][: min(self.shape)]

    @lazy
    def _defects(self) -> tuple[float, float]:
        if self.shape[0] != self.shape[1]:
            return np.inf, np.inf
        return self._defects_of(self.rows[2])

    def _defects_of(self, values: ndarray) -> tuple[float, float]:
        rows = *self.rows[:2], values
        size, threads = self.shape[0], 1 if self._parts == 1 else seats()
        # Any cut finds the same. Parts are long, since each must first skip what other threads have passed.
        cut = size, max(self._cut[1], size // (2 * threads) + 1)
        passed, roots = np.zeros((threads, size), self.rows[0].dtype), np.sqrt(self.pivot_sizes)
        defects = np.empty((part_count(*cut), 2))
        structure.semidefinite_defects(*cut, rows, roots, ASSEMBLY_NOISE, passed, defects)
        return tuple((defects[0] if self._parts == 1 else defects.max(axis=0)).tolist())

    @lazy
    def multipliers(self) -> ndarray:
        """Which rows of a square matrix have entries, but none on the diagonal."""
        return (self.diagonal == 0) & (self.rows[0][1:] > self.rows[0][:-1])

    @lazy
    def pivot_sizes(self) -> ndarray:
        """|diag M|, with the diagonal of the Schur complement in a saddle point's zero block."""
        sizes = abs(self.diagonal)
        if sizes.all() or not self.multipliers.any():
            return sizes
        with np.errstate(over="ignore", under="ignore"):
            squares = self._csr_with(*self.rows[:2], abs(self.csr.data) ** 2)
            schur = squares @ np.divide(1.0, sizes, out=np.zeros(sizes.size), where=sizes > 0)
        return np.where(self.multipliers, np.nan_to_num(schur, posinf=0.0), sizes)

    @lazy
    def is_symmetric(self) -> bool:
        """Without conjugation, as the matrix of a damped wave is."""
        if self.dtype.kind != "c" or self.shape[0] != self.shape[1]:
            return self.is_hermitian
        parts = (np.ascontiguousarray(part) for part in (self.csr.data.real, self.csr.data.imag))
        return all(self._defects_of(part)[0] <= ASSEMBLY_NOISE for part in parts)

    @property
    def is_hermitian(self) -> bool:
        return self._defects[0] <= ASSEMBLY_NOISE

    @lazy
    def semidefinite_diagonal(self) -> ndarray | None:
        plausible = self.is_hermitian and self._defects[1] <= GREATEST_COUPLING
        if plausible and self.diagonal.real.min() >= 0 and not self.multipliers.any():
            return np.ascontiguousarray(self.diagonal.real)
        return None

    @lazy
    def row_sizes(self) -> ndarray:
        return self._survey[1]

    @lazy
    def walk(self) -> Walk:
        return Walk(*structure.breadth_first(*self.rows[:2], self.shape[0]))

    @lazy
    def pieces(self) -> ndarray:
        labels = np.empty(self.shape[1], self.csr.indices.dtype)
        label_columns(self.csr.indptr, self.csr.indices, labels)
        return labels

    def damped(self, damp: float) -> "Matrix":
        return as_matrix(
            sp.vstack([self.csr, damp * sp.eye_array(self.shape[1], format="csr")], format="csr")
        )

    def ruiz_factors(self) -> tuple[ndarray, ndarray]:
        """Row and column factors that bring the largest entry of each line near 1."""
        return structure.equilibrate(*self.rows, self.shape[1])

    def magnitudes(self, X: ndarray) -> ndarray:
        return self.with_values(abs(self.csr.data)).apply(np.ascontiguousarray(abs(X)))

    def rescaled(self, rows: ndarray, columns: ndarray) -> "Matrix":
        """diag(rows) M diag(columns)"""
        return self.with_values(structure.rescale(*self.rows, rows, columns))

    def with_values(self, values: ndarray) -> "Matrix":
        return Matrix(self._csr_with(*self.rows[:2], values))

    def _csr_with(self, starts: ndarray, columns: ndarray, values: ndarray) -> sp.csr_array:
        """Of this shape. SciPy's checks of the indices would take longer than a small product."""
        csr, index = object.__new__(type(self.csr)), self.csr.indices.dtype
        vars(csr).update(vars(self.csr), indptr=starts.view(index), indices=columns.view(index), data=values)
        return csr

    def shifted(self, shifts: ndarray | float) -> "Matrix":
        """M + diag(shifts), with every diagonal entry stored, so that all shifts give one pattern."""
        shifts = np.zeros(self.shape[0]) + shifts
        if self.diagonal.all():
            values = np.empty_like(self.csr.data)
            structure.shift_diagonal(*self._cut, self.rows, shifts, values)
            return self.with_values(values)
        starts, columns, values = structure.add_diagonal(*self.rows, shifts)
        return Matrix(with_narrow_indices(sp.csr_array((values, columns, starts), shape=self.shape)))


def without_zeros(sizes: ndarray, space: Space = LOCAL) -> ndarray:
    """Sizes to scale by: an empty row or column takes that of the largest."""
    return sizes if space.least(sizes) > 0 else np.where(sizes > 0, sizes, space.largest(sizes))


def nearest_powers_of_two(factors: ndarray) -> ndarray:
    """Scaling by a power of two rounds nothing."""
    return np.ldexp(0.5, np.frexp(factors * 2**0.5)[1])


def as_matrix(entries: sp.sparray | ndarray) -> Matrix:
    """Wrap a matrix that the solver built itself."""
    csr = sp.csr_array(entries)
    csr.sum_duplicates()
    csr.data = np.ascontiguousarray(csr.data)  # a real part is a view with gaps, which kernels would misread
    return Matrix(with_narrow_indices(csr))


def tidy_copy(given: sp.csr_array) -> sp.csr_array | None:
    """A copy in one shared pass, if it is large, in double precision, and has nothing to mend or refuse."""
    starts, columns, values = given.indptr, given.indices, given.data
    height, width = given.shape
    cut = height, grain_of(height, values.size)
    if cut[1] > height or values.dtype not in (float, complex) or max(height, width, values.size) >= 2**31:
        return None
    if not (
        starts.shape == (height + 1,) and columns.shape == values.shape == (starts[-1],) and starts[0] == 0
    ):
        return None
    if not (starts.dtype == columns.dtype and starts.dtype in (np.int32, np.int64)):
        return None
    csr, is_tidy = sp.csr_array(given.shape, dtype=values.dtype), np.zeros(part_count(*cut), bool)
    csr.indptr, csr.indices, csr.data = (
        starts.astype(np.int32),
        np.empty(values.size, np.int32),
        np.empty_like(values),
    )
    structure.copy_tidy_rows(*cut, (starts, columns, values), width, csr.indices, csr.data, is_tidy)
    return csr if is_tidy.all() else None


def with_narrow_indices(csr: sp.csr_array) -> sp.csr_array:
    """32-bit indices where they suffice: they are faster, and all that SuperLU takes."""
    if max(csr.nnz, *csr.shape) < 2**31:
        csr.indices, csr.indptr = (
            csr.indices.astype(np.int32, copy=False),
            csr.indptr.astype(np.int32, copy=False),
        )
    return csr

"""A matrix whose entries are at hand, applied by the compiled kernels."""

from copy import copy

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._kernels import products, structure
from .._kernels.lanes import lane_groups
from .._kernels.rows import Rows
from .._runtime.lazy import lazy
from .blocks import EPS, seen_by
from .operator import Operator

# Assembly leaves a symmetric form's matrix unsymmetric by a few roundings.
_ASSEMBLY_NOISE = 1e-14


def kernel_rows(compressed: sp.csr_array | sp.csc_array) -> Rows:
    """The three arrays of a compressed matrix, with the unsigned indices that spare kernels a sign test."""
    unsigned = np.uint32 if compressed.indices.itemsize == 4 else np.uint64
    return compressed.indptr.view(unsigned), compressed.indices.view(unsigned), compressed.data


class Matrix(Operator):
    compensates = True

    def __init__(self, csr: sp.csr_array) -> None:
        """`csr` has sorted rows without duplicates, and nobody changes it afterwards."""
        self.csr, self.rows = csr, kernel_rows(csr)
        self.shape, self.dtype = csr.shape, csr.dtype

    def _output(self, X: ndarray, out: ndarray | None) -> ndarray:
        return np.empty((self.shape[0], X.shape[1]), X.dtype) if out is None else out

    def apply(self, X: ndarray, out: ndarray | None = None) -> ndarray:
        out = self._output(X, out)
        source, target = seen_by(self.dtype, X), seen_by(self.dtype, out)
        for lanes in lane_groups(source.shape[1]):
            products.multiply(self.rows, source, target, lanes)
        return out

    def apply_add(self, X: ndarray, a: float, B: ndarray, b: float, out: ndarray | None = None) -> ndarray:
        out = self._output(X, out)
        source, target, added = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, B)
        for lanes in lane_groups(source.shape[1]):
            products.multiply_add(self.rows, source, target, added, a, b, lanes)
        return out

    def apply_shifted(self, X: ndarray, shift: float, out: ndarray) -> ndarray:
        dots = np.empty((1, X.shape[1]), X.dtype)
        source, target, sums = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, dots)
        for lanes in lane_groups(source.shape[1]):
            products.multiply_shifted(self.rows, source, target, sums, shift, lanes)
        return dots[0].real + dots[0].imag if X.dtype.kind == "c" else dots[0]

    def residual(self, D: ndarray, X: ndarray, precise: bool = False) -> ndarray:
        if not precise:
            return super().residual(D, X)
        out = np.empty_like(D)
        source, target, data = seen_by(self.dtype, X), seen_by(self.dtype, out), seen_by(self.dtype, D)
        for lanes in lane_groups(source.shape[1]):
            products.compensated_residual(self.rows, source, target, data, lanes)
        return out

    @lazy
    def adjoint(self) -> "Matrix":
        if self._defects[0] == 0:
            return self
        adjoint = Matrix(self.csr.conj(copy=False).T.tocsr())
        adjoint.__dict__.update(adjoint=self, _sizes=self._sizes)
        return adjoint

    @lazy
    def _sizes(self) -> tuple[float, float, int, float]:
        return structure.measure(*self.rows, self.shape[1])

    @lazy
    def rounding(self) -> float:
        _, upper, longest, _ = self._sizes
        return EPS * upper * max(1.0, longest**0.5 / 8)

    @lazy
    def norm(self) -> float:
        lower, upper = self._sizes[:2]
        return (lower * upper) ** 0.5 if upper <= 6 * lower else max(lower, self.power_norm(rounds=4))

    @property
    def absolute_sum(self) -> float:
        return self._sizes[3]

    @lazy
    def diagonal(self) -> ndarray:
        return self.csr.diagonal()

    @lazy
    def _defects(self) -> tuple[float, float]:
        if self.shape[0] != self.shape[1]:
            return np.inf, np.inf
        return structure.semidefinite_defects(*self.rows, np.sqrt(abs(self.diagonal)), _ASSEMBLY_NOISE)

    @property
    def is_hermitian(self) -> bool:
        return self._defects[0] <= _ASSEMBLY_NOISE

    @lazy
    def semidefinite_diagonal(self) -> ndarray | None:
        if self.is_hermitian and self._defects[1] <= 1 + 1e-6 and self.diagonal.real.min() >= 0:
            return np.ascontiguousarray(self.diagonal.real)
        return None

    @property
    def has_singular_minor(self) -> bool:
        """A semidefinite matrix with a singular 2×2 block on its diagonal is itself singular."""
        return self._defects[1] >= 1 - 4 * EPS

    @lazy
    def row_sizes(self) -> ndarray:
        return structure.row_peaks(self.rows[0], self.rows[2])

    def damped(self, damp: float) -> "Matrix":
        return as_matrix(
            sp.vstack([self.csr, damp * sp.eye_array(self.shape[1], format="csr")], format="csr")
        )

    @lazy
    def equilibration(self) -> tuple[ndarray, ndarray]:
        """Row and column factors that even out the sizes of the entries."""
        diagonal = self.semidefinite_diagonal
        if diagonal is not None:
            factors = nearest_powers_of_two(without_zeros(diagonal) ** -0.5)
            return factors, factors
        rows, columns = structure.equilibrate(*self.rows, self.shape[1])
        return nearest_powers_of_two(rows), nearest_powers_of_two(columns)

    def rescaled(self, rows: ndarray, columns: ndarray) -> "Matrix":
        """diag(rows) M diag(columns)"""
        csr = copy(self.csr)  # shares the indices, and skips SciPy's checks of them
        csr.data = structure.rescale(*self.rows, rows, columns)
        return Matrix(csr)


def without_zeros(sizes: ndarray) -> ndarray:
    """Sizes to scale by: an empty row or column takes that of the largest."""
    return sizes if sizes.min() > 0 else np.where(sizes > 0, sizes, sizes.max())


def nearest_powers_of_two(factors: ndarray) -> ndarray:
    """Scaling by a power of two rounds nothing."""
    return np.ldexp(0.5, np.frexp(factors * 2**0.5)[1])


def as_matrix(entries: sp.sparray | ndarray) -> Matrix:
    """Wrap a matrix that the solver built itself."""
    csr = sp.csr_array(entries)
    csr.sum_duplicates()
    return Matrix(with_narrow_indices(csr))


def with_narrow_indices(csr: sp.csr_array) -> sp.csr_array:
    """32-bit indices where they suffice: they are faster, and all that PyAMG and SuperLU take."""
    if max(csr.nnz, *csr.shape) < 2**31:
        csr.indices, csr.indptr = (
            csr.indices.astype(np.int32, copy=False),
            csr.indptr.astype(np.int32, copy=False),
        )
    return csr

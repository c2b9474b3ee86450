"""Bring a matrix to the form that the iterative solvers know, where it differs only on the surface."""

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._kernels import walks
from .matrix import Matrix, as_matrix, kernel_rows, without_zeros

# Weights that spread further are those of a strong wind, whose residuals they would drown.
_MOST_SPREAD = 1e6
_SAMPLE_ROWS = 3000
# Each extra row costs a null vector, and the rows must be few enough for the rest to set the matrix's kind.
_MOST_EXTRA_ROWS, _EXTRA_SHARE = 16, 0.005


def filled(matrix: Matrix) -> Matrix:
    """With a diagonal entry for each empty row or column, to precondition by."""
    if (
        matrix.diagonal.all()
        or not (is_empty := (matrix.row_sizes == 0) | (matrix.adjoint.row_sizes == 0)).any()
    ):
        return matrix
    return as_matrix(matrix.csr + sp.diags_array(is_empty * matrix.diagonal[abs(matrix.diagonal).argmax()]))


def rows_of_square_part(tall: Matrix) -> ndarray | None:
    """Marks all rows but a few extra ones, if the others make a square matrix with a full diagonal."""
    (height, width), csr = tall.shape, tall.csr
    if not 0 < height - width <= min(_MOST_EXTRA_ROWS, _EXTRA_SHARE * height):
        return None
    kept, column = np.ones(height, bool), 0
    for extra in range(height - width + 1):
        gaps = np.flatnonzero(csr.diagonal(-extra)[column:] == 0)
        if not gaps.size:
            kept[width + extra :] = False
            return kept
        column += gaps[0]
        kept[column + extra] = False
    return None


def with_zero_columns(tall: Matrix, kept: ndarray) -> Matrix:
    """The square matrix whose `kept` columns are those of `tall`."""
    csr = tall.csr
    return as_matrix(
        sp.csr_array((csr.data, np.flatnonzero(kept)[csr.indices], csr.indptr), (kept.size,) * 2)
    )


def symmetrising_weights(matrix: Matrix) -> ndarray | None:
    """Factors for the rows, signs included, that make a real unsymmetric matrix symmetric, if there are any.

    They undo a scaling of its columns too, since D⁻¹(A D) is symmetric if A is, up to a scaling of both
    sides.
    """
    if matrix.dtype.kind == "c" or matrix.is_hermitian:
        return None
    if matrix.space.is_distributed:  # nobody has the graph, so only a saddle point's sign is tried
        signs, ones = np.where(matrix.multipliers, -1.0, 1.0), np.ones(matrix.held_shape[1])
        return signs if matrix.space.count(signs < 0) and matrix.rescaled(signs, ones).is_hermitian else None
    sample = sample_of(matrix.csr)
    if sample is not None and _signed_weights(as_matrix(sample)) is None:
        return None
    if (weights := _signed_weights(matrix)) is None:
        return None
    return weights if matrix.rescaled(weights, np.ones(weights.size)).is_hermitian else None


def _signed_weights(matrix: Matrix) -> ndarray | None:
    sizes = without_zeros(matrix.row_sizes) * np.where(matrix.diagonal < 0, -1, 1)
    return balancing_weights(matrix.csr, sizes, _MOST_SPREAD) if matrix.csr.nnz else np.ones(sizes.size)


def sample_of(csr: sp.csr_array) -> sp.csr_array | None:
    """A block on the diagonal of a large matrix. It is symmetric after weighting if the whole is."""
    part = slice(csr.shape[0] // 2, csr.shape[0] // 2 + _SAMPLE_ROWS)
    return csr[part, part] if csr.shape[0] > 4 * _SAMPLE_ROWS else None


def balancing_weights(csr: sp.csr_array, sizes: ndarray, most_spread: float) -> ndarray | None:
    """w with wᵢ mᵢⱼ = wⱼ mⱼᵢ to a few digits, for rows of these signed `sizes`."""
    weights, pairs = np.zeros(sizes.size), as_matrix(csr + 1j * csr.T).csr
    if not walks.balancing_weights(kernel_rows(pairs), sizes, weights, np.empty(sizes.size, np.int64)):
        return None
    return weights if abs(weights).max() / most_spread <= abs(weights).min() else None

"""Many programs export one triangle of a symmetric matrix, and do not say so."""

import numpy as np
import scipy.sparse as sp

from .assembly import Symmetry, Table, check_size, from_entries

TAKEN_AS_WHOLE = (
    "and was taken as the whole matrix. "
    "If it is half of a symmetric one, pass symmetry='symmetric'; if not, symmetry='general'"
)


def mirrored(matrix: sp.csr_array, symmetry: Symmetry) -> sp.csr_array:
    """With the triangle that `symmetry` implies. If both are there, they must agree."""
    if symmetry == "general":
        return matrix
    check_size(matrix.shape, matrix.nnz, symmetry, None)
    entries = matrix.tocoo()
    entries.eliminate_zeros()
    return from_entries(matrix.shape, entries.row, entries.col, entries.data, symmetry, lambda entry: None)


def lone_triangle(matrix: sp.csr_array, *, declared_general: bool) -> str | None:
    """A warning if the entries lie on one side of the diagonal, as half of a symmetric matrix would.

    A file that is declared general is doubted only if it looks like half of a stiffness matrix.
    """
    filled = np.flatnonzero(np.diff(matrix.indptr))
    # The indices are sorted, so the ends of the rows settle nearly every matrix without a pass over it.
    below = (matrix.indices[matrix.indptr[filled]] < filled).any()
    above = (matrix.indices[matrix.indptr[filled + 1] - 1] > filled).any()
    if below == above:
        return None
    square = matrix.shape[0] == matrix.shape[1]
    if declared_general:
        if not (square and has_definite_pairs(matrix)):
            return None
    elif not square and matrix.diagonal().any():  # triplets with no diagonal are one row or column short
        return None
    return f"only the {'upper' if above else 'lower'} triangle has entries, {TAKEN_AS_WHOLE}"


def has_definite_pairs(table: Table) -> bool:
    """Whether each 2 x 2 principal block of a symmetric matrix, or of a mirrored triangle, is definite."""
    diagonal = table.diagonal().real
    if (diagonal > 0).any() and (diagonal < 0).any():
        return False
    entries, roots = sp.coo_array(table), np.sqrt(abs(diagonal))
    small = abs(entries.data) < roots[entries.row] * roots[entries.col]
    return bool((small | (entries.row == entries.col) | (entries.data == 0)).all())


def is_upper_half(matrix: sp.csr_array) -> bool:
    """Whether it could be PETSc's SBAIJ: symmetric blocks on the diagonal, and more only above."""
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    filled = np.flatnonzero(lengths)
    firsts = matrix.indices[matrix.indptr[filled]]
    widths = (width for width in range(1, lengths.max(initial=0) + 1) if size % width == 0)
    width = next((width for width in widths if (firsts >= filled - filled % width).all()), None)
    if width is None or matrix.shape[1] != size:
        return False
    entries = matrix.tocoo()
    inside = entries.row // width == entries.col // width
    blocks = sp.csr_array((abs(entries.data) * inside, entries.coords), shape=matrix.shape)
    # Assembly rounds the two halves of a block differently.
    return bool(entries.data[~inside].any() and abs(blocks - blocks.T).max() <= 1e-12 * blocks.max())

"""Many programs export one triangle of a symmetric matrix, and do not say so."""

import numpy as np
import scipy.sparse as sp

from .assembly import Symmetry, from_entries
from .errors import FileFormatError
from .limits import require_sparse_memory


def mirrored(matrix: sp.csr_array, symmetry: Symmetry) -> sp.csr_array:
    """With the triangle that `symmetry` implies. If both are there, they must agree."""
    if symmetry == "general":
        return matrix
    height, width = matrix.shape
    if height != width:
        raise FileFormatError(f"symmetry={symmetry!r} needs a square matrix, not {height} x {width}")
    require_sparse_memory(matrix.shape, 2 * matrix.nnz)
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
    diagonal, square = matrix.diagonal(), matrix.shape[0] == matrix.shape[1]
    if declared_general:
        if not (square and _could_be_definite(matrix, diagonal.real)):
            return None
    elif not square and diagonal.any():  # triplets with no diagonal come out one row or column short
        return None
    return (
        f"only the {'upper' if above else 'lower'} triangle has entries, and was taken as the whole matrix. "
        "If it is half of a symmetric one, pass symmetry='symmetric'; if not, symmetry='general'"
    )


def _could_be_definite(triangle: sp.csr_array, diagonal: np.ndarray) -> bool:
    """Whether each 2 x 2 principal block of the mirrored triangle is definite."""
    if (diagonal > 0).any() and (diagonal < 0).any():
        return False
    entries, roots = triangle.tocoo(), np.sqrt(abs(diagonal))
    small = abs(entries.data) < roots[entries.row] * roots[entries.col]
    return bool((small | (entries.row == entries.col) | (entries.data == 0)).all())

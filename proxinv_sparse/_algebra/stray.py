"""Rows and columns that seem to have cancelled to rounding."""

import numpy as np
from numpy import ndarray

from . import blocks
from .matrix import Matrix

# Cancellation leaves a line between these shares of those it crosses. No other may come near them.
_FAINTEST, _ROUNDING, _CLEAR = 1e-19, 1e-14, 1e-9
# More than this many, and more than this share of all, are a block in other units.
_FEW, _SMALL_SHARE = 4, 0.05
# A change of units shrinks a diagonal entry twice over, and a constraint has none.
_SQUARED = 1e-6
# A difference that cancelled has no more significant bits than this. A change of units keeps them all.
_BITS_LEFT = 12


def stray_rows(matrix: Matrix) -> ndarray:
    """A few rows whose entries are at the rounding level of their columns, and far below all other rows."""
    sizes, none = matrix.row_sizes, np.zeros(0, int)
    if not ((sizes > 0) & (sizes <= _ROUNDING * sizes.max())).any():
        return none
    entries, peaks = matrix.csr.tocoo(), matrix.adjoint.row_sizes
    square = matrix.shape[0] == matrix.shape[1]
    crossed = peaks[entries.col]
    if square:
        # Where its column is as small, a row may be a soft one among constraints, which have no diagonal.
        both = peaks <= sizes / _CLEAR
        crossed = np.where(both[entries.row], abs(matrix.diagonal)[entries.col], crossed)
        crossed[entries.row == entries.col] = np.inf
    weakest = np.full(sizes.size, np.inf)
    np.minimum.at(weakest, entries.row, crossed)
    level = blocks.ratio(sizes, weakest)
    stray = (level >= _FAINTEST) & (level <= _ROUNDING)
    if square:
        stray &= ~both | (abs(matrix.diagonal) > _SQUARED * sizes)
    if ((level > _ROUNDING) & (level < _CLEAR)).any():
        return none
    count = np.count_nonzero(stray)
    if 4 * count > sizes.size or count > max(_FEW, _SMALL_SHARE * sizes.size):
        is_long = np.ldexp(np.frexp(entries.data.real)[0], _BITS_LEFT) % 1 != 0
        stray &= is_long.any() and not is_long[stray[entries.row]].any()
    return np.flatnonzero(stray | _squares_of_rounding(matrix))


def _squares_of_rounding(matrix: Matrix) -> ndarray:
    """Rows of a Gram matrix whose function vanished but for rounding, as on a boundary."""
    diagonal = matrix.semidefinite_diagonal
    if diagonal is None:
        return np.zeros(matrix.shape[0], bool)
    level = diagonal / diagonal.max()
    if ((level > _ROUNDING**2) & (level < _CLEAR**2)).any():
        return np.zeros(matrix.shape[0], bool)
    # Beside a penalty, ordinary rows are as faint, but their diagonal is their largest entry.
    return (level >= _FAINTEST**2) & (level <= _ROUNDING**2) & (diagonal < _SQUARED * matrix.row_sizes)

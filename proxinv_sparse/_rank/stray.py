"""Rows and columns that seem to have cancelled to rounding."""

import numpy as np
from numpy import ndarray

from .._algebra import blocks
from .._algebra.matrix import Matrix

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
    sizes, none, space = matrix.row_sizes, np.zeros(0, int), matrix.space
    if not space.count((sizes > 0) & (sizes <= _ROUNDING * space.largest(sizes))):
        return none
    entries, peaks = matrix.csr.tocoo(), matrix.adjoint.row_sizes
    square = matrix.shape[0] == matrix.shape[1]
    crossed = matrix.reached(peaks)[entries.col]
    if square:
        # Where its column is as small, a row may be a soft one among constraints, which have no diagonal.
        both = peaks <= sizes / _CLEAR
        crossed = np.where(both[entries.row], matrix.reached(abs(matrix.diagonal))[entries.col], crossed)
        places = space.places(matrix.shape[0])
        crossed[places[entries.row] == matrix.reached(places)[entries.col]] = np.inf
    weakest = np.full(sizes.size, np.inf)
    np.minimum.at(weakest, entries.row, crossed)
    level = blocks.ratio(sizes, weakest)
    stray = (level >= _FAINTEST) & (level <= _ROUNDING)
    if square:
        stray &= ~both | (abs(matrix.diagonal) > _SQUARED * sizes)
    if space.count((level > _ROUNDING) & (level < _CLEAR)):
        return none
    count, height = space.count(stray), matrix.shape[0]
    if 4 * count > height or count > max(_FEW, _SMALL_SHARE * height):
        is_long = np.ldexp(np.frexp(entries.data.real)[0], _BITS_LEFT) % 1 != 0
        stray &= space.count(is_long) > 0 and not space.count(is_long[stray[entries.row]])
    return np.flatnonzero(stray | _squares_of_rounding(matrix))


def _squares_of_rounding(matrix: Matrix) -> ndarray:
    """Rows of a Gram matrix whose function vanished but for rounding, as on a boundary."""
    diagonal = matrix.semidefinite_diagonal
    if diagonal is None:
        return np.zeros(matrix.held_shape[0], bool)
    level = diagonal / matrix.space.largest(diagonal)
    if matrix.space.count((level > _ROUNDING**2) & (level < _CLEAR**2)):
        return np.zeros(matrix.held_shape[0], bool)
    # Beside a penalty, ordinary rows are as faint, but their diagonal is their largest entry.
    return (level >= _FAINTEST**2) & (level <= _ROUNDING**2) & (diagonal < _SQUARED * matrix.row_sizes)

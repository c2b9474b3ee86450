"""An LU factor with no fill, and its sweeps."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel
from .lanes import add_scaled, load, store, zeros
from .rows import Columns, Rows, row_product

# A pivot that elimination has cut to less than this share of its expected size is put back to that.
_LOST_PIVOT = 1e-3


@strict_kernel
def eliminate(starts: ndarray, columns: ndarray, values: ndarray, expected: ndarray) -> ndarray:
    """Overwrite sorted rows that hold their diagonal with L and U. Returns the inverse pivots."""
    places, diagonal = np.zeros(expected.size, np.int64), np.zeros(expected.size, np.int64)
    inverse = np.zeros(expected.size, values.dtype)
    for i in range(expected.size):
        first, end = np.int64(starts[i]), np.int64(starts[i + 1])
        for at in range(first, end):
            places[columns[at]] = at + 1
        k = first
        while columns[k] < i:
            j = columns[k]
            values[k] *= inverse[j]
            for at in range(diagonal[j] + 1, np.int64(starts[j + 1])):
                if places[columns[at]] > first:
                    values[places[columns[at]] - 1] -= values[k] * values[at]
            k += 1
        diagonal[i] = k
        inverse[i] = 1 / (values[k] if abs(values[k]) > _LOST_PIVOT * abs(expected[i]) else expected[i])
    return inverse


@in_place_kernel
def sweep(lower: Rows, upper: Rows, inverse: ndarray, B: ndarray, X: ndarray, lanes: Columns) -> None:
    """X = U⁻¹L⁻¹B"""
    for i in range(X.shape[0]):
        store(X, i, lanes, load(B, i, lanes) - row_product(lower, i, X, lanes))
    for i in range(X.shape[0] - 1, -1, -1):
        total = load(X, i, lanes) - row_product(upper, i, X, lanes)
        store(X, i, lanes, add_scaled(zeros(X, lanes), inverse[i], total))

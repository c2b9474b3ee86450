"""An LU factor that drops small entries (Saad's ILUT), and its sweeps."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, strict_kernel
from .lanes import add_scaled, load, store, zeros
from .rows import Columns, Rows, row_product

# A pivot that elimination has cut to less than this share of its expected size is put back to that.
_LOST_PIVOT = 1e-3


@strict_kernel
def _keep(row: ndarray, places: ndarray, count: int, least: float, most: int, i: int, triangle: Rows) -> None:
    """Store as row i of `triangle` the entries at these places that are largest, and clear them all."""
    starts, columns, values = triangle
    while True:
        kept = 0
        for k in range(count):
            kept += abs(row[places[k]]) > least
        if kept <= most:
            break
        least *= 1.5
    at = np.int64(starts[i])
    for k in range(count):
        if abs(row[places[k]]) > least:
            columns[at], values[at] = places[k], row[places[k]]
            at += 1
        row[places[k]] = 0
    starts[i + 1] = at


@strict_kernel
def eliminate(
    A: Rows,
    expected: ndarray,
    drop: float,
    room: ndarray,
    lower: Rows,
    upper: Rows,
    inverse: ndarray,
    span: tuple[int, int],
) -> None:
    """Make these rows of L and U, with at most `room` entries in each. `inverse` gets the inverse pivots."""
    starts, _, values = A
    row, seen = np.zeros(expected.size, values.dtype), np.zeros(expected.size, np.int64)
    left, right = np.empty(expected.size, np.int64), np.empty(expected.size, np.int64)
    for i in range(span[0], span[1]):
        before = after = done = 0
        seen[i], least = i + 1, drop * abs(expected[i])
        # First A's own row is added in, and then a multiple of each row of U that a left entry calls for.
        source, first, end, factor = A, np.int64(starts[i]), np.int64(starts[i + 1]), row[i] + 1
        while True:
            for k in range(first, end):
                j = np.int64(source[1][k])
                row[j] += factor * source[2][k]
                if seen[j] != i + 1:
                    seen[j] = i + 1
                    if j < i:
                        left[before], before = j, before + 1
                    else:
                        right[after], after = j, after + 1
            nearest = -1
            for k in range(done, before):
                if abs(row[left[k]]) > least and (nearest < 0 or left[k] < left[nearest]):
                    nearest = k
            if nearest < 0:
                break
            j, left[nearest] = left[nearest], left[done]
            left[done], done = j, done + 1
            source, first, end, factor = (
                upper,
                np.int64(upper[0][j]),
                np.int64(upper[0][j + 1]),
                -row[j] * inverse[j],
            )
        inverse[i] = 1 / (row[i] if abs(row[i]) > _LOST_PIVOT * abs(expected[i]) else expected[i])
        row[i] = 0
        _keep(row, left, before, least, room[i], i, lower)
        _keep(row, right, after, least, room[i], i, upper)
        for k in range(lower[0][i], lower[0][i + 1]):
            lower[2][k] *= inverse[lower[1][k]]


@in_place_kernel
def sweep(lower: Rows, upper: Rows, inverse: ndarray, B: ndarray, X: ndarray, lanes: Columns) -> None:
    """X = U⁻¹L⁻¹B"""
    for i in range(X.shape[0]):
        store(X, i, lanes, load(B, i, lanes) - row_product(lower, i, X, lanes))
    for i in range(X.shape[0] - 1, -1, -1):
        total = load(X, i, lanes) - row_product(upper, i, X, lanes)
        store(X, i, lanes, add_scaled(zeros(X, lanes), inverse[i], total))

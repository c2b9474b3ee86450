"""Cholesky's factor in an envelope: row i is dense from some column up to the diagonal, which is left out."""

import numpy as np
from numpy import ndarray

from .jit import in_place_kernel, kernel
from .lanes import add_scaled, load, scaled, store
from .rows import Columns, Rows


@kernel
def factorize(
    rows: Rows, order: ndarray, shift: float, ends: ndarray, L: ndarray, inverse_pivots: ndarray
) -> float:
    """Of the matrix in that `order`, with `shift` times its diagonal added, into a zeroed L.

    Row i is L[ends[i] : ends[i + 1]]. Returns the least ratio of a squared pivot to its diagonal entry.
    """
    starts, columns, values = rows
    places = np.empty_like(order)
    for i in range(order.size):
        places[order[i]] = i
    least = 1.0
    for i in range(order.size):
        row, diagonal = L[ends[i] : ends[i + 1]], 0.0
        first = i - row.size
        for k in range(starts[order[i]], starts[order[i] + 1]):
            j = places[columns[k]]
            if j == i:
                diagonal = values[k].real
            elif j < i:
                row[j - first] = values[k]
        rest = (1 + shift) * diagonal
        for j in range(first, i):
            shared = min(j - first, ends[j + 1] - ends[j])
            own, other = row[j - first - shared :], L[ends[j + 1] - shared :]
            total = row[j - first]
            for k in range(np.uint64(shared)):
                total -= own[k] * other[k].conjugate()
            entry = row[j - first] = total * inverse_pivots[j]
            rest -= entry.real**2 + entry.imag**2
        inverse_pivots[i] = 0
        if diagonal != 0:
            least = min(least, rest / abs(diagonal))
            inverse_pivots[i] = 1 / np.sqrt(max(abs(rest), shift * abs(diagonal)))
    return least


@in_place_kernel
def solve(ends: ndarray, L: ndarray, inverse_pivots: ndarray, X: ndarray, lanes: Columns) -> None:
    """X = (L Lᴴ)⁻¹X"""
    for i in range(X.shape[0]):
        total, offset = load(X, i, lanes), i - ends[i + 1]
        for k in range(ends[i], ends[i + 1]):
            total = add_scaled(total, -L[np.uint64(k)], load(X, k + offset, lanes))
        store(X, i, lanes, scaled(inverse_pivots[i], total))
    for i in range(X.shape[0] - 1, -1, -1):
        known, offset = scaled(inverse_pivots[i], load(X, i, lanes)), i - ends[i + 1]
        store(X, i, lanes, known)
        for k in range(ends[i], ends[i + 1]):
            factor = -L[np.uint64(k)].conjugate()
            store(X, k + offset, lanes, add_scaled(load(X, k + offset, lanes), factor, known))

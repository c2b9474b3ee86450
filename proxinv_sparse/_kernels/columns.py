"""Column-wise sums and updates of real row-major blocks of any width.

A block is walked as one flat array, in stretches that hold whole rows, with the per-column numbers
repeated to the same length. That vectorises for every width, one included. A complex block arrives
as its real view, with `parts` = 2 reals to an entry.
"""

import numpy as np
from numpy import ndarray

from .jit import kernel

_STRETCH = 256


@kernel
def _stretch(width: int) -> ndarray:
    return np.zeros(width * max(1, _STRETCH // width))


@kernel
def _repeat(per_column: ndarray, parts: int) -> ndarray:
    repeated = _stretch(per_column.size * parts)
    for start in range(0, repeated.size, per_column.size * parts):
        for j in range(per_column.size):
            repeated[start + j * parts] = repeated[start + j * parts + parts - 1] = per_column[j]
    return repeated


@kernel
def _fold(sums: ndarray, count: int, parts: int) -> ndarray:
    per_column = np.zeros(count)
    for j in range(count):
        total = 0.0
        for part in range(parts):
            for at in range(j * parts + part, sums.size, count * parts):
                total += sums[at]
        per_column[j] = total
    return per_column


@kernel
def dots(X: ndarray, Y: ndarray, parts: int) -> ndarray:
    """The real part of each column's inner product."""
    sums = _stretch(X.shape[1])
    flat_x, flat_y = X.ravel(), Y.ravel()
    for start in range(0, flat_x.size, sums.size):
        x, y = flat_x[start : start + sums.size], flat_y[start : start + sums.size]
        for j in range(x.size):
            sums[j] += x[j] * y[j]
    return _fold(sums, X.shape[1] // parts, parts)


@kernel
def norms(X: ndarray, parts: int) -> ndarray:
    """Each column's norm, or none at all if a square may have left the range of floats."""
    sizes = dots(X, X, parts)
    for j in range(sizes.size):
        if not 1e-280 < sizes[j] < 1e280:
            return sizes[:0]
        sizes[j] = np.sqrt(sizes[j])
    return sizes


@kernel
def add_multiples(Y: ndarray, factors: ndarray, sign: float, X: ndarray, parts: int) -> ndarray:
    """Y += sign * factors * X. Returns the squared column norms of the new Y."""
    repeated, sums = _repeat(factors, parts), _stretch(X.shape[1])
    flat_x, flat_y = X.ravel(), Y.ravel()
    for start in range(0, flat_x.size, sums.size):
        x, y = flat_x[start : start + sums.size], flat_y[start : start + sums.size]
        for j in range(x.size):
            value = y[j] + sign * repeated[j] * x[j]
            y[j] = value
            sums[j] += value * value
    return _fold(sums, factors.size, parts)


@kernel
def scale_and_add(Y: ndarray, factors: ndarray, X: ndarray, parts: int) -> ndarray:
    """Y = factors * Y + X. Returns the squared column norms of the new Y."""
    repeated, sums = _repeat(factors, parts), _stretch(X.shape[1])
    flat_x, flat_y = X.ravel(), Y.ravel()
    for start in range(0, flat_x.size, sums.size):
        x, y = flat_x[start : start + sums.size], flat_y[start : start + sums.size]
        for j in range(x.size):
            value = repeated[j] * y[j] + x[j]
            y[j] = value
            sums[j] += value * value
    return _fold(sums, factors.size, parts)


@kernel
def largest(X: ndarray, parts: int) -> ndarray:
    """The largest magnitude among each column's reals."""
    peaks = _stretch(X.shape[1])
    flat = X.ravel()
    for start in range(0, flat.size, peaks.size):
        x = flat[start : start + peaks.size]
        for j in range(x.size):
            peaks[j] = max(peaks[j], abs(x[j]))
    per_column = np.zeros(X.shape[1] // parts)
    for at in range(peaks.size):
        j = at % X.shape[1] // parts
        per_column[j] = max(per_column[j], peaks[at])
    return per_column


@kernel
def remove_span(vectors: ndarray, x: ndarray) -> None:
    """x -= Vᵀ V x for a real vector x and orthonormal rows V, a stretch at a time to stay in cache."""
    shares = np.zeros(vectors.shape[0])
    for subtracting in range(2):
        for start in range(0, x.size, 4 * _STRETCH):
            part = x[start : start + 4 * _STRETCH]
            for k in range(shares.size):
                vector, share = vectors[k, start : start + 4 * _STRETCH], shares[k]
                if subtracting:
                    for j in range(part.size):
                        part[j] -= share * vector[j]
                else:
                    total = 0.0
                    for j in range(part.size):
                        total += vector[j] * part[j]
                    shares[k] = share + total

"""Column-wise sums and updates of real row-major blocks of any width.

A block is walked as one flat array, in stretches that hold whole rows, with the per-column numbers
repeated to the same length. That vectorises for every width, one included. A complex block arrives
as its real view, with `parts` = 2 reals to an entry.
"""

import numpy as np
from numpy import ndarray

from .jit import Kernel, in_place_kernel, reordering_in_place_kernel
from .sharing import PART, Share, claim, grain_of, part_count, reordering_shared_kernel

_STRETCH = 256
# On so few numbers NumPy is as quick as a kernel, and needs no compiling.
_FEW = 4096


def _by_columns(kernel: Kernel, X: ndarray, Y: ndarray, parts: int, *more: object) -> ndarray:
    """A row of results for each part of the pass, or just that row where the pass is not cut."""
    size, width = X.size, X.shape[1]
    if not width:
        return np.zeros(0)
    stretch = width * (_STRETCH // width or 1)
    if size < 2 * PART:
        work = np.empty((2, stretch))
        kernel(size, 2 * PART, X.ravel(), Y.ravel(), work, width // parts, parts, *more)
        return work[0, : width // parts]
    grain = stretch * (PART // 2 // stretch or 1)
    work = np.empty((2 * part_count(size, grain), stretch))
    kernel(size, grain, X.ravel(), Y.ravel(), work, width // parts, parts, *more)
    return work[::2, : width // parts]


def dots(X: ndarray, Y: ndarray, parts: int) -> ndarray:
    """The real part of each column's inner product."""
    if X.size <= _FEW:
        with np.errstate(all="ignore"):
            sums = np.vecdot(X.T, Y.T)
            return sums if parts == 1 else sums[::2] + sums[1::2]
    sums = _by_columns(_dots, X, Y, parts)
    return sums if sums.ndim == 1 else sum_of_parts(sums)


def add_multiples(Y: ndarray, factors: ndarray, sign: float, X: ndarray, parts: int) -> ndarray:
    """Y += sign * factors * X. Returns the squared column norms of the new Y."""
    sums = _by_columns(_update, X, Y, parts, factors, sign, False)
    return sums if sums.ndim == 1 else sum_of_parts(sums)


def scale_and_add(Y: ndarray, factors: ndarray, X: ndarray, parts: int) -> ndarray:
    """Y = factors * Y + X. Returns the squared column norms of the new Y."""
    sums = _by_columns(_update, X, Y, parts, factors, 1.0, True)
    return sums if sums.ndim == 1 else sum_of_parts(sums)


def largest(X: ndarray, parts: int) -> ndarray:
    """The largest magnitude among each column's reals."""
    if X.size <= _FEW:
        peaks = np.fmax.reduce(np.abs(X.T, order="C"), axis=1, initial=0.0)
        return peaks if parts == 1 else np.fmax(peaks[::2], peaks[1::2])
    peaks = _by_columns(_largest, X, X, parts)
    return peaks if peaks.ndim == 1 else peaks.max(axis=0)


def scale(values: ndarray, factor: float) -> None:
    """values *= factor, for a flat array."""
    with np.errstate(all="ignore"):
        values *= factor


def remove_span(vectors: ndarray, x: ndarray) -> None:
    """x -= Vᵀ V x for a real vector x and orthonormal rows V."""
    grain = grain_of(x.size, vectors.size + x.size)
    shares = np.zeros((part_count(x.size, grain), len(vectors)))
    _along(x.size, grain, vectors, x, shares, False)
    _along(x.size, grain, vectors, x, sum_of_parts(shares)[None] if len(shares) > 1 else shares, True)


def sum_of_parts(sums: ndarray) -> ndarray:
    with np.errstate(all="ignore"):
        return sums.sum(axis=0)


@in_place_kernel
def take_roots(squares: ndarray) -> bool:
    """In place. Returns False if a square may have left the range of floats."""
    for j in range(squares.size):
        if not 1e-280 < squares[j] < 1e280:
            return False
        squares[j] = np.sqrt(squares[j])
    return True


@reordering_in_place_kernel
def _fold(sums: ndarray, count: int, parts: int) -> None:
    """Leave each column's total at the head of `sums`."""
    for j in range(count):
        total = 0.0
        for part in range(parts):
            for at in range(j * parts + part, sums.size, count * parts):
                total += sums[at]
        sums[j] = total


@reordering_shared_kernel
def _dots(share: Share, X: ndarray, Y: ndarray, work: ndarray, count: int, parts: int) -> None:
    _, part, first, last = claim(share)
    sums = work[2 * part]
    for j in range(sums.size):
        sums[j] = 0
    for start in range(first, last, sums.size):
        x, y = X[start : start + sums.size], Y[start : start + sums.size]
        for j in range(x.size):
            sums[j] += x[j] * y[j]
    _fold(sums, count, parts)


@reordering_shared_kernel
def _update(
    share: Share,
    X: ndarray,
    Y: ndarray,
    work: ndarray,
    count: int,
    parts: int,
    factors: ndarray,
    sign: float,
    scales: bool,
) -> None:
    _, part, first, last = claim(share)
    sums, repeated = work[2 * part], work[2 * part + 1]
    for j in range(sums.size):
        sums[j] = 0
    for j in range(count):
        for at in range(j * parts, sums.size, count * parts):
            repeated[at] = repeated[at + parts - 1] = sign * factors[j]
    for start in range(first, last, sums.size):
        x, y = X[start : start + sums.size], Y[start : start + sums.size]
        if scales:
            for j in range(x.size):
                value = y[j] = repeated[j] * y[j] + x[j]
                sums[j] += value * value
        else:
            for j in range(x.size):
                value = y[j] = y[j] + repeated[j] * x[j]
                sums[j] += value * value
    _fold(sums, count, parts)


@reordering_shared_kernel
def _largest(share: Share, X: ndarray, Y: ndarray, work: ndarray, count: int, parts: int) -> None:
    _, part, first, last = claim(share)
    per_column, peaks = work[2 * part], work[2 * part + 1]
    for j in range(peaks.size):
        per_column[j] = peaks[j] = 0
    for start in range(first, last, peaks.size):
        x = X[start : start + peaks.size]
        for j in range(x.size):
            peaks[j] = max(peaks[j], abs(x[j]))
    for at in range(peaks.size):
        j = at % (count * parts) // parts
        per_column[j] = max(per_column[j], peaks[at])


@reordering_shared_kernel
def _along(share: Share, vectors: ndarray, x: ndarray, shares: ndarray, subtracting: bool) -> None:
    """Sum each part's shares of the vectors, or subtract those in the first row. Stretches stay in cache."""
    _, part, first, last = claim(share)
    for start in range(first, last, 4 * _STRETCH):
        end = min(start + 4 * _STRETCH, last)
        stretch = x[start:end]
        for k in range(vectors.shape[0]):
            vector, total = vectors[k, start:end], 0.0
            if subtracting:
                factor = shares[0, k]
                for j in range(stretch.size):
                    stretch[j] -= factor * vector[j]
            else:
                for j in range(stretch.size):
                    total += vector[j] * stretch[j]
                shares[part, k] += total

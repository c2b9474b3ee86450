"""Products of a dense panel with rows of a block, four rows at a time so that the additions overlap."""

import numpy as np
from numpy import ndarray

from ..jit import inlined_kernel
from ..lanes import add_scaled, load, prefetch, store
from ..rows import Columns

_at = np.uint64  # an unsigned index spares a test of its sign


@inlined_kernel
def subtract_product(
    values: ndarray,
    at: int,
    width: int,
    rows: ndarray,
    q: int,
    end: int,
    B: ndarray,
    top: int,
    X: ndarray,
    lanes: Columns,
) -> None:
    """X[rows[q:end]] -= A B[top : top + width], for the panel A that begins at values[at]."""
    while q + 4 <= end:
        i0, i1, i2, i3 = rows[_at(q)], rows[_at(q + 1)], rows[_at(q + 2)], rows[_at(q + 3)]
        x0, x1, x2, x3 = load(X, i0, lanes), load(X, i1, lanes), load(X, i2, lanes), load(X, i3, lanes)
        for k in range(width):
            prefetch(values, at + 4 * k)
            b = load(B, top + k, lanes)
            x0 = add_scaled(x0, -values[_at(at + k)], b)
            x1 = add_scaled(x1, -values[_at(at + width + k)], b)
            x2 = add_scaled(x2, -values[_at(at + 2 * width + k)], b)
            x3 = add_scaled(x3, -values[_at(at + 3 * width + k)], b)
        store(X, i0, lanes, x0)
        store(X, i1, lanes, x1)
        store(X, i2, lanes, x2)
        store(X, i3, lanes, x3)
        q, at = q + 4, at + 4 * width
    while q < end:
        x = load(X, rows[_at(q)], lanes)
        for k in range(width):
            x = add_scaled(x, -values[_at(at + k)], load(B, top + k, lanes))
        store(X, rows[_at(q)], lanes, x)
        q, at = q + 1, at + width


@inlined_kernel
def subtract_adjoint_product(
    values: ndarray,
    at: int,
    width: int,
    rows: ndarray,
    q: int,
    end: int,
    B: ndarray,
    top: int,
    X: ndarray,
    lanes: Columns,
) -> None:
    """X[top : top + width] -= Aᴴ B[rows[q:end]], likewise."""
    k = 0
    while k + 4 <= width:
        i, place = top + k, at + k
        x0, x1, x2, x3 = (
            load(X, i, lanes),
            load(X, i + 1, lanes),
            load(X, i + 2, lanes),
            load(X, i + 3, lanes),
        )
        for p in range(q, end):
            prefetch(values, place)
            b = load(B, rows[_at(p)], lanes)
            x0 = add_scaled(x0, -values[_at(place)].conjugate(), b)
            x1 = add_scaled(x1, -values[_at(place + 1)].conjugate(), b)
            x2 = add_scaled(x2, -values[_at(place + 2)].conjugate(), b)
            x3 = add_scaled(x3, -values[_at(place + 3)].conjugate(), b)
            place += width
        store(X, i, lanes, x0)
        store(X, i + 1, lanes, x1)
        store(X, i + 2, lanes, x2)
        store(X, i + 3, lanes, x3)
        k += 4
    while k < width:
        x, place = load(X, top + k, lanes), at + k
        for p in range(q, end):
            x = add_scaled(x, -values[_at(place)].conjugate(), load(B, rows[_at(p)], lanes))
            place += width
        store(X, top + k, lanes, x)
        k += 1


@inlined_kernel
def substitute(values: ndarray, at: int, width: int, top: int, X: ndarray, lanes: Columns) -> None:
    """X[top : top + width] = T⁻¹ times the same, for the unit lower triangle T at the head of a panel."""
    for i in range(1, width):
        x = load(X, top + i, lanes)
        for k in range(i):
            x = add_scaled(x, -values[_at(at + i * width + k)], load(X, top + k, lanes))
        store(X, top + i, lanes, x)

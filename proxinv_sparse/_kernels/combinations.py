"""Combinations and products of blocks, with a real or complex number for each column."""

import numpy as np
from numpy import ndarray

from .jit import kernel

# A block is walked as one flat array, in stretches of whole rows, which vectorises for every width.
_STRETCH = 256


@kernel
def _repeated(per_column: ndarray) -> ndarray:
    repeated = np.empty(per_column.size * max(1, _STRETCH // per_column.size), per_column.dtype)
    for at in range(repeated.size):
        repeated[at] = per_column[at % per_column.size]
    return repeated


@kernel
def combine(a: ndarray, X: ndarray, b: ndarray, Y: ndarray, c: ndarray, Z: ndarray) -> None:
    """Z = a X + b Y + c Z"""
    first, second, third = _repeated(a), _repeated(b), _repeated(c)
    flat_x, flat_y, flat_z, size = X.ravel(), Y.ravel(), Z.ravel(), first.size
    for start in range(0, flat_z.size, size):
        x, y, z = flat_x[start : start + size], flat_y[start : start + size], flat_z[start : start + size]
        for j in range(z.size):
            z[j] = first[j] * x[j] + second[j] * y[j] + third[j] * z[j]


@kernel
def products(X: ndarray, Y: ndarray, conjugate: bool) -> ndarray:
    """xᴴy for each column, or else xᵀy."""
    width = X.shape[1]
    sums, out = _repeated(np.zeros(width, X.dtype)), np.zeros(width, X.dtype)
    flat_x, flat_y = X.ravel(), Y.ravel()
    for start in range(0, flat_x.size, sums.size):
        x, y = flat_x[start : start + sums.size], flat_y[start : start + sums.size]
        for j in range(x.size):
            sums[j] += (x[j].conjugate() if conjugate else x[j]) * y[j]
    for at in range(sums.size):
        out[at % width] += sums[at]
    return out

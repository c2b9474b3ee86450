"""Column-wise arithmetic on blocks: C-ordered arrays with one vector to a column.

These sums are over the rows that this process holds. Krylov routes take theirs from a `Space`.

Once woken, the threads of BLAS spin for a tenth of a second and take a core from ours. So the usual paths
give it nothing large enough to share out.
"""

from functools import lru_cache
from zlib import crc32

import numpy as np
from numpy import ndarray

from .._kernels import columns

EPS = float(np.finfo(float).eps)
#: Stands in for a length of zero that is divided by.
TINY = 1e-300

# Unusual on purpose: a probe proves nothing if the caller's matrix was drawn from the same stream.
_SEED = 0x9E3779B97F4A7C15
# So many numbers of a stream are kept, since seeding and drawing would be a twentieth of a small solve.
_KEPT_DRAWS = 2**14
# BLAS does a matrix product of this many multiplications on one thread.
_UNSHARED_PRODUCTS = 2**16
# On more numbers than this, a product is quicker than ldexp.
_FEW_REALS = 500
# A further column in a block costs this share of a column on its own.
_BLOCK_SHARE = 0.2


def generator(stream: int | str) -> np.random.Generator:
    number = crc32(stream.encode()) if isinstance(stream, str) else stream
    return np.random.Generator(np.random.SFC64([_SEED, number]))


def random_block(size: int, width: int, dtype: np.dtype, stream: int | str) -> ndarray:
    """Standard normal columns, the same on every call with the same `stream`."""
    shape = size, width * (2 if dtype.kind == "c" else 1)
    if shape[0] * shape[1] <= _KEPT_DRAWS:
        return _first_draws(stream)[: shape[0] * shape[1]].reshape(shape).copy().view(dtype)
    return generator(stream).standard_normal(shape).view(dtype)


@lru_cache(maxsize=16)
def _first_draws(stream: int | str) -> ndarray:
    return generator(stream).standard_normal(_KEPT_DRAWS)


def reals(X: ndarray) -> ndarray:
    """A complex block seen as a real one of twice the width."""
    return X.view(X.real.dtype) if X.dtype.kind == "c" else X


def seen_by(dtype: np.dtype, X: ndarray) -> ndarray:
    """X as a map of type `dtype` takes it: a real map treats the two parts of a column apart."""
    return X if dtype.kind == "c" else reals(X)


def parts(X: ndarray) -> int:
    """Reals to an entry."""
    return 2 if X.dtype.kind == "c" else 1


def dots(X: ndarray, Y: ndarray) -> ndarray:
    """The real part of each column's inner product."""
    return columns.dots(reals(X), reals(Y), parts(X))


def norms(X: ndarray) -> ndarray:
    sizes = dots(X, X)
    if columns.take_roots(sizes):
        return sizes
    exponents = np.frexp(peaks(X))[1]
    X = times_power_of_two(X, -exponents)
    return times_power_of_two(np.sqrt(dots(X, X)), exponents)


def norm(X: ndarray) -> float:
    """The largest column norm."""
    return float(np.maximum.reduce(norms(X)))


def peaks(X: ndarray) -> ndarray:
    """Each column's largest real or imaginary part, in magnitude."""
    return columns.largest(reals(X), parts(X))


def times_power_of_two(X: ndarray, exponents: ndarray | int) -> ndarray:
    """A new array, with an exponent for each column. Exact unless it leaves the range of floats."""
    with np.errstate(over="ignore", under="ignore"):
        if X.size > _FEW_REALS and np.abs(exponents).max(initial=0) < 1000:
            return np.multiply(reals(X), _per_real(X, np.ldexp(1.0, exponents)), order="C").view(X.dtype)
        return np.ldexp(reals(X), _per_real(X, exponents), order="C").view(X.dtype)


def bring_near_one(values: ndarray) -> int:
    """Divide flat `values` by the power of two that leaves the largest in [1/2, 1). Returns its exponent."""
    flat = reals(values)
    exponent = int(np.frexp(peaks(flat[:, None])[0])[1])
    for part in (exponent,) if abs(exponent) < 1000 else (exponent // 2, exponent - exponent // 2):
        columns.scale(flat, 2.0**-part)  # many times faster than ldexp
    return exponent


def _per_real(X: ndarray, per_column: ndarray | int) -> ndarray | int:
    return np.repeat(per_column, 2) if X.dtype.kind == "c" and np.ndim(per_column) else per_column


def add_multiples(Y: ndarray, factors: ndarray, X: ndarray, sign: float = 1.0) -> ndarray:
    """Y += sign * factors * X in place. Returns the new squared norms."""
    return columns.add_multiples(reals(Y), factors, sign, reals(X), parts(X))


def scale_and_add(Y: ndarray, factors: ndarray, X: ndarray) -> ndarray:
    """Y = factors * Y + X in place. Returns the new squared norms."""
    return columns.scale_and_add(reals(Y), factors, reals(X), parts(X))


def combinations(X: ndarray, weights: ndarray) -> ndarray:
    """X @ weights, a stretch of rows at a time."""
    out = np.empty((X.shape[0], weights.shape[1]), np.result_type(X, weights))
    rows = max(1024, _UNSHARED_PRODUCTS // max(weights.size, 1))
    for start in range(0, X.shape[0], rows):
        np.matmul(X[start : start + rows], weights, out=out[start : start + rows])
    return out


def gram(X: ndarray, Y: ndarray) -> ndarray:
    """XᴴY, likewise."""
    rows = max(1024, _UNSHARED_PRODUCTS // max(X.shape[1] * Y.shape[1], 1))
    stretches = (slice(start, start + rows) for start in range(rows, X.shape[0], rows))
    return sum((X[part].conj().T @ Y[part] for part in stretches), X[:rows].conj().T @ Y[:rows])


def take(X: ndarray, picked: ndarray) -> ndarray:
    """A block of the columns numbered `picked`."""
    return X.take(picked, axis=-1)


def ratio(top: ndarray, bottom: ndarray) -> ndarray:
    """top / bottom for nonnegative sizes, with 0 / 0 = 0 and no warnings."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(top == 0, 0.0, top / bottom)


def block_cost(columns: int) -> float:
    """Of a pass over a matrix with this many columns, over that with one."""
    return 1 + _BLOCK_SHARE * (columns - 1)

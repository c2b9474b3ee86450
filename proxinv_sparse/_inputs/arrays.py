"""Check and copy numbers: vectors, blocks and matrices with entries."""

from numbers import Number
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import ndarray

from .._algebra.matrix import tidy_copy, with_narrow_indices
from .._algebra.validity import flaw

#: Right-hand sides, one to a column.
Data: TypeAlias = ndarray | sp.csc_array


def _working_type(name: str, dtype: np.dtype, given: object) -> type:
    if dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real or complex numbers, not {_described(name, dtype, given)}")
    return complex if dtype.kind == "c" else float


def _described(name: str, dtype: np.dtype, given: object) -> str:
    kind = type(given).__name__
    if name in ("M", "d") and isinstance(given, str | PathLike):
        return f"{kind}; read a file with {'read_matrix' if name == 'M' else 'read_rhs'}"
    if name in ("M", "preconditioner") and callable(given):
        return f"{kind}; wrap a function in a LinearOperator"
    return f"{kind} of {dtype}" if np.ndim(given) else kind  # type: ignore[arg-type]


def _unboxed(name: str, array: ndarray) -> ndarray:
    """NumPy keeps huge integers, fractions and a data frame's mixed columns as objects."""
    if array.dtype.kind != "O" or not all(isinstance(value, Number) for value in array.flat):
        return array
    try:
        return array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except OverflowError:
        raise ValueError(f"{name} holds a number beyond the range of double precision") from None


def _require_finite(name: str, values: ndarray) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} contains {'NaN' if np.isnan(values).any() else 'infinity'}; it must be finite"
        )


def _require_valid(name: str, given: Any) -> None:
    if (cause := flaw(given)) is not None:
        raise ValueError(f"{name} is not a valid sparse matrix: {cause}")


def dense(name: str, given: Any, copy: bool = True, missing: ndarray | None = None) -> ndarray:
    """A finite array in double precision. Rows marked as `missing` may hold anything, and become zero."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if sp.issparse(given):
        _require_valid(name, given)
    try:
        array = np.asarray(given.toarray() if sp.issparse(given) else given)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    array = _unboxed(name, array)
    with np.errstate(over="ignore", under="ignore"):
        array = array.astype(_working_type(name, array.dtype, given), copy=copy)
    if missing is not None and array.shape[:1] == missing.shape:
        array = np.where(missing, 0, array.T).T
    _require_finite(name, array)
    return array


def compressed(name: str, given: Any, missing: ndarray | None = None) -> sp.csr_array:
    """A copy with sorted rows and no duplicates or stored zeros."""
    if not sp.issparse(given):
        given = dense(name, given, copy=False)
    if given.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, but has shape {given.shape}")
    if not sp.issparse(given):
        return with_narrow_indices(sp.csr_array(given))
    if given.format == "csr" and missing is None and (tidy := tidy_copy(given)) is not None:
        return tidy
    _require_valid(name, given)
    # Built by hand, because SciPy's own conversions sum duplicates in the caller's arrays and precision.
    source = given if given.format in ("csr", "csc") else given.tocoo()
    with np.errstate(over="ignore", under="ignore"):
        values = source.data.astype(_working_type(name, source.dtype, given))
    if source.format == "coo":
        csr = sp.coo_array((values, source.coords), shape=source.shape).tocsr()
    else:
        kind = sp.csr_array if source.format == "csr" else sp.csc_array
        csr = kind((values, source.indices.copy(), source.indptr.copy()), shape=source.shape).tocsr()
    csr.sum_duplicates()
    if missing is not None and csr.shape[:1] == missing.shape:
        csr.data[np.repeat(missing, np.diff(csr.indptr))] = 0
    _require_finite(name, csr.data)
    if not csr.data.all():
        csr.eliminate_zeros()
    return with_narrow_indices(csr)


def right_hand_sides(
    given: Any, shape: tuple[int, int], operator: str = "M", missing: ndarray | None = None
) -> tuple[Data, bool]:
    """The data as columns, not copied, and whether it was a single vector. M has this `shape`."""
    data = (
        compressed("d", given, missing).tocsc()
        if sp.issparse(given) and given.ndim == 2
        else dense("d", given, copy=False, missing=missing)
    )
    if data.ndim not in (1, 2) or data.shape[0] != shape[0]:
        raise ValueError(
            f"d has shape {data.shape}, but {operator} has shape {shape}: "
            f"d must have shape ({shape[0]},) or ({shape[0]}, k)"
        )
    return (data[:, None], True) if data.ndim == 1 else (data, False)


def vectors(name: str, array: ndarray, shape: tuple[int, int]) -> ndarray:
    """Vectors of the length of x, as columns."""
    if array.ndim not in (1, 2) or array.shape[0] != shape[1]:
        raise ValueError(
            f"{name} has shape {array.shape}, but M has shape {shape}: "
            f"{name} must have shape ({shape[1]},) or ({shape[1]}, k)"
        )
    return as_columns(array)


def as_columns(array: ndarray) -> ndarray:
    return array[:, None] if array.ndim == 1 else array


def for_each_column(name: str, array: ndarray, count: int) -> ndarray:
    """An array whose last axis has one place for every column of d, or one for all."""
    if array.shape[-1] not in (1, count):
        raise ValueError(f"{name} has shape {array.shape}, which does not match the {count} columns of d")
    return np.broadcast_to(array, (*array.shape[:-1], count))


def indices(name: str, given: Any, size: int) -> ndarray:
    """Positions among `size`, as NumPy would take them: integers of either sign, a slice or a mask."""
    if isinstance(given, slice):
        return np.arange(*given.indices(size))
    picked = np.asarray(given)
    if picked.dtype.kind == "b" and picked.shape == (size,):
        return np.flatnonzero(picked)
    if picked.size and picked.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, a slice or a mask of length {size}, not {picked.dtype}")
    if picked.size and not -size <= int(picked.min()) <= int(picked.max()) < size:
        worst = picked.max() if picked.max() >= size else picked.min()
        raise OutOfRange(f"{name} holds {worst}, which is out of range for size {size}")
    picked = picked.astype(np.intp)
    return np.where(picked < 0, picked + size, picked)


class OutOfRange(IndexError, ValueError):
    """An index error to those who think of NumPy, and a value error like all other bad input."""

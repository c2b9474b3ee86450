"""From the entries that a file lists to a checked matrix."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._algebra.validity import compressed_flaw
from .errors import FileFormatError
from .limits import require_sparse_memory

Symmetry = Literal["general", "symmetric", "skew-symmetric", "hermitian"]
Table: TypeAlias = np.ndarray | sp.sparray
LineOfEntry = Callable[[int], int | None]


def first_true(mask: np.ndarray) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.floor(values.real)).all())


def counts_upwards(numbers: np.ndarray) -> bool:
    return numbers.size > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def check_size(shape: tuple[int, int], count: int, symmetry: Symmetry, line: int | None) -> None:
    """Refuse a declared size that cannot be, or would not fit in memory."""
    if symmetry != "general" and shape[0] != shape[1]:
        raise FileFormatError(f"a {symmetry} matrix must be square, not {shape[0]} x {shape[1]}", line)
    require_sparse_memory(shape, count if symmetry == "general" else 2 * count, line)


def zero_based(indices: np.ndarray, size: int, what: str, line_of: LineOfEntry) -> np.ndarray:
    """Check indices that count from 1, held as integers or floats, and count them from 0."""
    wrong = (indices < 1) | (indices > size) | (indices != np.floor(indices))
    if (entry := first_true(wrong)) is not None:
        hint = " (indices count from 1)" if indices[entry] == 0 else ""
        raise FileFormatError(
            f"the {what} {indices[entry]:.15g} is not a whole number from 1 to {size}{hint}", line_of(entry)
        )
    return (indices - 1).astype(np.int32 if size < 2**31 else np.int64)


def from_compressed(
    layout: str, shape: tuple[int, ...], values: np.ndarray, indices: np.ndarray, pointers: np.ndarray
) -> sp.sparray:
    """The CSR, CSC or BSR arrays of a binary file."""
    if (cause := compressed_flaw(layout, shape, values, indices, pointers)) is not None:
        raise FileFormatError(f"the sparse matrix is not valid: {cause}")
    count = int(pointers[-1])
    require_sparse_memory(shape, values[:count].size)
    arrays = in_double_precision(values[:count]), indices[:count], pointers
    return getattr(sp, f"{layout}_array")(arrays, shape=shape, copy=True)


def in_double_precision(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biufc":
        raise FileFormatError(f"the array holds {values.dtype} data, not numbers")
    with np.errstate(over="ignore", invalid="ignore"):  # what is not finite is refused later, by position
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)


def from_triplets(
    shape: tuple[int, int], indices: np.ndarray, values: np.ndarray, symmetry: Symmetry, line_of: LineOfEntry
) -> sp.csr_array:
    """As `from_entries`, for two unchecked columns of indices that count from 1."""
    rows = zero_based(indices[:, 0], shape[0], "row index", line_of)
    columns = zero_based(indices[:, 1], shape[1], "column index", line_of)
    return from_entries(shape, rows, columns, values, symmetry, line_of)


def from_entries(
    shape: tuple[int, int],
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    symmetry: Symmetry,
    line_of: LineOfEntry,
) -> sp.csr_array:
    """Sum duplicates and fill in the triangle that `symmetry` implies. Indices count from 0."""
    if symmetry == "general":
        return sp.csr_array((values, (rows, columns)), shape=shape)
    _check_diagonal(rows, columns, values, symmetry, line_of)
    if lists_both_triangles(shape, rows, columns):
        listed = sp.csr_array((values, (rows, columns)), shape=shape)
        _check_triangles_agree(listed, rows, columns, symmetry, line_of)
        return listed
    off = rows != columns
    positions = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return sp.csr_array((np.concatenate([values, _mirrored(values[off], symmetry)]), positions), shape=shape)


def _mirrored(values: Table, symmetry: Symmetry) -> Table:
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _check_diagonal(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, symmetry: Symmetry, line_of: LineOfEntry
) -> None:
    if symmetry == "symmetric":
        return
    entries = np.flatnonzero(rows == columns)
    diagonal = values[entries]
    if symmetry == "skew-symmetric":
        wrong, rule = diagonal != 0, "zero"
    else:  # a computed diagonal keeps a rounding error in its imaginary part
        wrong, rule = np.abs(diagonal.imag) > 1e-12 * np.abs(diagonal.real), "real"
    if (first := first_true(wrong)) is not None:
        raise FileFormatError(
            f"the matrix is declared {symmetry}, so its diagonal must be {rule}, not {diagonal[first]}",
            line_of(int(entries[first])),
        )


def lists_both_triangles(shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether some entry is listed together with its mirror image."""
    above, below = rows < columns, rows > columns
    if not (above.any() and below.any()):
        return False
    upper = sp.csr_array((above[above], (rows[above], columns[above])), shape=shape)
    lower_transposed = sp.csr_array((below[below], (columns[below], rows[below])), shape=shape)
    return bool(upper.multiply(lower_transposed).nnz)


def _check_triangles_agree(
    listed: sp.csr_array, rows: np.ndarray, columns: np.ndarray, symmetry: Symmetry, line_of: LineOfEntry
) -> None:
    differs = sp.csr_array(listed != _mirrored(listed.T, symmetry))
    if (entry := first_true(differs[rows, columns] & (rows != columns))) is not None:
        i, j = rows[entry] + 1, columns[entry] + 1
        raise FileFormatError(
            f"the matrix is declared {symmetry} but lists both triangles, and entries ({i}, {j}) and "
            f"({j}, {i}) disagree. List one triangle, or declare it general (Harwell-Boeing: type letter U)",
            line_of(entry),
        )

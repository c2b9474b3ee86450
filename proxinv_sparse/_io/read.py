"""Read a matrix or a right-hand side from a file, whose format is recognised by its content."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from .assembly import Table, first_true, in_double_precision
from .delimited import DecimalMark, Layout, as_matrix, read_delimited
from .errors import WORKBOOKS_NOT_READ, FileFormatError
from .harwell_boeing import is_harwell_boeing, is_supplement, read_harwell_boeing, read_supplement
from .limits import require_memory, require_sparse_memory
from .matlab import COLUMNS_NOTE, is_matlab, read_matlab
from .matrix_market import is_matrix_market, read_large_and_clean, read_matrix_market
from .numpy_files import read_npy, read_npz
from .source import load, plain_text
from .variables import Variable, choose_companion, choose_matrix, choose_rhs

_SAVE_AS = "Save the array as Matrix Market, .npz, .npy or .mat (in MATLAB or Octave, with save -v7)"
_FORMS_NOT_READ = (
    (rb"\x89HDF\r\n", f"HDF5 files are not read. {_SAVE_AS}"),
    (rb"\x80[\x02-\x05]", f"Python pickles are never loaded. {_SAVE_AS}"),
    (
        rb"(# Created by Octave.*\r?\n)?# name: .*\r?\n# type: ",
        f"Octave's text format is not read. {_SAVE_AS}",
    ),
    (rb"\x00\x12\x7b[\x4e\x50]", f"PETSc binary files are not read. {_SAVE_AS}"),
    (rb"\xd0\xcf\x11\xe0", WORKBOOKS_NOT_READ),
    (
        rb"\xfd7zXZ\x00|\x28\xb5\x2f\xfd",
        "xz and Zstandard are not read. Unpack the file, or use gzip or bzip2",
    ),
    (rb"(?s:.{257})ustar[\x00 ]", "tar archives are not read. Unpack it and give the matrix file inside"),
)
_PROBLEM_MATRIX, _PROBLEM_RHS = "Problem.A", "Problem.b"


def read_matrix(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: Layout | None = None,
    decimal: DecimalMark | None = None,
    max_bytes: int | None = None,
) -> sp.csr_array:
    """Read a matrix from a Matrix Market, Harwell-Boeing, .npz, .npy, .mat or delimited text file.

    The format, and gzip or bzip2 compression, are recognised by content. The keywords are needed only when
    an error message asks for one.

    Parameters
    ----------
    path
        The file.
    variable
        Which array to take from a .mat or .npz file, such as ``"K"`` or ``"Problem.A"``.
    layout
        Whether delimited text is the ``"dense"`` matrix itself, or ``"triplets"`` of row, column and value.
    decimal
        The decimal mark of delimited text, ``"."`` or ``","``.
    max_bytes
        The most that compressed data may expand to. By default 100 times the file's size, or 256 MiB if
        that is more.

    Returns
    -------
    scipy.sparse.csr_array
        Of float64 or complex128, with finite entries, sorted indices and no duplicates.

    Raises
    ------
    ValueError
        If the file is malformed, ambiguous or too large. The message names the file, line and cause.
    OSError
        If the file cannot be opened.
    """
    _check_options(decimal, max_bytes, layout)
    with _blaming(path):
        table = read_large_and_clean(Path(path)) if variable is None else None
        if table is None:
            table = _File(Path(path), variable, decimal, max_bytes).matrix(layout)
        return _as_csr(table)


def read_rhs(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    decimal: DecimalMark | None = None,
    max_bytes: int | None = None,
) -> np.ndarray:
    """Read right-hand sides: an array of shape (m,) for one, and (m, k) for several.

    The file holds a vector or a matrix in any format that `read_matrix` reads. From a Harwell-Boeing matrix
    file or a SuiteSparse ``Problem`` struct, the right-hand sides stored beside the matrix are taken. The
    result is dense, of float64 or complex128. Keywords and errors are those of `read_matrix`.
    """
    _check_options(decimal, max_bytes)
    with _blaming(path):
        return _as_dense(_File(Path(path), variable, decimal, max_bytes).rhs())


def read_system(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: Layout | None = None,
    decimal: DecimalMark | None = None,
    max_bytes: int | None = None,
) -> tuple[sp.csr_array, np.ndarray | None]:
    """The matrix, and the right-hand sides beside it or None. The file is read once, as a pipe must be."""
    _check_options(decimal, max_bytes, layout)
    with _blaming(path):
        file = _File(Path(path), variable, decimal, max_bytes)
        matrix, rhs = _as_csr(file.matrix(layout)), file.embedded_rhs()
        return matrix, None if rhs is None else _as_dense(rhs)


class _File:
    """A recognised file. It holds named variables, one array, or text."""

    def __init__(
        self, path: Path, variable: str | None, decimal: DecimalMark | None, max_bytes: int | None
    ) -> None:
        self._variable, self._decimal = variable, decimal
        self._variables: dict[str, Variable] | None = None
        self._array: np.ndarray | None = None
        self._rows_are_vectors = False
        self._text = b""

        data, budget = load(path, max_bytes)
        if data.startswith(b"\x93NUMPY"):
            self._array = read_npy(data)
        elif data.startswith((b"PK\3\4", b"PK\5\6")):
            self._variables = read_npz(data, budget)
        elif is_matlab(data):
            self._variables, others = read_matlab(data, budget)
            self._rows_are_vectors = COLUMNS_NOTE not in others  # MATLAB has no arrays of one dimension
        else:
            for signature, cause in _FORMS_NOT_READ:
                if re.match(signature, data):
                    raise FileFormatError(cause)
            self._text = plain_text(data)
        if variable is not None and self._variables is None:
            raise FileFormatError(f"variable={variable!r} was given, but this is not a .mat or .npz file")

    def matrix(self, layout: Layout | None) -> Table:
        if self._variables is not None:
            return self._variables[self._matrix_name(self._variables)].load()
        if is_harwell_boeing(self._text):
            return read_harwell_boeing(self._text, with_rhs=False)[0]
        if (table := self._lone_table()) is not None:
            return table
        return as_matrix(read_delimited(self._text, self._decimal, one_column_is_likely=False), layout)

    def rhs(self) -> Table:
        if self._is_problem() or is_harwell_boeing(self._text):
            if (embedded := self.embedded_rhs()) is None:
                raise FileFormatError(
                    "the file holds a matrix but no right-hand side. Give one in another file"
                )
            return embedded
        if self._variables is not None:
            table = self._variables[choose_rhs(self._variables, self._variable)].load()
            return _upright(table) if self._rows_are_vectors else table
        if (table := self._lone_table()) is not None:
            return table
        delimited = read_delimited(self._text, self._decimal, one_column_is_likely=True)
        return delimited.values if delimited.names else _upright(delimited.values)

    def embedded_rhs(self) -> Table | None:
        if is_harwell_boeing(self._text):
            return read_harwell_boeing(self._text, with_rhs=True)[1]
        if self._variables is None:
            return None
        matrix = self._matrix_name(self._variables)
        name = _PROBLEM_RHS if matrix == _PROBLEM_MATRIX else choose_companion(self._variables, matrix)
        rhs = None if name is None else self._variables.get(name)
        if rhs is None or 0 in rhs.shape:
            return None
        return rhs.load() if rhs.shape[:1] == self._variables[matrix].shape[:1] else _upright(rhs.load())

    def _matrix_name(self, variables: dict[str, Variable]) -> str:
        return choose_matrix(variables, _PROBLEM_MATRIX if self._is_problem() else self._variable)

    def _is_problem(self) -> bool:
        return self._variable is None and _PROBLEM_MATRIX in (self._variables or {})

    def _lone_table(self) -> Table | None:
        """The content of the formats that hold one array and declare its shape."""
        if self._array is not None:
            return self._array
        if is_matrix_market(self._text):
            return read_matrix_market(self._text)
        return read_supplement(self._text) if is_supplement(self._text) else None


def _check_options(decimal: DecimalMark | None, max_bytes: int | None, layout: Layout | None = None) -> None:
    if layout not in (None, "dense", "triplets"):
        raise ValueError(f"layout must be 'dense' or 'triplets', not {layout!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    if max_bytes is not None and not max_bytes > 0:
        raise ValueError(f"max_bytes must be positive, not {max_bytes!r}")


@contextmanager
def _blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except FileFormatError as error:
        error.path = os.fspath(path)
        raise


def _upright(table: Table) -> Table:
    return table.T if table.ndim == 2 and table.shape[0] == 1 else table


def _as_columns(table: Table) -> Table:
    if table.ndim > 2:
        raise FileFormatError(f"an array of shape {table.shape} is neither a matrix nor a vector")
    if table.ndim < 2:
        table = table.reshape((-1, 1)) if table.shape != (0,) else np.empty((0, 1))
    if sp.issparse(table):
        require_sparse_memory(table.shape, 0)
        return table.astype(np.result_type(table.dtype, np.float64), copy=False)
    return in_double_precision(table)


def _as_csr(table: Table) -> sp.csr_array:
    table = _as_columns(table)
    if isinstance(table, np.ndarray):
        require_sparse_memory((table.shape[0], table.shape[1]), int(np.count_nonzero(table)))
    matrix = sp.csr_array(table)
    matrix.sum_duplicates()
    if (entry := first_true(~np.isfinite(matrix.data))) is not None:
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        raise _not_finite(row, matrix.indices[entry], matrix.data[entry])
    return matrix


def _as_dense(table: Table) -> np.ndarray:
    table = _as_columns(table)
    rows, columns = table.shape
    require_memory(rows * columns * table.dtype.itemsize, f"a dense {rows} x {columns} array")
    dense = (
        np.require(table, requirements=["C", "W"])
        if isinstance(table, np.ndarray)
        else table.toarray(order="C")
    )
    if (entry := first_true(~np.isfinite(dense))) is not None:
        raise _not_finite(entry // columns, entry % columns, dense.flat[entry])
    return dense[:, 0] if columns == 1 else dense


def _not_finite(row: int, column: int, value: complex) -> FileFormatError:
    return FileFormatError(
        f"the entry in row {row + 1}, column {column + 1} (counting from 1) is {value}, not a finite number"
    )

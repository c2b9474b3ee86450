"""Read a matrix or a right-hand side from a file, whose format is recognised by its content."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .abaqus import lists_nodal_loads, placed_loads, start_of_loads
from .assembly import Symmetry, Table, first_true, in_double_precision
from .delimited import TextTable, read_delimited
from .errors import WORKBOOKS_NOT_READ, FileFormatError, FileFormatWarning, blaming
from .exports import cause_of_refusal, read_export
from .harwell_boeing import is_harwell_boeing, read_harwell_boeing, read_supplement
from .limits import require_memory, require_sparse_memory
from .matlab import COLUMNS_NOTE, is_matlab, read_matlab
from .matrix_market import read_matrix_market
from .numerals import DecimalMark
from .numpy_files import read_npy, read_npz
from .petsc import is_petsc, read_petsc
from .reading import Layout, Reading
from .source import load, plain_text
from .tables import as_matrix, as_rhs
from .triangles import TAKEN_AS_WHOLE, is_upper_half, lone_triangle, mirrored
from .variables import Variable, choose_companion, choose_matrix, choose_rhs, require_variable

_SAVE_AS = "Save the array as Matrix Market, .npz, .npy or .mat (in MATLAB or Octave, with save -v7)"
_FORMS_NOT_READ = (
    (rb"\x89HDF\r\n", f"HDF5 files are not read. {_SAVE_AS}"),
    (rb"\x80[\x02-\x05]", f"Python pickles are never loaded. {_SAVE_AS}"),
    (
        rb"(# Created by Octave.*\r?\n)?# name: .*\r?\n# type: ",
        f"Octave's text format is not read. {_SAVE_AS}",
    ),
    (rb"\x18\0\0\0(?s:.{24})\x18\0\0\0", f"Nastran's binary OUTPUT4 is not read. {_SAVE_AS}"),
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
    symmetry: Symmetry | None = None,
    header: bool | None = None,
    decimal: DecimalMark | None = None,
    max_bytes: int | None = None,
) -> sp.csr_array:
    """Read a matrix from Matrix Market, Harwell-Boeing, NumPy, MATLAB, delimited text or a solver's export.

    The format, and gzip or bzip2 compression, are recognised by content. The keywords are needed only when
    an error or a warning asks for one.

    Parameters
    ----------
    path
        The file.
    variable
        Which array to take from a .mat, .npz or PETSc file, such as ``"K"`` or ``"Problem.A"``.
    layout
        Whether delimited text is the ``"dense"`` matrix itself, ``"triplets"`` of row, column and value, or
        ``"indexed"`` rows that each begin with their number.
    symmetry
        ``"symmetric"``, ``"hermitian"`` or ``"skew-symmetric"`` mirrors a file that holds one triangle.
        ``"general"`` takes the entries as they are listed, unless the file itself declares a symmetry.
    header
        Whether the first row of numbers in delimited text is a header.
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

    Warns
    -----
    FileFormatWarning
        If the file could mean something else. The message says what was taken, and how to override it.
    """
    reading = Reading(Path(path), variable, layout, symmetry, header, decimal, max_bytes)
    with _reporting(path, reading):
        return _File(reading).matrix()


def read_rhs(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    layout: Layout | None = None,
    header: bool | None = None,
    matrix: str | os.PathLike[str] | None = None,
    decimal: DecimalMark | None = None,
    max_bytes: int | None = None,
) -> np.ndarray:
    """Read right-hand sides: an array of shape (m,) for one, and (m, k) for several.

    The file holds a vector or a matrix in any format that `read_matrix` reads. From a Harwell-Boeing matrix
    file or a SuiteSparse ``Problem`` struct, the right-hand sides stored beside the matrix are taken. The
    result is dense, of float64 or complex128. Keywords, errors and warnings are those of `read_matrix`.
    Abaqus lists loads by node, so they need `matrix`, the file of the matrix that they belong to.
    """
    reading = Reading(Path(path), variable, layout, None, header, decimal, max_bytes)
    with _reporting(path, reading):
        return _as_dense(_File(reading).rhs(matrix))


def read_system(path: str | os.PathLike[str], **keywords: Any) -> tuple[sp.csr_array, np.ndarray | None]:
    """The matrix, and the right-hand sides beside it or None. The file is read once, as a pipe must be."""
    reading = Reading(Path(path), **keywords)
    with _reporting(path, reading):
        file = _File(reading)
        matrix, rhs = file.matrix(), file.embedded_rhs()
        return matrix, None if rhs is None else _as_dense(rhs)


class _File:
    """A recognised file. It holds named variables, or text."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self._variable = reading, reading.variable
        self._variables: dict[str, Variable] | None = None
        self._rows_are_vectors = False
        self._text = b""

        data, budget = load(reading.path, reading.max_bytes)
        self._is_petsc = is_petsc(data)
        if data.startswith(b"\x93NUMPY"):
            self._variables = read_npy(data)
        elif data.startswith((b"PK\3\4", b"PK\5\6")):
            self._variables = read_npz(data, budget)
        elif self._is_petsc:
            self._variables = read_petsc(data)
        elif is_matlab(data):
            self._variables, others = read_matlab(data, budget)
            self._rows_are_vectors = COLUMNS_NOTE not in others  # MATLAB has no arrays of one dimension
        else:
            for signature, cause in _FORMS_NOT_READ:
                if re.match(signature, data):
                    raise FileFormatError(cause)
            self._text = plain_text(data)
        if self._variable is not None:
            require_variable(self._variables, self._variable)

    def matrix(self) -> sp.csr_array:
        reading = self._reading
        if self._variables is not None:
            table = self._variables[self._matrix_name(self._variables)].load()
        elif is_harwell_boeing(self._text):
            table = read_harwell_boeing(self._text, reading.guesses, with_rhs=False)[0]
        elif (table := self._lone_table()) is None:
            with self._naming_the_format():
                table = read_export(self._text, reading)
                table = as_matrix(read_delimited(self._text, reading), reading) if table is None else table
            return self._completed(table, declared=False)
        return self._completed(table, declared=True)

    def _completed(self, table: Table, *, declared: bool) -> sp.csr_array:
        """The matrix that `table` stands for. `declared` if its format says that it is all there."""
        matrix, symmetry, is_sparse = _as_csr(table), self._reading.symmetry, sp.issparse(table)
        is_sbaij = self._is_petsc and is_sparse and symmetry != "general" and is_upper_half(matrix)
        if symmetry is not None:
            return _as_csr(mirrored(sp.triu(matrix, format="csr") if is_sbaij else matrix, symmetry))
        if is_sbaij:
            self._reading.guesses.append(f"only the upper half is listed, as for SBAIJ, {TAKEN_AS_WHOLE}")
        elif is_sparse and (doubt := lone_triangle(matrix, declared_general=declared)):
            self._reading.guesses.append(doubt)
        return matrix

    def rhs(self, matrix: str | os.PathLike[str] | None) -> Table:
        if self._is_problem() or is_harwell_boeing(self._text):
            if (embedded := self.embedded_rhs()) is None:
                raise FileFormatError(
                    "the file holds a matrix but no right-hand side. Give one in another file"
                )
            return embedded
        if self._variables is not None:
            table = self._variables[self._variable or choose_rhs(self._variables)].load()
            return _upright(table) if self._rows_are_vectors else table
        if (table := self._lone_table()) is not None:
            return table
        reading = self._reading
        with self._naming_the_format():
            if reading.layout is None and (start := start_of_loads(self._text)) is not None:
                return self._nodal_loads(read_delimited(self._text, reading, start=start), matrix)
            if (table := read_export(self._text, reading, table_is_likely=True)) is not None:
                return table
            delimited = read_delimited(self._text, reading, one_column_is_likely=True)
        if reading.layout is None and lists_nodal_loads(delimited):
            return self._nodal_loads(delimited, matrix)
        return as_rhs(delimited, reading)

    def _nodal_loads(self, loads: TextTable, matrix: str | os.PathLike[str] | None) -> Table:
        if matrix is None:
            raise FileFormatError(
                "these loads are listed by node, as in Abaqus, and only the matrix can tell their rows. "
                "Give its file as the keyword matrix"
            )
        reading = Reading(Path(matrix), decimal=self._reading.decimal, max_bytes=self._reading.max_bytes)
        with blaming(matrix):
            file = _File(reading)
            tabular = file._text and not is_harwell_boeing(file._text) and file._lone_table() is None
            entries = read_delimited(file._text, reading).values if tabular else np.empty((0, 0))
        return placed_loads(loads, entries)

    @contextmanager
    def _naming_the_format(self) -> Iterator[None]:
        try:
            yield
        except FileFormatError:
            if cause := cause_of_refusal(self._text):
                raise FileFormatError(cause) from None
            raise

    def embedded_rhs(self) -> Table | None:
        if is_harwell_boeing(self._text):
            return read_harwell_boeing(self._text, self._reading.guesses, with_rhs=True)[1]
        if self._variables is None:
            return None
        matrix = self._matrix_name(self._variables)
        name = _PROBLEM_RHS if matrix == _PROBLEM_MATRIX else choose_companion(self._variables, matrix)
        rhs = None if name is None else self._variables.get(name)
        if rhs is None or 0 in rhs.shape:
            return None
        return rhs.load() if rhs.shape[:1] == self._variables[matrix].shape[:1] else _upright(rhs.load())

    def _matrix_name(self, variables: dict[str, Variable]) -> str:
        return _PROBLEM_MATRIX if self._is_problem() else self._variable or choose_matrix(variables)

    def _is_problem(self) -> bool:
        return self._variable is None and _PROBLEM_MATRIX in (self._variables or {})

    def _lone_table(self) -> Table | None:
        """The content of the formats that hold one array and declare its shape."""
        table = read_matrix_market(self._text)
        return read_supplement(self._text, self._reading.guesses) if table is None else table


@contextmanager
def _reporting(path: str | os.PathLike[str], reading: Reading) -> Iterator[None]:
    with blaming(path):
        yield
    for guess in dict.fromkeys(reading.guesses):
        warnings.warn(f"{os.fspath(path)}: {guess}", FileFormatWarning, stacklevel=4)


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

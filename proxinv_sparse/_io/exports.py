"""Text that solvers write with its sizes on top, and the names of the exports that are not read."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .assembly import Symmetry, Table, from_columns, from_entries, is_whole, zero_based
from .delimited import TextTable, find_delimiter, read_delimited, split_cells
from .errors import FileFormatError, blaming
from .limits import require_sparse_memory
from .numerals import parse_real
from .reading import Reading
from .source import line_at, load, plain_text

_NOT_READ = {
    rb"^\W*Mat Object:|^\W*Vec Object:(?s:.*)= \[": "PETSc's text views of this kind are not read. "
    "Write the object with the binary viewer, as -ksp_view_mat binary:FILE and -ksp_view_rhs binary:FILE do",
    rb"^\W*DMIG\b": "Nastran DMIG cards are not read. Convert them, as pyNastran can, to Matrix Market",
    rb"^\s*(-?\d+\s+){3}\d.{0,16}1P,\d[ED]\d": "Nastran OUTPUT4 files are not read. "
    "Convert the matrix, as pyNastran can, to Matrix Market",
    rb"^ *\(\d+, ?\d+\)\s+[^\s(]+\s*\n *\(": "entries listed as (row,column) value, as deal.II, "
    "MATLAB and SciPy print them, are not read, as they are often rounded. Write all their digits in lines "
    "of row, column and value, and pass layout='triplets'",
    rb"^\[row \d+\]": "MFEM's Print is not read. Use PrintMM, which writes Matrix Market",
    rb"^\*USER ELEMENT": "Abaqus element matrices are not read. "
    "Export the assembled matrix with *MATRIX GENERATE and *MATRIX OUTPUT",
    rb"^\*(NODE|HEADING)\b|^\$MeshFormat|^# vtk DataFile|^MFEM mesh": "this is a mesh or an input deck, "
    "not a matrix. Have the finite element program assemble the matrix and export it",
}
_TITLES_AND_SIZES = re.compile(
    rb'((?:[^\w\n]*(?:[a-z#%\x80-\xff].*)?\n)*+)([-+\d \t,;"]+)\n(?:[\s,;"]*\n)?(.*)', re.I
)
_HYPRE_PART = re.compile(r"(.*\.)\d{5}((?:\.gz|\.bz2)?)")
_HEAD_BYTES = 2**12


def cause_of_refusal(text: bytes) -> str | None:
    """For text that could not be read: the name of its format, with a way out."""
    head = text[:_HEAD_BYTES]
    return next((cause for mark, cause in _NOT_READ.items() if re.search(mark, head, re.I | re.M)), None)


@dataclass(frozen=True)
class _Export:
    text: bytes
    reading: Reading
    titles: bytes  # all that is above the sizes
    sizes: list[int]
    line: int
    start: int  # of what is below them
    next_cells: list[str]  # of the first line there

    def body(self, columns: int) -> TextTable:
        if not self.next_cells:
            return TextTable(np.empty((0, columns)), [], [])
        table = read_delimited(self.text, replace(self.reading, header=False), start=self.start)
        if table.values.shape[1] != columns or table.names:
            raise FileFormatError(f"expected {columns} numbers on each line below the sizes", self.line + 1)
        return table

    def entries(self, shape: tuple[int, int], count: int, base: int | None, symmetry: Symmetry) -> Table:
        table = self.body(3)
        if len(table.values) != count:
            raise FileFormatError(f"{count} entries are declared, but {len(table.values)} follow", self.line)
        if min(shape) < 0 or (symmetry != "general" and shape[0] != shape[1]):
            raise FileFormatError(f"a {symmetry} matrix cannot be {shape[0]} x {shape[1]}", self.line)
        require_sparse_memory(shape, 2 * count, self.line)
        indices, line_of = table.values[:, :2].real, table.lines.__getitem__
        indices = indices + ((indices == 0).any() if base is None else 1 - base)
        rows = zero_based(indices[:, 0], shape[0], "row index", line_of)
        columns = zero_based(indices[:, 1], shape[1], "column index", line_of)
        return from_entries(shape, rows, columns, table.values[:, 2], symmetry, line_of)


def _with_sizes(text: bytes, reading: Reading) -> _Export | None:
    found = _TITLES_AND_SIZES.match(text, 0, _HEAD_BYTES)
    if found is None:
        return None
    line, sizes, below = line_at(text, found.start(2)), found[2].decode(), found[3].decode(errors="replace")
    delimiter = find_delimiter([sizes])
    cells = split_cells(sizes, delimiter, line)
    if not cells or not all(re.fullmatch(r"[+-]?\d{1,18}", cell) for cell in cells):
        return None
    next_cells = split_cells(below, delimiter, line + 1)
    return _Export(text, reading, found[1], list(map(int, cells)), line, found.end(2) + 1, next_cells)


def _freefem_matrix(export: _Export) -> Table | None:
    titles = export.titles.lower()
    if len(export.sizes) >= 5 and b"hashmatrix" in titles:
        height, width, count, half, base = export.sizes[:5]
    elif len(export.sizes) == 4 and b"(morse)" in titles:
        (height, width, half, count), base = export.sizes, 1
    else:
        return None
    return export.entries((height, width), count, base, "symmetric" if half else "general")


def _freefem_vector(export: _Export) -> Table | None:
    """The length, then five values to a line."""
    if len(export.sizes) != 1 or not 1 < len(export.next_cells) == min(export.sizes[0], 5):
        return None
    numbered = enumerate(export.text[export.start :].decode().split("\n"), export.line + 1)
    values = [parse_real(word, line) for line, content in numbered for word in content.split()]
    if len(values) != export.sizes[0]:
        raise FileFormatError(
            f"as a FreeFEM array this declares {export.sizes[0]} values, but {len(values)} follow",
            export.line,
        )
    return np.array(values)


def _cholmod(export: _Export) -> Table | None:
    """Rows, columns, entries, and ±1 if they are one triangle."""
    if len(export.sizes) != 4 or len(export.next_cells) != 3:
        return None
    height, width, count, half = export.sizes
    if abs(half) > 1 or count <= max(half, 0):
        return None
    return export.entries((height, width), count, None, "symmetric" if half else "general")


def _mfem_csr(export: _Export) -> Table | None:
    """One column: the height, then pointers, column indices and values, all counted from 1."""
    if len(export.sizes) != 1 or export.sizes[0] < 2 or export.next_cells != ["1"]:
        return None
    (height,), numbers = export.sizes, read_delimited(export.text, replace(export.reading, guesses=[])).values
    pointers, rest = np.split(numbers.ravel()[1:], [height + 1])
    if rest.size <= 2 * height or not is_whole(pointers) or rest.size != 2 * (pointers[-1] - 1):
        return None
    columns, values = np.split(rest, 2)
    if not is_whole(columns) or columns.real.min() < 1 or (np.diff(pointers.real) < 0).any():
        return None
    width = max(height, int(columns.real.max()))
    require_sparse_memory((height, width), values.size)
    export.reading.guesses.append(
        f"the column of numbers was taken as MFEM's PrintCSR of a {height} x {width} matrix. "
        "PrintMM writes a file that says so. If it is a vector, pass layout='dense'"
    )
    pointers, columns = (indices.real.astype(np.int64) - 1 for indices in (pointers, columns))
    return from_columns((width, height), pointers, columns, values).T


def _hypre(export: _Export) -> Table | None:
    """IJ matrices and vectors. Each process writes NAME.0000k, headed by the ranges that it owns."""
    sizes, words = export.sizes, export.next_cells
    name = _HYPRE_PART.fullmatch(export.reading.path.name)
    axes = len(sizes) // 2
    if len(sizes) not in (2, 4) or any(
        last < first - 1 for first, last in zip(sizes[::2], sizes[1::2], strict=True)
    ):
        return None
    if len(words) != axes + 1 and (words or not name):
        return None
    if axes == 1 and not name:  # unless its first column is just the range, this is any table of two columns
        count = sizes[1] - sizes[0] + 1
        if count < 2 or words[0] != str(sizes[0]) or words[1].lstrip("+-").isdigit():
            return None
        listed = export.body(2).values[:, 0]
        if listed.size != count or (np.diff(listed) != 1).any():
            return None
    return _joined(_hypre_parts(export, name) if name else [export], axes)


def _hypre_parts(given: _Export, name: re.Match[str]) -> list[_Export]:
    parts: list[_Export] = []
    while (path := given.reading.path.with_name(f"{name[1]}{len(parts):05}{name[2]}")).exists():
        if path == given.reading.path:
            parts.append(given)
            continue
        with blaming(path):
            part = _with_sizes(
                plain_text(load(path, given.reading.max_bytes)[0]), replace(given.reading, path=path)
            )
            if part is None or len(part.sizes) != len(given.sizes):
                raise FileFormatError("this part of a hypre IJ file does not begin with its ranges", 1)
        parts.append(part)
    if given not in parts:
        raise FileFormatError(f"this is one process's part of a hypre IJ file, and {path.name} is missing")
    return parts


def _joined(parts: list[_Export], axes: int) -> Table:
    ranges = np.array([part.sizes for part in parts])
    firsts, lasts = ranges[:, ::2], ranges[:, 1::2]
    lengths = (lasts[-1] - firsts[0] + 1).tolist()
    shape = lengths[0], lengths[1] if axes == 2 else 1
    advice = "Put the files of all processes of one run side by side, as NAME.00000, NAME.00001 and so on"
    if firsts[0].max() > 1 or (firsts[1:] != lasts[:-1] + 1).any() or (lasts < firsts - 1).any():
        raise FileFormatError(
            f"as a hypre IJ file, this does not cover all rows once. {advice}", parts[0].line
        )
    entries = []
    for part, first, last in zip(parts, firsts[:, 0], lasts[:, 0], strict=True):
        with blaming(part.reading.path):
            table = part.body(axes + 1)
            indices = table.values[:, :axes].real
            wrong = ((indices < firsts[0]) | (indices > lasts[-1]) | (indices % 1 != 0)).any(axis=1)
            if wrong.any():
                cause = f"as a hypre IJ file, this has an index outside its ranges. {advice}"
                raise FileFormatError(cause, table.lines[wrong.argmax()])
            if axes == 1 and len(indices) != last - first + 1:
                cause = f"the hypre IJ vector declares {last - first + 1} values, but {len(indices)} follow"
                raise FileFormatError(cause, part.line)
        entries.append(table.values)
    values = np.concatenate(entries)
    require_sparse_memory(shape, len(values), parts[0].line)
    indices = (values[:, :axes].real - firsts[0]).astype(np.int64)
    return sp.csr_array((values[:, -1], (indices[:, 0], indices[:, -1] * (axes - 1))), shape=shape)


_READERS: tuple[Callable[[_Export], Table | None], ...] = (
    _freefem_matrix,
    _freefem_vector,
    _cholmod,
    _mfem_csr,
    _hypre,
)


def read_export(text: bytes, reading: Reading) -> Table | None:
    """None if the text is in none of these formats."""
    if b"Vec Object:" in text[:_HEAD_BYTES]:  # PETSc's view of a vector
        return read_delimited(re.sub(rb"(?m)^Process \[\d+\]", b"", text), reading).values
    export = _with_sizes(text, reading)
    tables = (reader(export) for reader in _READERS) if export else ()
    return next((table for table in tables if table is not None), None)

"""Text that solvers write with its sizes on top, and the names of the exports that are not read."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .assembly import Symmetry, Table, check_size, from_compressed, from_triplets, is_whole
from .delimited import TextTable, find_delimiter, read_delimited
from .errors import FileFormatError, blaming
from .limits import require_sparse_memory
from .matrix_market import read_below_banner
from .numerals import parse_real
from .reading import Reading
from .rows import split_cells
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
            return TextTable(np.empty((0, columns)), lambda row: None, [], [], [])
        table = read_delimited(self.text, replace(self.reading, header=False), start=self.start)
        if table.values.shape[1] != columns or table.names:
            raise FileFormatError(f"expected {columns} numbers on each line below the sizes", self.line + 1)
        return table

    def entries(self, shape: tuple[int, int], count: int, base: int | None, symmetry: Symmetry) -> Table:
        table = self.body(3)
        if len(table.values) != count:
            raise FileFormatError(f"{count} entries are declared, but {len(table.values)} follow", self.line)
        if min(shape) < 0:
            raise FileFormatError(f"a matrix cannot be {shape[0]} x {shape[1]}", self.line)
        check_size(shape, count, symmetry, self.line)
        indices = table.values[:, :2].real
        indices = indices + ((indices == 0).any() if base is None else 1 - base)
        return from_triplets(shape, indices, table.values[:, 2], symmetry, table.line_of)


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


def _matrix_market(export: _Export, table_is_likely: bool) -> Table | None:
    """With no banner. Unless a title says so, this is a guess that the entries must bear out."""
    sizes, reading, titles = export.sizes, export.reading, export.titles
    if len(sizes) not in (2, 3) or not export.next_cells:
        return None
    words = {"object": "matrix", "format": ("array", "coordinate")[len(sizes) - 2], "symmetry": "general"}
    if re.search(rb"matrix\W?market", titles, re.I):
        return read_below_banner(export.text, len(titles), words)
    is_told = reading.layout or reading.header is False or re.search(rb'(?mi)^[ "]*[a-z].*[,;\t]', titles)
    could_be_chance = table_is_likely or len(sizes) == 2 or min(sizes) < 2 or sizes[2] < 3
    if len(export.next_cells) == len(sizes) and (is_told or could_be_chance):
        return None
    with suppress(FileFormatError):
        table = read_below_banner(export.text, len(titles), words)
        reading.guesses.append(
            f"line {export.line} was taken as the sizes of a Matrix Market file with no banner. "
            "If it is, put '% Matrix Market' above it; if it is data, pass header=False and layout"
        )
        return table
    return None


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
    export.reading.guesses.append(
        f"the column of numbers was taken as MFEM's PrintCSR of a {height} x {width} matrix. "
        "PrintMM writes a file that says so. If it is a vector, pass layout='dense'"
    )
    pointers, columns = (indices.real.astype(np.int64) - 1 for indices in (pointers, columns))
    return from_compressed("csr", (height, width), values, columns, pointers)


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
                raise FileFormatError(cause, table.line_of(int(wrong.argmax())))
            if axes == 1 and len(indices) != last - first + 1:
                cause = f"the hypre IJ vector declares {last - first + 1} values, but {len(indices)} follow"
                raise FileFormatError(cause, part.line)
        entries.append(table.values)
    values = np.concatenate(entries)
    require_sparse_memory(shape, len(values), parts[0].line)
    indices = (values[:, :axes].real - firsts[0]).astype(np.int64)
    return sp.csr_array((values[:, -1], (indices[:, 0], indices[:, -1] * (axes - 1))), shape=shape)


def read_export(text: bytes, reading: Reading, *, table_is_likely: bool = False) -> Table | None:
    """None if the text is in none of these formats, or the caller said that it is a table."""
    if reading.layout in ("dense", "indexed") or reading.header:
        return None
    if b"Vec Object:" in text[:_HEAD_BYTES]:  # PETSc's view of a vector
        return read_delimited(re.sub(rb"(?m)^Process \[\d+\]", b"", text), reading).values
    if (export := _with_sizes(text, reading)) is None:
        return None
    for reader in _freefem_matrix, _freefem_vector, _cholmod, _mfem_csr, _hypre:
        if (table := reader(export)) is not None:
            return table
    return _matrix_market(export, table_is_likely)

"""Matrix Market files: coordinate and array, in every field and symmetry."""

import io
import itertools
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from .assembly import LineOfEntry, Symmetry, Table, first_true, from_entries, zero_based
from .errors import FileFormatError, quoted
from .limits import require_memory, require_sparse_memory
from .matrix_market_fast import Entries, read_clean_entries
from .numerals import parse_count, parse_real
from .source import line_at, lines_from

# Below this size, NumPy has parsed the entries before Numba has loaded.
FAST_PATH_BYTES = 32 * 2**20
_CHUNK_BYTES = 2**20

_BANNER = re.compile(rb'^[ \t"]*%+[ \t]*matrixmarket(?=[\s,;"])', re.IGNORECASE | re.MULTILINE)
_BROKEN_BANNER = re.compile(
    rb"^.{0,40}\b(matrix|vector)[ \t]+(coordinate|array)[ \t]+(real|double|complex|integer|pattern)\b",
    re.IGNORECASE | re.MULTILINE,
)
_COMMENT = re.compile(rb'"?[%#].*')
_VALUE_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_CHOICES = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_VALUE_FIELDS),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}
_FORTRAN_LETTERS = bytes.maketrans(b"dD", b"ee")


@dataclass(frozen=True)
class _Header:
    field: str
    symmetry: Symmetry
    shape: tuple[int, int]
    count: int
    index_fields: int
    separators: bytes  # besides blanks
    size_line: int
    body_start: int

    @property
    def fields(self) -> int:
        return self.index_fields + _VALUE_FIELDS[self.field]


def is_matrix_market(text: bytes) -> bool:
    """True of a damaged banner too, or the entries would pass for a dense table of three columns."""
    return bool(_BANNER.search(text, 0, 2**16) or _BROKEN_BANNER.search(text, 0, 2**12))


def read_matrix_market(text: bytes) -> Table:
    header = _read_header(text)
    _check_size(header, len(text))
    line_of = partial(_line_of_entry, text, header)
    entries = _read_entries_fast(np.frombuffer(text, np.uint8), header) or _read_entries(
        text, header, line_of
    )
    return _assemble(header, entries, line_of)


def read_large_and_clean(path: Path) -> Table | None:
    """A shortcut for a file that needs no decoding. None leaves any other file, and any blame, to the above.

    It pays because NumPy fills a large buffer several times faster than Python fills a bytes object.
    """
    size = path.stat().st_size
    if size < FAST_PATH_BYTES:
        return None
    with path.open("rb") as stream:
        head = stream.read(2**16)
    head = head[: head.rfind(b"\n") + 1]
    if not _BANNER.match(head) or b"\r" in head or not head.isascii():
        return None
    try:
        header = _read_header(head)
        _check_size(header, size)
        require_memory(2 * size, "reading the file")
        entries = _read_entries_fast(np.fromfile(path, np.uint8), header)
        return None if entries is None else _assemble(header, entries, lambda entry: 0)
    except FileFormatError:
        return None


def _assemble(header: _Header, entries: Entries, line_of: LineOfEntry) -> Table:
    indices, values = entries
    if "integer" in header.field and (entry := first_true(values != np.floor(values))) is not None:
        raise FileFormatError(
            f"the banner says integer, but {values[entry]} is not. If the value is right, change it to real",
            line_of(entry),
        )
    if header.index_fields == 0 and header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    if header.index_fields == 0:
        columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
        return from_entries(header.shape, rows, columns, values, header.symmetry, line_of).toarray()
    rows, columns = indices if header.index_fields == 2 else (indices[0], np.zeros_like(indices[0]))
    return from_entries(header.shape, rows, columns, values, header.symmetry, line_of)


def _read_banner(text: bytes) -> tuple[list[str], int]:
    """The banner's four words, and the offset of the line after it."""
    banner = _BANNER.search(text, 0, 2**16)
    if banner is None:
        broken = _BROKEN_BANNER.search(text)
        line = line_at(text, broken.start() if broken else 0)
        raise FileFormatError("a Matrix Market banner must begin with %%MatrixMarket", line)
    line, end = line_at(text, banner.start()), text.index(b"\n", banner.end()) + 1
    words = re.findall(r'[^\s,;"]+', text[banner.end() : end].decode().lower())
    if len(words) != len(_BANNER_CHOICES):
        raise FileFormatError(
            "the banner must give object, format, field and symmetry, "
            "as in '%%MatrixMarket matrix coordinate real general'",
            line,
        )
    for word, (name, choices) in zip(words, _BANNER_CHOICES.items(), strict=True):
        if word not in choices:
            raise FileFormatError(f"the {name} {quoted(word)} is not one of {', '.join(choices)}", line)
    if words[0] == "vector" and words[3] != "general":
        raise FileFormatError(f"a vector cannot be {words[3]}", line)
    if words[1] == "array" and words[2] == "pattern":
        raise FileFormatError("an array cannot have the field pattern", line)
    return words, end


def _read_header(text: bytes) -> _Header:
    (kind, layout, field, symmetry), after_banner = _read_banner(text)
    sizes = (item for item in lines_from(text, after_banner) if _bare(item[1], b',;"').strip())
    if (found := next(sizes, None)) is None:
        raise FileFormatError("the file ends before the line that gives its size", text.count(b"\n"))
    start, content = found
    line = line_at(text, start)

    dimensions = 2 if kind == "matrix" else 1
    names = ["rows", "columns"][:dimensions] + ["entries"] * (layout == "coordinate")
    words = _bare(content, b',;"').split()
    if len(words) != len(names):
        raise FileFormatError(f"expected the numbers of {', '.join(names)}, found {quoted(content)}", line)
    size = {
        name: parse_count(word, f"the number of {name}", line)
        for name, word in zip(names, words, strict=True)
    }
    rows, columns = size["rows"], size.get("columns", 1)
    if symmetry != "general" and rows != columns:
        raise FileFormatError(f"a {symmetry} matrix must be square, not {rows} x {columns}", line)
    array_count = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
    return _Header(
        field=field,
        symmetry=cast(Symmetry, symmetry),
        shape=(rows, columns),
        count=size.get("entries", array_count.get(symmetry, rows * (rows + 1) // 2)),
        index_fields=dimensions if layout == "coordinate" else 0,
        # The size line has no fractions, so it shows whether commas separate fields.
        separators=b',;"' if b"," in _bare(content, b"") else b';"',
        size_line=line,
        body_start=start + len(content),
    )


def _bare(lines: bytes, separators: bytes) -> bytes:
    """The lines with comments gone and separators turned into blanks."""
    if b"%" in lines or b"#" in lines:
        lines = _COMMENT.sub(b"", lines)
    return lines.translate(bytes.maketrans(separators, b" " * len(separators)))


def _line_of_entry(text: bytes, header: _Header, entry: int) -> int:
    numbered = enumerate(lines_from(text, header.body_start), header.size_line + 1)
    entry_lines = (line for line, (_, content) in numbered if _bare(content, header.separators).strip())
    return next(itertools.islice(entry_lines, entry, None))


def _check_size(header: _Header, file_size: int) -> None:
    if 2 * header.fields * header.count > file_size - header.body_start:
        raise FileFormatError(
            f"{header.count} entries are declared, but the rest of the file is too short to hold them",
            header.size_line,
        )
    copies = 1 if header.symmetry == "general" else 2
    require_sparse_memory(header.shape, copies * header.count, header.size_line)


def _read_entries_fast(content: np.ndarray, header: _Header) -> Entries | None:
    if content.size < FAST_PATH_BYTES or header.count == 0 or header.index_fields == 1:
        return None
    body = content[header.body_start :]
    return read_clean_entries(
        body, header.shape, header.count, header.index_fields, _VALUE_FIELDS[header.field]
    )


def _read_entries(text: bytes, header: _Header, line_of: LineOfEntry) -> Entries:
    value_fields = _VALUE_FIELDS[header.field]
    table = _read_table(text, header, line_of)
    indices = [
        zero_based(table[:, axis], header.shape[axis], ("row index", "column index")[axis], line_of)
        for axis in range(header.index_fields)
    ]
    if value_fields == 0:
        return indices, np.ones(header.count)
    values = np.ascontiguousarray(table[:, header.index_fields :])
    return indices, (values.view(np.complex128) if value_fields == 2 else values).ravel()


def _read_table(text: bytes, header: _Header, line_of: LineOfEntry) -> np.ndarray:
    """All the fields as floats, one row for each entry."""
    table = np.empty((header.count, header.fields))
    filled, start, line = 0, header.body_start, header.size_line + 1
    first_line_with: dict[bytes, int] = {}
    while start < len(text):
        end = text.index(b"\n", min(start + _CHUNK_BYTES, len(text) - 1)) + 1
        chunk = _bare(text[start:end], header.separators)
        for mark in (b".", b","):
            if mark in chunk:
                first_line_with.setdefault(mark, line + chunk.count(b"\n", 0, chunk.index(mark)))
        rows = _parse_in_bulk(chunk, header.fields)
        if rows is None:
            rows = _parse_by_line(chunk, header, line)
        if filled + len(rows) > header.count:
            raise FileFormatError(
                f"more entries follow than the {header.count} that line {header.size_line} declares",
                line_of(header.count),
            )
        table[filled : filled + len(rows)] = rows
        filled, start, line = filled + len(rows), end, line + chunk.count(b"\n")
    if filled < header.count:
        raise FileFormatError(
            f"the file ends after {filled} of the {header.count} entries declared on line {header.size_line}",
            line - 1,
        )
    _check_commas_are_decimal(first_line_with, header.field)
    return table


def _check_commas_are_decimal(first_line_with: dict[bytes, int], field: str) -> None:
    if b"," not in first_line_with:
        return
    if b"." in first_line_with:
        reason = f"line {first_line_with[b'.']} has a decimal point"
    elif field not in ("real", "double", "complex"):
        reason = f"the field is {field}"
    else:
        return
    raise FileFormatError(
        f"a comma here could mark decimals or thousands, since {reason}. "
        "Write numbers with one decimal mark and no thousands separator",
        first_line_with[b","],
    )


def _parse_in_bulk(chunk: bytes, fields: int) -> np.ndarray | None:
    """None where only a reading line by line can succeed, or say what is wrong."""
    chunk = chunk.translate(_FORTRAN_LETTERS).replace(b",", b".")
    if chunk.isspace() or chunk.translate(None, b"0123456789+-.eE \t\n"):
        return None
    try:
        rows = np.loadtxt(io.BytesIO(chunk), ndmin=2, comments=None)
    except ValueError:
        return None
    return rows if rows.shape[1] == fields and np.isfinite(rows).all() else None


def _parse_by_line(chunk: bytes, header: _Header, first_line: int) -> np.ndarray:
    names = ["row", "column"][: header.index_fields]
    names += ([], ["value"], ["real part", "imaginary part"])[_VALUE_FIELDS[header.field]]
    rows = []
    for line, content in enumerate(chunk.split(b"\n"), first_line):
        if not (words := content.split()):
            continue
        if len(words) != header.fields:
            raise FileFormatError(f"expected {', '.join(names)}, found {quoted(content)}", line)
        rows.append([parse_real(word.decode().replace(",", "."), line) for word in words])
    return np.array(rows).reshape(-1, header.fields)

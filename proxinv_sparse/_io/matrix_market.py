"""Matrix Market files: coordinate and array, in every field and symmetry."""

import re
from dataclasses import dataclass
from typing import cast

import numpy as np

from .assembly import LineOfEntry, Symmetry, Table, check_size, first_true, from_entries, zero_based
from .errors import FileFormatError, quoted
from .matrix_market_fast import Entries, read_clean_entries
from .numerals import DecimalMark, parse_count
from .rows import Rows
from .source import line_at

# Below this size, NumPy has parsed the entries before Numba has loaded.
FAST_PATH_BYTES = 32 * 2**20

_BANNER = re.compile(rb'^[ \t"]*%+[ \t]*matrixmarket(?=[\s,;"])(.*)\n', re.IGNORECASE | re.MULTILINE)
_BROKEN_BANNER = re.compile(
    rb"^.{0,40}\b(matrix|vector)[ \t]+(coordinate|array)[ \t]+(real|double|complex|integer|pattern)\b",
    re.IGNORECASE | re.MULTILINE,
)
_FILLED_LINE = re.compile(rb'^[ \t\f,;"]*+([^%#\n]+).*\n', re.MULTILINE)
_COMMENT = re.compile(rb'"?[%#].*')
_VALUE_FIELDS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_BANNER_CHOICES = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": tuple(_VALUE_FIELDS),
    "symmetry": ("general", "symmetric", "skew-symmetric", "hermitian"),
}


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


def read_matrix_market(text: bytes) -> Table | None:
    """None if there is no banner. A damaged one is refused, or the entries would pass for a dense table."""
    if banner := _BANNER.search(text, 0, 2**16):
        return read_below_banner(text, banner.end(), _banner_words(banner[1], line_at(text, banner.start())))
    if broken := _BROKEN_BANNER.search(text, 0, 2**12):
        line = line_at(text, broken.start())
        raise FileFormatError("a Matrix Market banner must begin with %%MatrixMarket", line)
    return None


def _banner_words(banner: bytes, line: int) -> dict[str, str]:
    written = re.findall(r'[^\s,;"]+', banner.decode().lower())
    lacks_field = len(written) == 3 and written[2] in _BANNER_CHOICES["symmetry"]
    names = [name for name in _BANNER_CHOICES if not (lacks_field and name == "field")]
    if len(written) != len(names):
        raise FileFormatError(
            "the banner must give object, format, field and symmetry, "
            "as in '%%MatrixMarket matrix coordinate real general'",
            line,
        )
    words = dict(zip(names, written, strict=True))
    for name, word in words.items():
        if word not in (choices := _BANNER_CHOICES[name]):
            raise FileFormatError(f"the {name} {quoted(word)} is not one of {', '.join(choices)}", line)
    if words["object"] == "vector" and words["symmetry"] != "general":
        raise FileFormatError(f"a vector cannot be {words['symmetry']}", line)
    if words["format"] == "array" and words.get("field") == "pattern":
        raise FileFormatError("an array cannot have the field pattern", line)
    return words


def read_below_banner(text: bytes, start: int, words: dict[str, str]) -> Table:
    """The sizes and entries from offset `start` on. If `words` lack the field, the first entry shows it."""
    header = _read_header(text, start, words)
    fields = header.index_fields, _VALUE_FIELDS[header.field]
    if 2 * sum(fields) * header.count > len(text) - header.body_start:
        raise FileFormatError(
            f"{header.count} entries are declared, but the rest of the file is too short to hold them",
            header.size_line,
        )
    check_size(header.shape, header.count, header.symmetry, header.size_line)

    def line_of(entry: int) -> int:
        return _body(text, header).line_of(entry)

    is_large = len(text) >= FAST_PATH_BYTES and header.count and header.index_fields != 1
    clean = (
        read_clean_entries(text, header.body_start, header.shape, header.count, *fields) if is_large else None
    )
    return _assemble(header, clean or _read_entries(_body(text, header), header), line_of)


def _read_header(text: bytes, start: int, words: dict[str, str]) -> _Header:
    if (sizes := _FILLED_LINE.search(text, start)) is None:
        raise FileFormatError("the file ends before the line that gives its size", text.count(b"\n"))
    line, symmetry = line_at(text, sizes.start()), cast(Symmetry, words["symmetry"])
    # The size line has no fractions, so it shows whether commas separate fields.
    separators = b',;"' if b"," in _COMMENT.sub(b"", sizes[0]) else b';"'
    dimensions, has_indices = 2 if words["object"] == "matrix" else 1, words["format"] == "coordinate"
    names = ["rows", "columns"][:dimensions] + ["entries"] * has_indices
    if len(numbers := _bare(sizes[0], separators).split()) != len(names):
        raise FileFormatError(f"expected the numbers of {', '.join(names)}, found {quoted(sizes[0])}", line)
    size = {
        name: parse_count(n, f"the number of {name}", line) for name, n in zip(names, numbers, strict=True)
    }
    rows, columns = size["rows"], size.get("columns", 1)
    array_count = {"general": rows * columns, "skew-symmetric": rows * (rows - 1) // 2}
    count = size.get("entries", array_count.get(symmetry, rows * (rows + 1) // 2))

    index_fields, entry = dimensions * has_indices, _FILLED_LINE.search(text, sizes.end())
    value_fields = len(_bare(entry[0], separators).split()) - index_fields if entry else 1
    field = words.get("field") or {0: "pattern", 2: "complex"}.get(value_fields, "real")
    return _Header(field, symmetry, (rows, columns), count, index_fields, separators, line, sizes.end())


def _bare(lines: bytes, separators: bytes) -> bytes:
    """The lines with comments gone and separators turned into blanks."""
    if b"%" in lines or b"#" in lines:
        lines = _COMMENT.sub(b"", lines)
    return lines.translate(bytes.maketrans(separators, b" " * len(separators)))


def _body(text: bytes, header: _Header) -> Rows:
    body = _bare(text[header.body_start :], header.separators)
    mark: DecimalMark = "," if b"," in body else "."
    if mark == "," and (b"." in body or header.field not in ("real", "double", "complex")):
        comma, point = (header.size_line + line_at(body, body.find(sign)) for sign in (b",", b"."))
        reason = f"line {point} has a decimal point" if b"." in body else f"the field is {header.field}"
        raise FileFormatError(
            f"a comma here could mark decimals or thousands, since {reason}. "
            "Write numbers with one decimal mark and no thousands separator",
            comma,
        )
    return Rows(body, header.size_line + 1, decimal=mark)


def _read_entries(body: Rows, header: _Header) -> Entries:
    axes, value_fields = ["row", "column"][: header.index_fields], _VALUE_FIELDS[header.field]
    names = axes + ([], ["value"], ["real part", "imaginary part"])[value_fields]
    table = body.values(len(names), f"the reader expected {', '.join(names)}")
    declared = f"the {header.count} entries declared on line {header.size_line}"
    if len(table) > header.count:
        raise FileFormatError(f"more entries follow than {declared}", body.line_of(header.count))
    if len(table) < header.count:
        last = header.size_line + body.text.count(b"\n")
        raise FileFormatError(f"the file ends after {len(table)} of {declared}", last)
    if np.iscomplexobj(table):
        line = body.line_of(int(table.imag.any(axis=1).argmax()))
        raise FileFormatError("a complex number must be written as two real ones, in the field complex", line)
    indices = [
        zero_based(table[:, k], header.shape[k], f"{axis} index", body.line_of) for k, axis in enumerate(axes)
    ]
    values = np.ascontiguousarray(table[:, len(axes) :]) if value_fields else np.ones(header.count)
    return indices, (values.view(np.complex128) if value_fields == 2 else values).ravel()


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

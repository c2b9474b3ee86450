"""Tables of numbers in text, as spreadsheets, data frames and people write them."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .errors import FileFormatError, quoted
from .limits import require_memory
from .numerals import parse_real_or_complex
from .reading import DecimalMark, Reading
from .source import line_at

_Line = tuple[int, str]
_Row = tuple[int, list[str]]

# A cell that is meant as data, readable or not. A row that holds one is never dropped as a row of names.
_DATUM = re.compile(
    r"[(+\-$€£ ]*[.,]?\d.*|[+-]?(nan|inf|infinity)|na|n/a|null|none|true|false|#(n/a|\S+[!?]|#+)", re.I
)
_PHRASE = re.compile(r"[^\W\d]{3}\s+[^\W\d]{3}")
_COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?]|#{3,}\s*([,;\t]|$))|%|//)')
_NUMBERS_ONLY = re.compile(r"""[\d\s.,;|"'()+\-edqijm]*""", re.I)
_PLAIN = re.compile(r"[0-9.eE+\-\n]*")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([ed][+-]?\d+)?", re.I)
# No whole number is written as -0 or 05, and hardly any with ten digits.
_SURELY_DECIMAL = re.compile(r"^-0,|,0\d|,\d{10}")
_INDEX_NAMES = {"i", "row", "rows"}, {"j", "col", "cols", "column", "columns"}


@dataclass(frozen=True)
class TextTable:
    values: np.ndarray
    lines: Sequence[int]
    names: list[str]  # of the columns; empty if the file gives none
    remark: list[str] = field(
        default_factory=list
    )  # a word for each column, from a comment or a longer title

    @property
    def titles(self) -> list[str]:
        return self.names or self.remark


def read_delimited(
    text: bytes, reading: Reading, *, start: int = 0, one_column_is_likely: bool = False
) -> TextTable:
    """The table that begins at offset `start`."""
    first_line, text, decimal = line_at(text, start), text[start:], reading.decimal
    if (plain := _read_plain(text, reading)) is not None:
        return TextTable(plain, range(first_line, first_line + len(plain)), [])
    require_memory(24 * len(text), "reading the file as a table")
    contents = text.decode().split("\n")
    numbered = enumerate(contents, first_line)
    lines = [(line, content) for line, content in numbered if not _is_blank_or_comment(content)]
    numeric = [(line, content) for line, content in lines if _is_numeric(content)]
    delimiter = find_delimiter([content for _, content in (numeric or lines)[-200:]])
    if delimiter == "," and _commas_are_decimal(lines, numeric, decimal, one_column_is_likely):
        delimiter = " "
    rows = [(line, cells) for line, content in lines if (cells := split_cells(content, delimiter, line))]
    names, rows = _without_headings(rows)
    if _is_header(rows, names, reading):
        names, rows = rows[0][1], rows[1:]
    if len(names) == len(rows[0][1]) - 1 and _has_quoted_row_numbers(lines, rows[0][0]):
        names = ["", *names]
    names, rows = _without_margin(names, rows)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise FileFormatError(
                f"this row has {len(cells)} values, but line {rows[0][0]} has {width}", line
            )
    # Without their values, triplets would pass for a dense table of indices.
    if len(names) > width and named_triplet_order(names):
        raise FileFormatError(f"the column {quoted(names[width])} has no values", rows[0][0])
    values = _parse_cells(rows, decimal, delimiter).reshape(len(rows), width)
    above = "".join(contents[: rows[0][0] - first_line][-1:])
    remark = re.findall(r"\w+", above) if _COMMENT.match(above) else names[:width]
    names, remark = (words if len(words) == width else [] for words in (names, remark))
    return TextTable(values, [line for line, _ in rows], names, remark)


def _read_plain(text: bytes, reading: Reading) -> np.ndarray | None:
    """A shortcut for what programs write: decimal points, blanks or commas, and no header or blank line."""
    if reading.header or reading.decimal == "," or b"." not in text:
        return None
    if text.translate(None, b"0123456789+-.eE, \n"):
        return None
    lines = text.count(b"\n", 0, len(text.rstrip())) + 1
    require_memory(4 * len(text), "reading the file as a table")
    try:
        values = np.loadtxt(io.BytesIO(text), delimiter="," if b"," in text else None, ndmin=2, comments=None)
    except ValueError:
        return None
    plain = len(values) == lines and np.isfinite(values).all() and not counts_upwards(values[0])
    return values if plain else None


def counts_upwards(numbers: np.ndarray) -> bool:
    return (
        numbers.size > 1
        and numbers[0] in (0, 1)
        and np.array_equal(numbers, numbers[0] + np.arange(numbers.size))
    )


def _is_blank_or_comment(content: str) -> bool:
    return not content.strip(' \t\f,;|"') or bool(_COMMENT.match(content))


def _is_numeric(content: str) -> bool:
    return bool(_NUMBERS_ONLY.fullmatch(content) and re.match(r"[\W]*\d", content))


def find_delimiter(sample: list[str]) -> str:
    """One of ; | tab and comma, or a space for any run of blanks."""
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(sample))
    text = re.sub(r"(?<=\d) ?([+-]) ?(?=[\d.,]+([ed][+-]?\d+)?[ij])(?<! -)", r"\1", text, flags=re.I)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r"[\d.ij)] +[-+(]?[.,]?\d", text):
        return " "
    if re.search(r"[^,\s] *\t[ \t]*[^,\s]", text):
        return "\t"
    return "," if "," in text else " "


def _commas_are_decimal(
    lines: list[_Line], numeric: list[_Line], decimal: DecimalMark | None, one_column_is_likely: bool
) -> bool:
    """Whether lines such as 1,5 are one column of fractions rather than two of whole numbers."""
    contents = [content.strip() for _, content in numeric]
    if not contents or not all(map(_ONE_DECIMAL_COMMA.fullmatch, contents)):
        return False
    if decimal is not None:
        return decimal == ","
    if any("," not in content or _SURELY_DECIMAL.search(content) for content in contents):
        return True
    above = [content for line, content in lines if line < numeric[0][0]]
    if not one_column_is_likely or (above and re.fullmatch(r"[^,]*,[^,\s][^,]*", above[-1])):
        return False
    raise FileFormatError(
        f"{quoted(contents[0])} could be one number with a decimal comma, or two whole numbers. "
        "Pass decimal=',' for one column or decimal='.' for two, or write the numbers with decimal points",
        numeric[0][0],
    )


def split_cells(content: str, delimiter: str, line: int) -> list[str]:
    if '"' in content:
        spaced = " ".join(content.split()) if delimiter == " " else content
        try:
            cells = next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise FileFormatError(f"the quoted cells cannot be read ({error})", line) from error
    else:
        cells = content.split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_headings(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The last of the title and header rows, and the rows after it."""
    width = len(rows[-1][1]) if rows else 0
    first = next((k for k, (_, cells) in enumerate(rows) if not _is_heading(cells, width)), None)
    if first is None:
        raise FileFormatError(
            "found no numbers. Expected Matrix Market, Harwell-Boeing, .npy, .npz, .mat or delimited text",
            rows[0][0] if rows else 1,
        )
    return (rows[first - 1][1] if first else []), rows[first:]


def _is_heading(cells: list[str], width: int) -> bool:
    data = [cell for cell in cells if _DATUM.fullmatch(cell) and not _PHRASE.search(cell)]
    if not data:
        return not set(cells) <= {"-", "?"}  # a row of missing values
    if len(data) == width and any("." in cell or "," in cell for cell in data):
        return False  # a whole row with a remark beside it
    # A title split at blanks may hold numbers, but it is mostly words, or begins with one and is no row.
    words = sum(cell[:1].isalpha() and cell not in data for cell in cells)
    return words > len(data) or (cells[0][:1].isalpha() and cells[0] not in data and len(cells) != width)


def _is_header(rows: list[_Row], names: list[str], reading: Reading) -> bool:
    """Whether the first row of numbers is a header, such as a data frame's 0,1,2 or ,0,1,2."""
    if len(rows) < 2 or (reading.header and len(names) == len(rows[0][1])):
        return False
    if reading.header is not None:
        return reading.header
    (line, cells), below = rows[0], [row for _, row in rows[1:]]
    counting = [str(k) for k in range(len(cells))]
    if cells[0] == "":
        return below[0][0] != "" and cells[1:] == counting[:-1]
    if reading.layout == "dense" or not counts_upwards(_rough_values(cells)):
        return False
    fractions = not any(cell.lstrip("+-").isdigit() for row in below for cell in row)
    square = 2 < len(cells) == len(below) and all(len(row) == len(cells) for row in below)
    if square and np.array_equal(rest := np.array([_rough_values(row) for row in below]), rest.T):
        taken = True
    elif cells != counting or (len(rows) == len(cells) and not fractions):
        return False
    else:
        taken = fractions and not len(rows) == len(cells) == 2
    reading.guesses.append(
        f"line {line} counts upwards like the header of a data frame, and was "
        f"{'dropped' if taken else 'kept as data'}. Pass header=True to drop it, or header=False to keep it"
    )
    return taken


def _rough_values(cells: list[str]) -> np.ndarray:
    """For comparing cells before the decimal mark is settled. NaN unless all are plain numbers."""
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return np.full(len(cells), np.nan)


def _has_quoted_row_numbers(lines: list[_Line], first_line: int) -> bool:
    """R's write.table numbers the rows in quotes, and gives that column no header cell."""
    return all(re.fullmatch(r'"\d+"[^"]+', content) for line, content in lines if line >= first_line)


def _without_margin(names: list[str], rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Drop leading columns that are empty throughout, and row labels under an empty header cell."""
    margin = min(next(k for k, cell in enumerate(cells) if cell) for _, cells in rows) * (not rows[0][1][0])
    width = len(rows[0][1])
    if len(names) == width > margin + 1 and names[margin] == "":
        margin += 1
    return names[margin:], [(line, cells[margin:]) for line, cells in rows] if margin else rows


def _parse_cells(rows: list[_Row], decimal: DecimalMark | None, delimiter: str) -> np.ndarray:
    cells = [cell for _, row in rows for cell in row]
    joined = "\n".join(cells)
    if decimal is None:
        decimal = _find_decimal_mark(rows, delimiter) if "," in joined or delimiter == ";" else "."
    if decimal == "." and _PLAIN.fullmatch(joined):
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass  # the loop below names the cell
    return np.array([_parse_cell(cell, decimal, line) for line, row in rows for cell in row])


def _find_decimal_mark(rows: list[_Row], delimiter: str) -> DecimalMark:
    """The mark of the first cell that can be read only one way."""
    doubtful = None
    for line, cells in rows:
        for cell in cells:
            position = max(cell.rfind("."), cell.rfind(","))
            if position < 0:
                continue
            last: DecimalMark = "." if cell[position] == "." else ","
            other: DecimalMark = "," if last == "." else "."
            if not _GROUPED[other].fullmatch(cell):
                return last
            if cell.count(last) > 1:
                return other
            if doubtful is None and (last == "," or delimiter == ";"):
                doubtful = line, cell
    if doubtful is None:
        return "."
    raise FileFormatError(
        f"the mark in {quoted(doubtful[1])} could separate decimals or thousands, and no other value tells "
        "which. Pass decimal=',' or decimal='.', or save the numbers with another count of decimals",
        doubtful[0],
    )


def _parse_cell(cell: str, decimal: DecimalMark, line: int) -> float | complex:
    if not cell:
        raise FileFormatError("a cell is empty. Write 0 if it is meant as zero", line)
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    elif other in cell and _is_numeric(cell):
        raise FileFormatError(f"{quoted(cell)} does not fit this file's decimal mark, {decimal!r}", line)
    return parse_real_or_complex(cell.replace(decimal, "."), line)


def named_triplet_order(names: list[str]) -> list[int] | None:
    """Where the header puts the row, the column and then the rest, if it names both indices."""
    rows, columns = ([k for k, name in enumerate(names) if name.lower() in known] for known in _INDEX_NAMES)
    if len(rows) != 1 or len(columns) != 1:
        return None
    return rows + columns + [k for k in range(len(names)) if k not in rows + columns]

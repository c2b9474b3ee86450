"""Tables in text, as spreadsheets, data frames and people write them: which marks part cells and decimals."""

import re
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from .assembly import LineOfEntry
from .errors import FileFormatError, quoted
from .headings import find_numbers, is_numbered_header
from .limits import require_memory
from .numerals import GROUPED, DecimalMark, is_numeric
from .reading import Reading
from .rows import COMMENT, Rows, split_cells
from .source import line_at

_ONE_DECIMAL_COMMA = re.compile(r"[+-]?\d+('\d{3})*(,\d+)?([ed][+-]?\d+)?", re.I)
# No whole number is written as -0 or 05, and hardly any with ten digits.
_SURELY_DECIMAL = re.compile(r"^-0,|,0\d|,\d{10}")
# The top of a table shows its form: so many rows, or fewer if they are long.
_TOP_ROWS, _LEAST_TOP_ROWS, _TOP_BYTES = 1000, 12, 2**17


@dataclass(frozen=True)
class TextTable:
    values: np.ndarray
    line_of: LineOfEntry
    names: list[str]  # from the header, which may name more columns than have values
    titles: list[str]  # one for each column, from the header or a comment, or else none
    labels: list[str]  # the cells before the first row's values


def read_delimited(
    text: bytes, reading: Reading, *, start: int = 0, one_column_is_likely: bool = False
) -> TextTable:
    """The table that begins at offset `start`."""
    everything = Rows(text[start:], line_at(text, start))
    lines = _top_lines(everything)
    beginnings = [content[:1000] for content in lines.values()]
    delimiter = find_delimiter((list(filter(is_numeric, beginnings)) or beginnings)[-200:])
    if delimiter == "," and _commas_are_decimal(everything, reading.decimal, one_column_is_likely):
        delimiter = " "
    top = [
        (line, cells) for line, content in lines.items() if (cells := split_cells(content, delimiter, line))
    ]
    top, names, margin = find_numbers(top, lines, reading)

    line, cells = top[0]
    *above, below = everything.text.split(b"\n", line - everything.first_line)
    rows = Rows(below, line, delimiter, margin=margin)
    rows = replace(rows, decimal=reading.decimal or _find_decimal_mark(rows))
    if (width := len(cells) - margin) < 1:
        raise FileFormatError("this row has labels but no values. Write 0 if they are meant as zero", line)
    values, labels = rows.values(width, f"line {line} has {width}"), cells[:margin]
    if is_numbered_header(top, names, values, reading):
        return TextTable(values[1:], lambda row: rows.line_of(row + 1), cells[margin:], [], labels)
    if delimiter == " " and width == 1 and names:
        names = [" ".join(names)]
    remark = above[-1].decode() if above else ""
    titles = re.findall(r"\w+", remark) if COMMENT.match(remark) and len(names) != width else names[:width]
    return TextTable(values, rows.line_of, names, titles if len(titles) == width else [], labels)


def _top_lines(rows: Rows) -> dict[int, str]:
    lines, count, size = {}, 0, 0
    for line, content in islice(rows.lines(), 100 * _TOP_ROWS):
        lines[line], size = content, size + len(content)
        count += bool(re.search(r"\d", content))
        if count >= (_TOP_ROWS if size < _TOP_BYTES else _LEAST_TOP_ROWS):
            break
    require_memory(24 * size, "reading the file as a table")
    return lines


def find_delimiter(sample: list[str]) -> str:
    """One of ; | tab and comma, or a space for any run of blanks."""
    text = re.sub(r'"[^"\n]*"?', "0", "\n".join(sample))
    text = re.sub(r"(?m)^.*([^\W\d]{3}|:)[^,;|\t\n]*(?=[,;|\t])", "0", text)  # labels may hold anything
    text = re.sub(r"(?<=\d) ?([+-]) ?(?=[\d.,]+([ed][+-]?\d+)?[ij])(?<! -)", r"\1", text, flags=re.I)
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r"[\d.ij)] +[-+(]?[.,]?\d", text):
        return " "
    if re.search(r"[^,\s] *\t[ \t]*[^,\s]", text):
        return "\t"
    return "," if "," in text else " "


def _commas_are_decimal(rows: Rows, decimal: DecimalMark | None, one_column_is_likely: bool) -> bool:
    """Whether lines such as 1,5 are one column of fractions rather than two of whole numbers."""
    heading, first, is_shown = "", None, False
    for line, content in rows.lines():
        if not is_numeric(content := content.strip()):
            heading = heading if first else content
        elif not _ONE_DECIMAL_COMMA.fullmatch(content):
            return False
        else:
            first = first or (line, content)
            is_shown = is_shown or "," not in content or bool(_SURELY_DECIMAL.search(content))
    if first is None or decimal == ".":
        return False
    if is_shown or decimal == ",":
        return True
    if not one_column_is_likely or re.fullmatch(r"[^,]*,[^,\s][^,]*", heading):
        return False
    raise FileFormatError(
        f"{quoted(first[1])} could be one number with a decimal comma, or two whole numbers. "
        "Pass decimal=',' for one column or decimal='.' for two, or write the numbers with decimal points",
        first[0],
    )


def _find_decimal_mark(rows: Rows) -> DecimalMark:
    """The mark of the first cell that can be read only one way."""
    has_commas = b"," in rows.text and (rows.delimiter != "," or b'"' in rows.text)
    if not (has_commas or (rows.delimiter == ";" and b"." in rows.text)):
        return "."
    doubtful = None
    for line, cells in rows:
        for cell in cells[rows.margin :]:
            position = max(cell.rfind("."), cell.rfind(","))
            if position < 0:
                continue
            last: DecimalMark = "." if cell[position] == "." else ","
            other: DecimalMark = "," if last == "." else "."
            if not GROUPED[other].fullmatch(cell):
                return last
            if cell.count(last) > 1:
                return other
            if doubtful is None and (last == "," or rows.delimiter == ";"):
                doubtful = line, cell
    if doubtful is None:
        return "."
    raise FileFormatError(
        f"the mark in {quoted(doubtful[1])} could separate decimals or thousands, and no other value tells "
        "which. Pass decimal=',' or decimal='.', or save the numbers with another count of decimals",
        doubtful[0],
    )

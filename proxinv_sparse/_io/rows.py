"""Lines of cells as rows of numbers, once it is known how they are written."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .errors import FileFormatError
from .limits import require_memory
from .numerals import DecimalMark, parse_cell, parse_plain

#: The number of a line, and its cells.
Row = tuple[int, list[str]]

COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?]|#{3,}\s*([,;\t]|$))|%|//)')
# An irregular line slows down only its own chunk.
_CHUNK_BYTES = 2**18


@dataclass(frozen=True)
class Rows:
    text: bytes
    first_line: int = 1
    delimiter: str = " "  # a space stands for any run of blanks
    decimal: DecimalMark = "."
    margin: int = 0  # the leading columns, which hold labels or nothing

    def lines(self) -> Iterator[tuple[int, str]]:
        """Those that are neither empty nor comments, with their numbers."""
        for line, encoded in enumerate(io.BytesIO(self.text), self.first_line):
            require_memory(24 * len(encoded), "reading this line", line)
            content = encoded.decode().removesuffix("\n")
            if content.strip(' \t\f,;|"') and not COMMENT.match(content):
                yield line, content

    def __iter__(self) -> Iterator[Row]:
        for line, content in self.lines():
            if cells := split_cells(content, self.delimiter, line):
                yield line, cells

    def line_of(self, row: int) -> int:
        return next(itertools.islice(self, row, None))[0]

    def values(self, width: int, expected: str) -> np.ndarray:
        """Every row must have `width` values, for the reason that `expected` gives."""
        text = self.text
        require_memory(16 * min(width * text.count(b"\n"), len(text) // 2), "reading the file as a table")
        parts, start, line = [np.empty((0, width))], 0, self.first_line
        while start < len(text):
            end = text.find(b"\n", start + _CHUNK_BYTES) + 1 or len(text)
            chunk = Rows(text[start:end], line, self.delimiter, self.decimal, self.margin)
            plain = parse_plain(chunk.text, self.delimiter, self.decimal)
            if plain is not None and plain.shape[1] == self.margin + width:
                parts.append(plain[:, self.margin :])
            else:
                parts.append(chunk._values_of_cells(width, expected).reshape(-1, width))
            start, line = end, line + chunk.text.count(b"\n")
        return np.concatenate(parts)

    def _values_of_cells(self, width: int, expected: str) -> np.ndarray:
        rows = [(line, cells[self.margin :]) for line, cells in self]
        for line, cells in rows:
            if len(cells) != width:
                raise FileFormatError(f"this row has {len(cells)} values, but {expected}", line)
        tidied = "\n".join(";".join(cells) for _, cells in rows)
        plain = parse_plain(tidied.encode(), ";", self.decimal)
        if plain is not None and plain.shape == (len(rows), width):
            return plain
        return np.array([parse_cell(cell, self.decimal, line) for line, cells in rows for cell in cells])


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

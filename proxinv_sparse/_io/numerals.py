"""One strict reading of a written number, shared by the text formats."""

import io
import math
import re
from typing import Literal

import numpy as np

from .errors import FileFormatError, quoted

DecimalMark = Literal[".", ","]

_MANTISSA = r"(?:\d+(?:\.\d*)?|\.\d+)"
_UNSIGNED = rf"{_MANTISSA}(?:[edq][+-]?\d+)?"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"([+-]?{_MANTISSA})(?:[edq]([+-]?\d+))?", _FLAGS)
# Fortran drops the letter to make room for a third digit of exponent.
_LETTERLESS_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", _FLAGS)
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) *(?=[+-]))?([+-]?) *({_UNSIGNED}) ?(?:im?|j)", _FLAGS)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", _FLAGS)
_NUMBERS_ONLY = re.compile(r"""(?=\W*\d)[\d\s.,;|"'()+\-edqijm]*""", re.I)
#: Numbers with a thousands separator, by their decimal mark.
GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


def is_numeric(content: str) -> bool:
    return bool(_NUMBERS_ONLY.fullmatch(content))


def parse_plain(lines: bytes, delimiter: str = " ", decimal: DecimalMark = ".") -> np.ndarray | None:
    """Rows of plain decimals, in bulk. None if only a reading by cells can succeed, or say what is wrong."""
    allowed = f"0123456789+-eEdD \t\n{delimiter}{decimal}".encode()
    if delimiter == decimal or not lines.strip() or lines.translate(None, allowed):
        return None
    stream = io.BytesIO(lines.translate(bytes.maketrans(f"dD{decimal}".encode(), b"ee.")))
    try:
        rows = np.loadtxt(stream, delimiter=None if delimiter == " " else delimiter, ndmin=2, comments=None)
    except ValueError:
        return None
    return rows if np.isfinite(rows).all() else None


def parse_real(word: str, line: int | None) -> float:
    """The finite number that the whole of `word` spells."""
    match = _REAL.fullmatch(word) or _LETTERLESS_EXPONENT.fullmatch(word)
    if match is None:
        kind = "a finite number" if _NOT_FINITE.fullmatch(word) else "a number"
        raise FileFormatError(f"{quoted(word)} is not {kind}", line)
    value = float(f"{match[1]}e{match[2] or 0}")
    if math.isinf(value):
        raise FileFormatError(f"{quoted(word)} is too large for double precision", line)
    return value


def parse_cell(cell: str, decimal: DecimalMark, line: int) -> float | complex:
    """As `parse_real`, and also 1,234.5, 1+2j, (1+2j), 1+2i and 1 + 2im."""
    if not cell:
        raise FileFormatError("a cell is empty. Write 0 if it is meant as zero", line)
    other = "," if decimal == "." else "."
    if GROUPED[decimal].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    elif other in cell and is_numeric(cell):
        raise FileFormatError(f"{quoted(cell)} does not fit this file's decimal mark, {decimal!r}", line)
    word = cell.replace(decimal, ".")
    bare = word[1:-1].strip() if word.startswith("(") and word.endswith(")") else word
    if match := _COMPLEX.fullmatch(bare):
        return complex(parse_real(match[1] or "0", line), parse_real(match[2] + match[3], line))
    return parse_real(word, line)


def parse_count(word: bytes, what: str, line: int) -> int:
    """A size from a header."""
    if not re.fullmatch(rb"\+?\d+", word):
        raise FileFormatError(f"{what} must be a whole number, zero or more, not {quoted(word)}", line)
    if len(word) > 18:
        raise FileFormatError(f"{what}, {quoted(word)}, is too large", line)
    return int(word)

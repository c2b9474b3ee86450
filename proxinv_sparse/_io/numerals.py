"""One strict reading of a written number, shared by the text formats."""

import math
import re

from .errors import FileFormatError, quoted

_MANTISSA = r"(?:\d+(?:\.\d*)?|\.\d+)"
_UNSIGNED = rf"{_MANTISSA}(?:[edq][+-]?\d+)?"
_FLAGS = re.ASCII | re.IGNORECASE
_REAL = re.compile(rf"([+-]?{_MANTISSA})(?:[edq]([+-]?\d+))?", _FLAGS)
# Fortran drops the letter to make room for a third digit of exponent.
_LETTERLESS_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", _FLAGS)
_COMPLEX = re.compile(rf"(?:([+-]?{_UNSIGNED}) *(?=[+-]))?([+-]?) *({_UNSIGNED}) ?(?:im?|j)", _FLAGS)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", _FLAGS)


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


def parse_real_or_complex(word: str, line: int) -> float | complex:
    """As `parse_real`, and also 1+2j, (1+2j), 1+2i and 1 + 2im."""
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

"""Assembled Harwell-Boeing and Rutherford-Boeing files, and their right-hand sides."""

import itertools
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.linalg import norm

from .assembly import LineOfEntry, Symmetry, Table, check_size, first_true, from_entries, zero_based
from .errors import FileFormatError, quoted
from .limits import require_memory, require_sparse_memory
from .numerals import parse_count, parse_plain, parse_real

# The line that gives the type, then the line of Fortran formats.
_MATRIX_HEADER = re.compile(
    rb"^[ \t]*[a-z]{3}(?:[ \t]+[+-]?\d+){3,4}[ \t]*\n\s*(?:\([ \t\dx,(]*i|\d*i\d)",
    re.IGNORECASE | re.MULTILINE,
)
_SUPPLEMENT_HEADER = re.compile(
    rb"^(?:ord|rhs|sln|est|evl|svl|evc|svc|sbv|sbm|sbp|ipt|icv|lvl|geo|avl)"
    rb"[lrs ][dse ].{9} [rcip](?:[ \t]+\d+){2,3}[ \t]*\n\s*(?:\(|[\dp,]*[iedfg][sn]?\d)",
    re.IGNORECASE | re.MULTILINE,
)
_RHS_HEADER = re.compile(rb"\s*([fm][a-z ]{0,2})\s*(\S+)(?:\s+(\S+))?\s*", re.IGNORECASE)
_SCALE = re.compile(rb"([+-]?\d{1,2})p,?")
_FORMAT = re.compile(
    rb"\((?:(?P<margin>\d{1,2})x,?)?(?P<count>\d{0,4})(?P<group>\((?:(?P<before>\d{1,2})x,?)?(?P<times>\d{0,2}))?"
    rb"(?P<letter>i|es|en|[edfg])(?P<width>\d{1,3})(?:\.(?P<decimals>\d{1,2})(?:e\d+)?)?"
    rb"(?(group)(?:,(?P<after>\d{1,2})x)?\))(?:,\d{1,2}x)?\)"
)
# Some writers leave out the outer brackets.
_WRITTEN_FORMAT = re.compile(
    rb"(?<!\S)(?:-?\d+p,?)?\d*[iedfg][sn]?\d[\d.e]*(?!\S)|(?:(?<!\S)\d+)?\((?:[^()]|\([^()]*\))*\)",
    re.IGNORECASE,
)
_EXPONENT = re.compile(rb"[\d.][edq+-]", re.IGNORECASE)
_SYMMETRIES: dict[str, Symmetry] = {
    "u": "general",
    "r": "general",
    "s": "symmetric",
    "z": "skew-symmetric",
    "h": "hermitian",
}
_FORTRAN_LETTERS = bytes.maketrans(b"dDe", b"EEE")
_HEADER_BYTES = 2**12
# A solution with few digits fits to within this, and one with a misplaced decimal point does not.
_MISFIT = 0.01


@dataclass(frozen=True)
class _Format:
    starts: tuple[int, ...]  # of the fields of a line
    width: int
    margin: int  # blanks before them on the first line only: Fortran goes on from the last group
    letter: bytes
    scale: int  # k of kP
    decimals: int  # d of Fw.d

    @property
    def per_line(self) -> int:
        return len(self.starts)


class _Cards:
    """The lines that are not blank, read in order."""

    def __init__(self, text: bytes, start: int, guesses: list[str], as_written: bool = False) -> None:
        require_memory(4 * len(text) + 100 * text.count(b"\n"), "reading the file")
        numbered = enumerate(text[start:].split(b"\n"), text.count(b"\n", 0, start) + 1)
        self._cards = [(line, card) for line, card in numbered if card.strip()]
        self._position = 0
        self._guesses, self._as_written = guesses, as_written

    def take(self, count: int, what: str) -> list[tuple[int, bytes]]:
        left = len(self._cards) - self._position
        if count > left:
            raise FileFormatError(
                f"the file ends early: the {what} should take {count} lines, and {left} remain",
                self._cards[-1][0],
            )
        self._position += count
        return self._cards[self._position - count : self._position]

    def take_if(self, pattern: re.Pattern[bytes]) -> tuple[int, re.Match[bytes]] | None:
        for line, card in self._cards[self._position : self._position + 1]:
            if match := pattern.fullmatch(card):
                self._position += 1
                return line, match
        return None

    def numbers(self, count: int, layout: _Format, what: str) -> tuple[np.ndarray, LineOfEntry]:
        """The next block of numbers, which begins on a line of its own."""
        cards = self.take(-(-count // layout.per_line), what)

        def line_of(entry: int) -> int:
            return cards[entry // layout.per_line][0]

        ends_file = self._position == len(self._cards)
        fields, in_columns = _split_fields(cards, count, layout, what, ends_file) if count else ([], True)
        numbers = _parse_fields(fields, line_of)
        joined = b"".join(fields).translate(_FORTRAN_LETTERS)
        complete = joined.count(b".") == count and (not layout.scale or joined.count(b"E") == count)
        if complete or layout.letter == b"i" or self._as_written:
            return numbers, line_of
        # kP scales a field with no exponent, and one with no point has d implied decimals. A writer that
        # ignored the columns knew neither rule, unless it declared a scale for F.
        scale = layout.scale if in_columns or layout.letter == b"f" else 0
        scales = np.array([0 if _EXPONENT.search(field) else scale for field in fields])
        pointless = np.array([b"." not in field and b"," not in field for field in fields])
        implied = in_columns * layout.decimals * pointless
        unusual = (numbers != 0) & (implied + scales * (layout.letter != b"f") != 0)
        numbers = numbers / 10.0 ** (scales + implied)
        if (entry := first_true(unusual)) is not None:
            self._guesses.append(
                f"{quoted(fields[entry])} on line {line_of(entry)} was read as {numbers[entry]:.15g}, by "
                f"Fortran's rules. To have such fields read as written, declare them F{layout.width}.0"
            )
        return numbers, line_of

    def values(self, count: int, layout: _Format, field: str, what: str) -> np.ndarray:
        if field == "c":
            return self.numbers(2 * count, layout, what)[0].view(np.complex128)
        return self.numbers(count, layout, what)[0]

    def structure(
        self, shape: tuple[int, int], count: int, formats: list[_Format]
    ) -> tuple[np.ndarray, np.ndarray, LineOfEntry]:
        """Zero-based rows and columns, from a block of column pointers and one of row indices."""
        listed, line_of = self.numbers(shape[1] + 1, formats[0], "column pointers")
        pointers = zero_based(listed, count + 1, "column pointer", line_of)
        wrong = np.diff(pointers, prepend=0) < 0
        wrong[0] |= pointers[0] != 0
        wrong[-1] |= pointers[-1] != count
        if (entry := first_true(wrong)) is not None:
            raise FileFormatError(
                f"the column pointers must rise from 1 to {count + 1}, one past the number of entries, "
                f"but pointer {entry + 1} is {pointers[entry] + 1}",
                line_of(entry),
            )
        listed, line_of = self.numbers(count, formats[1], "row indices")
        rows = zero_based(listed, shape[0], "row index", line_of)
        columns = np.repeat(
            np.arange(shape[1], dtype=np.int32 if shape[1] < 2**31 else np.int64), np.diff(pointers)
        )
        return rows, columns, line_of


def _split_fields(
    cards: list[tuple[int, bytes]], count: int, layout: _Format, what: str, ends_file: bool
) -> tuple[list[bytes], bool]:
    """Cut at the declared columns, where numbers may touch, or at blanks if the writer ignored its format.

    Also says whether the fields keep to the columns.
    """
    counts = [layout.per_line] * (len(cards) - 1) + [count - layout.per_line * (len(cards) - 1)]
    texts = [card for _, card in cards]
    texts[0] = texts[0][layout.margin :]
    starts, width = layout.starts, layout.width
    cut = [text[k : k + width] for text, fields in zip(texts, counts, strict=True) for k in starts[:fields]]
    # The last line proves less: it may be cut short, or keep the remains of the line above.
    witnesses = zip(texts[:-1] or texts, counts, strict=False)
    if not all(len(text.rstrip()) == starts[fields - 1] + width for text, fields in witnesses):
        words = [card.split() for _, card in cards]
        if list(map(len, words)) == counts:
            free = list(itertools.chain.from_iterable(words))
            return free, free == [field.strip() for field in cut]
    for (line, card), text, fields in zip(cards, texts, counts, strict=True):
        end = starts[fields - 1] + width
        # A number may end short of its field, but at the end of the file that means it was cut.
        shortest = end if ends_file and line == cards[-1][0] else end - width + 1
        if len(text) < shortest or text[end : end + 1].strip():
            raise FileFormatError(
                f"expected {fields} {what}, each {width} characters wide, found {quoted(card)}", line
            )
    return cut, True


def _parse_fields(fields: list[bytes], line_of: LineOfEntry) -> np.ndarray:
    # Old compilers wrote a blank for the plus sign of an exponent.
    plain = parse_plain(b"\n".join(fields).translate(_FORTRAN_LETTERS).replace(b"E ", b"E+"))
    if plain is not None and plain.shape == (len(fields), 1):
        return plain.ravel()
    numbers = np.empty(len(fields))
    for entry, field in enumerate(fields):
        word = re.sub(r"(?<=\d[deDE]) (?=\d)", "+", field.decode(errors="replace").strip())
        word = re.sub(r"(?<=[\d.])(?=[+-]\d{1,3}$)", "e", word)  # the letter of an exponent is optional
        numbers[entry] = parse_real(word.replace(",", "."), line_of(entry))
    return numbers


def _parse_format(written: bytes) -> _Format | None:
    """One repeated kind of field, with a scale factor and skipped columns: (1P,4E20.12) or (3(1X,E11.4))."""
    bare = b"".join((written if written.startswith(b"(") else b"(%s)" % written).lower().split())
    scale, match = _SCALE.search(bare), _FORMAT.fullmatch(_SCALE.sub(b"", bare, count=1))
    if match is None:
        return None
    count, times = (int(match[name] or 1) for name in ("count", "times"))
    margin, before, width, after, decimals = (
        int(match[name] or 0) for name in ("margin", "before", "width", "after", "decimals")
    )
    if not count * times * width:
        return None
    first_only = margin if match["group"] else 0
    offset, stride = margin - first_only + before, before + times * width + after
    starts = tuple(offset + group * stride + k * width for group in range(count) for k in range(times))
    return _Format(starts, width, first_only, match["letter"], int(scale[1]) if scale else 0, decimals)


def _read_formats(cards: _Cards, needed: int) -> list[_Format]:
    """The first `needed` formats, and any valid ones after them. Writers leave anything in unused places."""
    ((line, card),) = cards.take(1, "formats")
    formats: list[_Format] = []
    for written in _WRITTEN_FORMAT.findall(card):
        if (layout := _parse_format(written)) is None:
            if len(formats) >= needed:
                break
            raise FileFormatError(
                f"the Fortran format {quoted(written)} is not of a form like (16I5) or (1P,4E20.12)", line
            )
        formats.append(layout)
    if len(formats) < needed:
        raise FileFormatError(f"expected {needed} Fortran formats, found {quoted(card)}", line)
    return formats


def is_harwell_boeing(text: bytes) -> bool:
    return bool(_MATRIX_HEADER.search(text, 0, _HEADER_BYTES))


def read_harwell_boeing(
    text: bytes, guesses: list[str], *, with_rhs: bool
) -> tuple[sp.csr_array, Table | None]:
    """The matrix and, if they are asked for and present, its right-hand sides as columns."""
    header = _MATRIX_HEADER.search(text, 0, _HEADER_BYTES)
    assert header is not None
    doubts: list[str] = []
    matrix, rhs, _ = _read_blocks(_Cards(text, header.start(), doubts), with_rhs=with_rhs)
    if doubts:  # C programs print whole numbers under F7.1 too. A solution in the file shows what was meant
        with suppress(FileFormatError):
            cards = _Cards(text, header.start(), [], as_written=True)
            written, loads, solutions = _read_blocks(cards, with_rhs=True, with_solutions=True)
            fitted = None if solutions is None else written @ solutions
            if fitted is not None and norm(fitted - loads) < _MISFIT * norm(fitted):
                return written, loads if with_rhs else None
    guesses += doubts
    return matrix, rhs


def _read_blocks(
    cards: _Cards, *, with_rhs: bool, with_solutions: bool = False
) -> tuple[sp.csr_array, Table | None, Table | None]:
    field, symmetry, shape, count = _read_type(cards)
    formats = _read_formats(cards, 2 if field == "p" else 3)
    rhs_header = cards.take_if(_RHS_HEADER)

    rows, columns, line_of = cards.structure(shape, count, formats)
    values = np.ones(count) if field == "p" else cards.values(count, formats[2], field, "values")
    matrix = from_entries(shape, rows, columns, values, symmetry, line_of)
    if not with_rhs or rhs_header is None:
        return matrix, None, None

    line, match = rhs_header
    rhs_shape = shape[0], parse_count(match[2], "the number of right-hand sides", line)
    if rhs_shape[1] == 0:
        return matrix, None, None
    if len(formats) < (3 if field == "p" else 4):
        raise FileFormatError("right-hand sides are declared, but the line above gives them no format", line)
    kinds = match[1].lower()
    sparse = kinds.startswith(b"m")
    rhs_count = parse_count(match[3] or b"", "the number of their entries", line) if sparse else None
    rhs, solutions = _read_vectors(cards, rhs_shape, rhs_count, formats, field, line), None
    if with_solutions and b"x" in kinds and not sparse:
        for _ in range(1 + (b"g" in kinds)):  # starting guesses come first
            solutions = _read_vectors(cards, (shape[1], rhs_shape[1]), None, formats, field, line)
    return matrix, rhs, solutions


def _read_type(cards: _Cards) -> tuple[str, Symmetry, tuple[int, int], int]:
    ((line, card),) = cards.take(1, "type")
    letters, *words = card.split()
    field, structure, storage = list(letters.decode().lower())
    if storage == "e":
        raise FileFormatError(
            f"the type {quoted(letters)} is an elemental (unassembled) matrix, which is not read. "
            "Assemble it first; the SuiteSparse collection offers its elemental matrices assembled",
            line,
        )
    if field == "q":
        raise FileFormatError(
            f"the type {quoted(letters)} keeps its values in an auxiliary file, which is not read. "
            "Save pattern and values together, or change Q to P to read the pattern alone",
            line,
        )
    if field not in "rcip" or structure not in _SYMMETRIES or storage != "a":
        raise FileFormatError(
            f"the type {quoted(letters)} must be one of R, C, I or P, then U, R, S, H or Z, then A", line
        )
    rows, columns, count = (
        parse_count(word, f"the number of {name}", line)
        for name, word in zip(("rows", "columns", "entries"), words, strict=False)
    )
    check_size((rows, columns), count, _SYMMETRIES[structure], line)
    return field, _SYMMETRIES[structure], (rows, columns), count


def _read_vectors(
    cards: _Cards, shape: tuple[int, int], count: int | None, formats: list[_Format], field: str, line: int
) -> Table:
    """Dense columns, or sparse ones with `count` entries, whose values have the last of the formats."""
    require_sparse_memory(shape, count or 0, line)
    if count is None:
        values = cards.values(shape[0] * shape[1], formats[-1], field, "right-hand side values")
        return values.reshape(shape, order="F")
    rows, columns, line_of = cards.structure(shape, count, formats)
    values = cards.values(count, formats[-1], field, "right-hand side values")
    return from_entries(shape, rows, columns, values, "general", line_of)


def read_supplement(text: bytes, guesses: list[str]) -> Table | None:
    """The vectors of a Rutherford-Boeing supplementary file, or None if the text is not one."""
    if (header := _SUPPLEMENT_HEADER.search(text, 0, _HEADER_BYTES)) is None:
        return None
    cards = _Cards(text, header.start(), guesses)
    ((line, card),) = cards.take(1, "type")
    kind, storage, field = card[:3].lower(), card[4:5].lower(), card[15:16].decode().lower()
    if kind not in (b"rhs", b"sln", b"est") or storage == b"e" or field == "p":
        raise FileFormatError(
            f"Rutherford-Boeing supplementary data of type {quoted(card[:5])} is not read. Give a file of "
            "assembled right-hand sides (rhs), solutions (sln) or estimates (est), or save it as plain text",
            line,
        )
    rows, columns, *count = (parse_count(word, "each size", line) for word in card[16:].split())
    sparse = storage == b"s"
    if sparse and not count:
        raise FileFormatError("the number of entries is missing", line)
    needed = 3 if sparse else 1
    formats = _read_formats(cards, needed)[:needed]
    return _read_vectors(cards, (rows, columns), count[0] if sparse else None, formats, field, line)

"""The fast path for large Matrix Market files.

SciPy's reader is quick, but it reads only the start of a value such as 1.5D+03 or 1,5, and some line endings
crash it. So it is given nothing but a header of our own and entries that an automaton has accepted.
"""

import itertools
from types import SimpleNamespace

import numpy as np
import scipy.io

_DIGITS, _BLANKS = b"0123456789", b" \t"
_LONGEST_LINE, _PIECE_BYTES = 4096, 2**18

# Zero-based indices, one array for each index field, and values.
Entries = tuple[list[np.ndarray], np.ndarray]


def read_clean_entries(
    text: bytes, start: int, shape: tuple[int, int], count: int, index_fields: int, value_fields: int
) -> Entries | None:
    """The entries from offset `start` on, or None if anything at all is irregular."""
    tail = text[-_LONGEST_LINE:]
    end = text.index(b"\n", len(text) - len(tail) + len(tail.rstrip())) + 1  # of the last entry
    if _count_clean_lines(text, start, end, _line_automaton(index_fields, value_fields)) != count:
        return None
    field = ("pattern", "real", "complex")[value_fields]
    if index_fields:
        header = f"%%MatrixMarket matrix coordinate {field} general\n{shape[0]} {shape[1]} {count}\n"
    else:
        header = f"%%MatrixMarket matrix array {field} general\n{count} 1\n"
    body = (text[k : min(k + _PIECE_BYTES, end)] for k in range(start, end, _PIECE_BYTES))
    pieces = itertools.chain([header.encode()], body)
    # SciPy takes a piece of any size. Given `seek`, it would call that in a destructor, and could abort.
    stream = SimpleNamespace(read=lambda size: next(pieces, b""))
    try:
        parsed = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError):
        return None
    indices, values = (list(parsed.coords), parsed.data) if index_fields else ([], parsed.ravel())
    return (indices, values) if np.isfinite(values).all() else None


def _count_clean_lines(text: bytes, start: int, end: int, transitions: np.ndarray) -> int:
    from .._kernels.automaton import count_accepted_lines  # importing Numba costs more than a small file

    quarters = [text.index(b"\n", start - 1 + (end - start) * k // 4) + 1 for k in range(5)]
    return count_accepted_lines(transitions, np.frombuffer(text, np.uint8), np.array(quarters))


def _line_automaton(index_fields: int, value_fields: int) -> np.ndarray:
    """Transitions that return to state 0 at the end of each line of plain indices and plain decimals."""
    line_start, rejected = 0, 1
    table = [np.full(256, rejected), np.full(256, rejected)]

    def new_state() -> int:
        table.append(np.full(256, rejected))
        return len(table) - 1

    def link(sources: list[int], characters: bytes, target: int) -> None:
        for source in sources:
            table[source][list(characters)] = target

    indent = new_state()
    before_field = [line_start, indent]
    link(before_field, _BLANKS, indent)
    for field in range(index_fields + value_fields):
        whole = new_state()
        link([*before_field, whole], _DIGITS, whole)
        complete = [whole]
        if field >= index_fields:
            minus, bare_point, fraction, letter, exponent_sign, exponent = (new_state() for _ in range(6))
            link(before_field, b"-", minus)
            link([minus], _DIGITS, whole)
            link([*before_field, minus], b".", bare_point)
            link([whole], b".", fraction)
            link([bare_point, fraction], _DIGITS, fraction)
            link([whole, fraction], b"eE", letter)
            link([letter], b"+-", exponent_sign)
            link([letter, exponent_sign, exponent], _DIGITS, exponent)
            complete += [fraction, exponent]
        gap = new_state()
        link([*complete, gap], _BLANKS, gap)
        before_field = [gap]
    link([*complete, gap], b"\n", line_start)
    return (256 * np.concatenate(table)).astype(np.uint16)
